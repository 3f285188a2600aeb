// Strictly convex quadratic programs, solved as projections.
#pragma once

#include "solvers/projector.hpp"

namespace kalbound {

class DefiniteQp {
 public:
  // Minimises x'Px/2 + q'x over `set`. P must be symmetric and positive definite.
  void solve(const Matrix& P, const Vector& q, const Polyhedron& set,
             const Solution* hint = nullptr);

  const Vector& x() const { return x_; }
  const Solution& solution() const { return solution_; }

 private:
  void invert(const Matrix& P);
  void project(const Matrix& P, const Vector& q, const Polyhedron& set, const Solution* hint);
  void solve_ill_conditioned(const Matrix& P, const Vector& q, const Polyhedron& set,
                             const Solution* hint);
  bool is_stationary(const Matrix& P, const Vector& q, const Polyhedron& set);
  void stiffen(const Matrix& P, const Vector& q, const Polyhedron& set);
  const double* normal(const Polyhedron& set, int id);

  Projector projector_;
  Matrix G_, stiff_P_;
  Vector x_, gradient_, terms_, axis_, stiff_q_;
  Solution solution_, earlier_;
  int passes_ = 0;
};

}  // namespace kalbound
