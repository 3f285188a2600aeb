#include "filter/covariance_projector.hpp"

#include <algorithm>

#include "linalg/kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

void deflate(const HeldEqualities& held, Gaussian& estimate) {
  for (int i = 0; i < held.count; ++i) estimate.deflate(held.rows.row(i), held.gains.row(i));
}

}  // namespace

void CovarianceProjector::reserve(int n) {
  if (variances_.rows() == n) return;
  variances_.reset(n, n);
  factor_.reset(n);
  orthogonal_.assign(factor_, 0);
  root_.compute(variances_);
}

void CovarianceProjector::project(const Polyhedron& set, const HeldEqualities& held,
                                  Gaussian& estimate) {
  if (held.count == 0 && !held.has_rigid) return;
  reserve(estimate.size());
  for (int j = 0; j < estimate.size(); ++j) variances_(j, j) = std::max(estimate.P(j, j), 0.0);
  deflate(held, estimate);
  if (!held.has_rigid && !held.is_magnified && !estimate.has_cancelled(variances_, -1)) return;
  // A large gain magnifies P's rounding as cancellation does.
  const auto mend = [&] {
    if (held.is_magnified || estimate.has_cancelled(variances_))
      estimate.make_semidefinite(variances_, root_);
  };
  // Across a rigid row rounding adds up over the steps. And a state whose variance has cancelled
  // loses its tie to the rest of its row, as with cos(90 degrees) for a coefficient. So the rows
  // are applied again. They must be orthogonal: otherwise cleaning one soils another.
  mend();
  floor_variances(set, estimate.x);
  factor_.factor_equalities(set, variances_);
  orthogonal_.assign(factor_, factor_.count);
  deflate(orthogonal_, estimate);
  mend();
}

// Where a row's spread is lost in the last digits of a state, that state takes the cleaning.
void CovarianceProjector::floor_variances(const Polyhedron& set, const Vector& x) {
  const AnySize shape{x.size()};
  for (int id = shape.n; id < set.ids(); ++id) {
    if (!set.is_equality(id)) continue;
    const Row c = set.rows().row(id - shape.n);
    const double length = uncorrelated_variance(shape, c, variances_.data());
    for (int j = 0; j < shape.n; ++j) {
      const double floor = 1e3 * kResolved * x[j];
      if (floor * floor * c.values[j] * c.values[j] > length) variances_(j, j) = floor * floor;
    }
  }
}

}  // namespace kalbound
