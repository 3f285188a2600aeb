#include "kalbound/qp.hpp"

#include <cmath>

#include "shape.hpp"

namespace kalbound {

void QpSolver::solve(const Matrix& P, const Vector& q, const Polyhedron& set,
                     const Solution* hint) {
  const int n = P.rows();
  const AnySize shape{n};
  if (q.size() != n) throw_wrong_size("q", q.size(), n);
  if (set.dimension() != n) throw_wrong_size("a constraint row", set.dimension(), n);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) {
      const double gap = P(i, j) - P(j, i);
      if (gap != 0 && std::abs(gap) > 1e-7 * std::sqrt(std::abs(P(i, i) * P(j, j)))) {
        throw std::invalid_argument("P must be symmetric");
      }
    }
  }
  if (!invert_definite(P, G_)) throw std::invalid_argument("P must be positive definite");
  // The free minimiser. The second pass is iterative refinement.
  x_.reset(n);
  gradient_.resize(n);
  for (int pass = 0; pass < 2; ++pass) {
    for (int i = 0; i < n; ++i) gradient_[i] = dot(shape, P.row(i), x_.data()) + q[i];
    for (int i = 0; i < n; ++i) x_[i] -= dot(shape, G_.row(i), gradient_.data());
  }
  try {
    projector_.project(set, {G_, true}, x_.data(), solution_, hint);
  } catch (const NumericalError&) {
    projector_ = {};  // an overflow may have left NaN in the padding of its buffers
    throw;
  }
}

}  // namespace kalbound
