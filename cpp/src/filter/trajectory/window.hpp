// What a moving horizon remembers from call to call.
#pragma once

#include <vector>

#include "kalbound/detail/gaussian.hpp"
#include "kalbound/model.hpp"
#include "linalg/ring.hpp"
#include "solvers/chain/link.hpp"

namespace kalbound {

// A prediction with its first update, or a further update. Its functions have their inputs for
// good, and its noises are those that the call found.
struct Moment {
  // Each takes its part of a call's model.
  void keep_motion(const Model& given, const Covariance& Q);
  void keep_sensor(const Model& given, const Covariance& R, const double* measurement);
  void keep_constraints(const Constraints& given);
  // For a further update, on n states with so many coordinates.
  void keep_still(int n, int dimension);
  bool is_linear() const {
    return !model.f && !(measures && model.h) && model.constraints.is_linear();
  }

  Model model;
  Vector z;
  bool moves = true;
  bool measures = false;
  bool awaits_update = false;
  Vector state;  // on the last trajectory
  Vector about;  // where it will next be linearised
  std::vector<Hint> hints;
};

struct Window {
  // A row for each step. The limits of a step are those of its last moment.
  Matrix states(int n) const;

  Ring<Moment> moments;
  // The rest means nothing while there are none.
  Gaussian arrival;  // of the state before the first
  Matrix root;       // the same as the chain has it, with its mean's departure
  Vector mean;
  Vector about;
  bool has_slid = false;
  std::vector<int> reached;  // see Reached
};

}  // namespace kalbound
