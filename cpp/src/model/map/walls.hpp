// A map's limits on the state, as the rows that solvers take.
#pragma once

#include <vector>

#include "kalbound/constraints.hpp"
#include "model/map/plane_map.hpp"

namespace kalbound {

inline plane::Point position_in(const MapConstraint& map, const double* x) {
  return {x[map.position[0]], x[map.position[1]]};
}

inline bool is_on(const MapConstraint& map, const double* x) {
  return map.map->holds(position_in(map, x));
}

bool is_on_maps(const Constraints& constraints, const double* x);
// To within what an iteration that has converged may leave.
bool is_nearly_on(const MapConstraint& map, const double* x);
bool is_nearly_on_maps(const Constraints& constraints, const double* x);

struct Wall {
  plane::HalfPlane side;
  std::array<int, 2> position;
  Label label;           // its row is the piece
  bool is_rail = false;  // if so, it stands for the wall that faces it too

  Interval limits() const { return {is_rail ? side.limit : -kInfinity, side.limit}; }
  // Makes `row` the wall's own, on n states.
  void write(int n, Vector& row) const;
};

// Each is about the state `ahead` steps from now.
class Walls {
 public:
  const std::vector<Wall>& all() const { return walls_; }
  int size() const { return static_cast<int>(walls_.size()); }
  void truncate(int size) { walls_.resize(size); }

  // What a solver calls wall i: unlike a piece, that tells it from the others.
  Label label(int i) const { return {walls_[i].label.constraint, -1 - i, walls_[i].label.ahead}; }
  // Null if it is the label of another row.
  const Wall* find(Label own) const { return own.row < 0 ? &walls_[-1 - own.row] : nullptr; }

  void add_piece(const MapConstraint& map, const plane::Piece& piece, int ahead = 0);
  void add_surroundings(const MapConstraint& map, const double* x, int ahead = 0);
  // Only those of x, for each of the maps.
  void surround(const Constraints& constraints, const double* x);
  // For an x that the walls have let off the map. These first follow x, which may go on for ever.
  // Once they are `closing`, they only get tighter.
  void renew(const MapConstraint& map, const double* x, bool is_closing, int ahead = 0);

 private:
  std::vector<Wall> walls_;
};

}  // namespace kalbound
