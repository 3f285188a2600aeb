// What Curvature does to an estimate, once it has found that the bend matters.
#include "filter/curvature.hpp"
#include "solvers/active_set_kernels.hpp"

namespace kalbound {
namespace {

// A row's variance is rounding below this fraction of what it would be without correlations.
constexpr double kFlatAcross = 10 * kRankTolerance;

double distance_from(const Polyhedron& set, int row, const Vector& v, double weight) {
  return set.rows().row(row).dot(v.data()) - weight * set.limits(set.dimension() + row).upper;
}

}  // namespace

const Matrix& Curvature::free_across(const Matrix& P) {
  const AnySize shape{P.rows()};
  free_across_ = P;
  factor_.factor_equalities(tangents_, metric_.P);
  for (int i = 0; i < factor_.count; ++i) {
    if (find_curve(factor_.members[i].id - shape.n) == nullptr) continue;
    const double* way = factor_.W.row(i);
    for (int j = 0; j < shape.n; ++j) {
      add_scaled(shape, way[j] * factor_.members[i].inverse_pivot / kTurning, way,
                 free_across_.row(j));
    }
  }
  return free_across_;
}

// Takes distance(row, v, weight) off each factorised row, for a point v of weight 1 or a direction
// of weight 0.
template <class Distance>
void Curvature::carry(Distance&& distance, Vector& x, Matrix& T) {
  const AnySize shape{x.size()};
  const auto move = [&](Vector& v, double weight) {
    for (int i = 0; i < factor_.count; ++i)
      factor_.shares[i] = distance(factor_.members[i].id - shape.n, v, weight);
    factor_.correct(shape, v.data());
  };
  move(x, 1);
  T.resize(shape.n, shape.n);
  for (int j = 0; j < shape.n; ++j) {
    move_.reset(shape.n);
    move_[j] = 1;
    move(move_, 0);
    T.view().col(j) = move_.view();
  }
}

void Curvature::flatten(Vector& x, Matrix& T) {
  factor_.factor_equalities(tangents_, metric_.P);
  carry([this](int row, const Vector& v,
               double weight) { return distance_from(tangents_, row, v, weight); },
        x, T);
}

void Curvature::turn_to(const double* point, Vector& x, Matrix& T) {
  region_->linearize(point);
  check_shape();
  const Polyhedron& turned = region_->set();
  factor_.factor_equalities(turned, metric_.P);
  carry(
      [&](int row, const Vector& v, double weight) {
        return distance_from(turned, row, v, weight) - distance_from(tangents_, row, v, weight);
      },
      x, T);
}

double Curvature::noise(Label label) const {
  for (const Curve& curve : curves_) {
    const Label own = tangents_.label(tangents_.dimension() + curve.row, 0);
    if (own.constraint == label.constraint && own.row == label.row)
      return curve.bend / (1 + 1 / thinness_);
  }
  return 0;
}

// The bend is the noise of a curve's tangent. So a P that is flat, or flat but for a slight turn,
// learns nothing.
void Curvature::condition(Gaussian& estimate, Gaussian* follower) {
  const AnySize shape{estimate.size()};
  before_ = estimate.P;
  for (int row = 0; row < tangents_.rows().rows(); ++row) {
    if (!tangents_.is_equality(shape.n + row)) continue;
    const Row c = tangents_.rows().row(row);
    const double variance = variance_of(c, estimate.P, move_);
    if (variance <= kFlatAcross * uncorrelated_variance(shape, c, estimate.P.data())) continue;
    const double own_noise = noise(tangents_.label(shape.n + row, 0));
    set_scaled(shape, 1 / (variance + own_noise), move_.data(), move_.data());
    estimate.correct(c.values, move_.data(), -distance_from(tangents_, row, estimate.x, 1),
                     own_noise);
    if (follower != nullptr) follower->deflate(c.values, move_.data());
  }
  if (estimate.has_cancelled(before_)) estimate.make_semidefinite(before_, root_);
}

}  // namespace kalbound
