// The states that a nonlinear model is linearised about, and their Gauss-Newton iteration.
#pragma once

#include <vector>

#include "kalbound/space.hpp"
#include "solvers/chain/chain.hpp"

namespace kalbound {

// State k belongs to link k, and is the anchor of its coordinates. The origin has its own anchor.
class Path {
 public:
  explicit Path(const Space& space);

  // Begins an iteration, on states that the caller then writes.
  void reset(Index count);
  void reserve(Index count);
  void drop_first() { ++first_; }
  double* operator[](Index k) { return states_.data() + (first_ + k) * stride_; }

  // Whether the chain's solution is where it was linearised. `anchor` is the origin's, or null if
  // that is to stay. `P` is null, or the dense covariances of the later links, for a scale.
  bool is_at(const Chain& chain, const double* anchor, const double* P);
  // After that: moves towards the solution, and not all the way where that would overshoot.
  void move_towards(const Chain& chain, const double* anchor);
  // Writes the coordinates of state k.
  void find_coordinates(Index k, const double* anchor, double* coordinates);

 private:
  Space space_;
  Index stride_;
  Buffer states_;
  Index first_ = 0;
  std::vector<double> steps_, earlier_;  // in deviations
  double largest_ = 0;
  double damping_ = 1;
  Vector coordinates_, near_, state_;
};

}  // namespace kalbound
