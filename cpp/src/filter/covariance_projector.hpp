// P = (I - Upsilon A) P (I - Upsilon A)', so that it stays flat across the equalities for good.
#pragma once

#include "kalbound/detail/gaussian.hpp"
#include "solvers/projector.hpp"

namespace kalbound {

class CovarianceProjector {
 public:
  void reserve(int n);
  // `held` is what a projection on `set` has found.
  void project(const Polyhedron& set, const HeldEqualities& held, Gaussian& estimate);

 private:
  void floor_variances(const Polyhedron& set, const Vector& x);

  Matrix variances_;  // diagonal
  ActiveSet factor_;  // of the equalities, in that metric
  HeldEqualities orthogonal_;
  Root root_;
};

}  // namespace kalbound
