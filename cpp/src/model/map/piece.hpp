// One convex piece of a map: a segment, widened, with half a regular polygon on each end.
#pragma once

#include <array>

#include "model/map/plane.hpp"

namespace kalbound::plane {

// normal'p <= limit, with a normal of unit length.
struct HalfPlane {
  Point normal;
  double limit;
};

// The point of a piece that is cheapest to reach.
struct Foot {
  Point point;
  double cost = kInfinity;
};

struct Piece {
  // Of each end. They keep 98% of the half-width.
  static constexpr int kCapEdges = 8;

  Piece(Point start, Point finish, double reach, int own_number, int own_line);

  Point end(bool is_last) const { return is_last ? to : from; }
  // p as (along, to the left), from the start.
  Point local(Point p) const { return {dot(along, p - from), cross(along, p - from)}; }
  Point on_axis(Point p) const;  // the nearest point of the segment
  Box box() const;
  bool holds(Point p) const;  // to rounding
  // The cost is infinite if it is sure to be `limit` or more, and zero if p is inside.
  Foot foot(Point p, const Gauge& gauge, double limit) const;

  // Each calls add(half_plane).
  template <class Add>
  void write_sides(Add&& add) const {
    for (const Point normal : {left_of(along), -left_of(along)})
      add(HalfPlane{normal, dot(normal, from) + half_width});
  }
  template <class Add>
  void write_cap(bool is_last, Add&& add) const {
    for (int edge = 0; edge < (half_width > 0 ? kCapEdges : 1); ++edge)
      add(cap_edge(is_last, edge));
  }

  Point from, to;
  Point along;  // of unit length
  double span;
  double half_width;
  double slack;  // the rounding of a point that is on its edge
  int number;    // as users count
  int line;
  std::array<bool, 2> ends_line{};  // of a corridor: at its start, and at its finish

 private:
  HalfPlane cap_edge(bool is_last, int edge) const;
};

}  // namespace kalbound::plane
