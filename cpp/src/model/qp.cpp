#include "kalbound/qp.hpp"

#include <stdexcept>

#include "solvers/definite_qp.hpp"

namespace kalbound {

QpSolver::QpSolver() : solver_(std::make_unique<DefiniteQp>()) {}
QpSolver::QpSolver(QpSolver&& other) noexcept = default;
QpSolver& QpSolver::operator=(QpSolver&& other) noexcept = default;
QpSolver::~QpSolver() = default;

Eigen::Map<const Eigen::VectorXd> QpSolver::solve(const MatrixRef& P, const MatrixRef& q,
                                                  Constraints constraints) {
  Vector linear;
  Matrix quadratic;
  read_vector(View::of(q), "q", -1, linear);
  if (linear.size() == 0) throw std::invalid_argument("q must have at least one entry");
  read_matrix(View::of(P), "P", linear.size(), linear.size(), quadratic);
  constraints.fit(linear.size());
  if (!constraints.is_polyhedron())
    throw std::invalid_argument("a QP takes hard linear constraints only");
  solve(quadratic, linear, constraints.hard);
  return x().view();
}

void QpSolver::solve(const Matrix& P, const Vector& q, const Polyhedron& set,
                     const Solution* hint) {
  if (!solver_) solver_ = std::make_unique<DefiniteQp>();  // after a move
  solver_->solve(P, q, set, hint);
}

const Vector& QpSolver::x() const { return solver_->x(); }
const Solution& QpSolver::solution() const { return solver_->solution(); }

}  // namespace kalbound
