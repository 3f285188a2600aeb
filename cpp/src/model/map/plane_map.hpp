// A set in the plane that need not be convex: a corridor, or an area. It never changes.
//
// A corridor is the union of its pieces. An area's pieces are its edges, with the inside on their
// left: the nearest point of an area, from outside, is always on one of them.
#pragma once

#include <string>
#include <vector>

#include "model/map/box_tree.hpp"
#include "model/map/piece.hpp"

namespace kalbound::plane {

// A map as it was given.
struct Drawing {
  bool is_area = false;
  std::vector<Point> points;
  std::vector<int> ends;  // of each line or ring, among the points
  // One for each line. For a ring: 0 if it is an outline, and 1 for a hole in the last outline.
  std::vector<double> values;
};

class Map {
 public:
  struct Nearest {
    const Piece* piece = nullptr;  // null if the cost overflows
    Foot foot;
  };

  // Throws std::invalid_argument, which says where the drawing is faulty.
  explicit Map(Drawing drawing);

  const Drawing& drawing() const { return drawing_; }
  bool is_area() const { return drawing_.is_area; }
  const Box& box() const { return tree_.whole(); }

  bool holds(Point p) const;  // to rounding
  // Whether p is inside an area. On an edge it may go either way.
  bool encloses(Point p) const {
    return is_area() && winding(p, [](int) { return true; }) > 0;
  }
  // The piece that is cheapest to reach.
  Nearest nearest(Point p, const Gauge& gauge) const;
  // The piece that p is deepest in or nearest to, by plain distance. Of equals, the first.
  const Piece& closest(Point p) const;
  // The same for users, with the distance to the map. NaN and -1 for a point that is not finite.
  struct Location {
    double distance;
    int piece;
  };
  Location locate(Point p) const;
  // Calls visit(piece) for those that cost less than `limit`, which it may lower, and whose boxes
  // pass may_hold(box).
  template <class MayHold, class Visit>
  void search(Point p, const Gauge& gauge, const double& limit, MayHold&& may_hold,
              Visit&& visit) const {
    tree_.search([&](const Box& box) { return may_hold(box) ? gauge.bound(box, p) : kInfinity; },
                 limit,
                 [&](int item) {
                   const Piece& piece = pieces_[item];
                   if (piece.foot(p, gauge, limit).cost < limit && may_hold(piece.box()))
                     visit(piece);
                 });
  }

  // surroundings.cpp. The walls that stand around p, or around the nearest point if p is outside,
  // as a convex set. Unlike a piece it is open where the map goes on, and so may reach outside it.
  struct Side {
    HalfPlane wall;
    const Piece* piece;
  };
  static constexpr int kMostSides = 2 * Piece::kCapEdges + 2;
  using Sides = std::array<Side, kMostSides>;
  // Returns their number. A corridor's first two face each other.
  int find_surroundings(Point p, Sides& sides) const;
  // Whether p is on two roads that run in different directions.
  bool is_junction(Point p) const;

 private:
  // How often the rings for which counts(ring) is true wind around p.
  template <class Counts>
  int winding(Point p, Counts&& counts) const;
  int first_of(int line) const { return line == 0 ? 0 : drawing_.ends[line - 1]; }
  void check_points() const;
  void add_line(int line, int& number);
  void index_pieces();
  std::string name_of(int line) const;

  // outlines.cpp
  void add_ring(int ring, int& number);
  void check_rings() const;
  [[noreturn]] void throw_contact(const Piece& a, const Piece& b, const char* verb, Point at) const;

  // surroundings.cpp
  int surround_in_corridor(Point p, Sides& sides) const;
  int surround_in_area(Point p, Sides& sides) const;
  bool is_dead_end(const Piece& piece, bool is_last) const;

  Drawing drawing_;
  std::vector<Piece> pieces_;  // in the tree's order
  BoxTree tree_;
};

// By the edges that cross the ray from p to the right.
template <class Counts>
int Map::winding(Point p, Counts&& counts) const {
  int turns = 0;
  const auto bound = [p](const Box& box) {
    return std::abs(box.centre.y - p.y) <= box.half.y && box.centre.x + box.half.x >= p.x ? 0.0 : 1;
  };
  tree_.search(bound, 1.0, [&](int item) {
    const Piece& edge = pieces_[item];
    const bool rises = edge.to.y > p.y;
    if (rises == (edge.from.y > p.y) || !counts(edge.line)) return;
    if ((cross(edge.to - edge.from, p - edge.from) > 0) == rises) turns += rises ? 1 : -1;
  });
  return turns;
}

}  // namespace kalbound::plane
