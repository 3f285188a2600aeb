// Strictly convex quadratic programs, solved as projections.
#pragma once

#include "kalbound/projector.hpp"

namespace kalbound {

class QpSolver {
 public:
  // Minimises x'Px/2 + q'x over `set`. P must be symmetric and positive definite.
  void solve(const Matrix& P, const Vector& q, const Polyhedron& set,
             const Solution* hint = nullptr);

  const Vector& x() const { return x_; }
  const Solution& solution() const { return solution_; }

 private:
  Projector projector_;
  Matrix G_;
  Vector x_, gradient_;
  Solution solution_;
};

}  // namespace kalbound
