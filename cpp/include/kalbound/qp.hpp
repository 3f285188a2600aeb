// Strictly convex quadratic programs, solved as projections.
#pragma once

#include <memory>

#include "kalbound/constraints.hpp"
#include "kalbound/detail/solution.hpp"

namespace kalbound {

class DefiniteQp;

class QpSolver {
 public:
  QpSolver();
  QpSolver(QpSolver&& other) noexcept;
  QpSolver& operator=(QpSolver&& other) noexcept;
  ~QpSolver();

  // Minimises x'Px/2 + q'x under hard linear constraints. P must be symmetric and positive
  // definite.
  Eigen::Map<const Eigen::VectorXd> solve(const MatrixRef& P, const MatrixRef& q,
                                          Constraints constraints = {});
  void solve(const Matrix& P, const Vector& q, const Polyhedron& set,
             const Solution* hint = nullptr);

  // Valid until the next call, like the result of solve().
  const Vector& x() const;
  const Solution& solution() const;

 private:
  std::unique_ptr<DefiniteQp> solver_;
};

}  // namespace kalbound
