#include "filter/unscented.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/shape.hpp"
#include "model/expect.hpp"

namespace kalbound {
namespace {

// The way to a sigma point is halved this often, to see how far an angle turns on it.
constexpr int kHalvings = 20;

}  // namespace

void UnscentedTransform::check(const SigmaPoints& points, int n) {
  const double squared_spread = points.alpha * points.alpha * (n + points.kappa);
  if (!(points.alpha > 0 && squared_spread > 0 && std::isfinite(squared_spread + points.beta))) {
    throw std::invalid_argument("alpha must be positive and kappa above -n, and both finite");
  }
  if (points.feasible && squared_spread < n) {
    throw std::invalid_argument(
        "feasible sigma points need alpha**2 * (n + kappa) >= n: a negative weight would "
        "magnify the move of a projected point");
  }
}

// With the points at x +- spread B_j, and y+ and y- their values less the centre's:
//   slope_j = (y+ - y-) / (2 spread),   bend_j = (y+ + y-) / (2 spread^2),
//   mean = centre + sum(bend_j),
//   covariance = sum(slope_j slope_j') + spread^2 sum(bend_j bend_j') + (beta - alpha^2) bias
//   bias',
// where bias = sum(bend_j). The first sum is J P J'. No weight of either sign is large here.
void UnscentedTransform::compute(const SigmaPoints& points, const Model& model, Function& function,
                                 const Covariance& noise, const std::vector<int>* angles,
                                 const Gaussian& estimate) {
  const AnySize state{estimate.size()};
  const AnySize output{noise.size()};
  const double spread = points.alpha * std::sqrt(state.n + points.kappa);
  spread_ = spread;
  if (point_.size() != state.n) point_.reset(state.n, estimate.is_square_root());
  point_.assign(estimate);
  point_.cholesky(root_);
  if (points.feasible) prepare_projection(model, estimate);

  Task task{model, projection_};
  task.with_soft = task.moves_covariance = task.minds_curvature = false;
  const auto value_at = [&](int j, double distance) -> const Vector& {
    copy(state, estimate.x.data(), point_.x.data());
    add_scaled(state, distance, root_.row(j), point_.x.data());
    if (points.feasible && !Constrainer::is_idle(task, point_.x.data())) {
      constrainer_.apply(task, point_, solution_);
    }
    return expect(function, function.evaluate(point_.x.data()), output.n);
  };
  const auto deviation_at = [&](int j, double distance, double* y) {
    copy(output, value_at(j, distance).data(), y);
    add_scaled(output, -1.0, centre_.data(), y);
    if (angles == nullptr) return;
    for (const int i : *angles) y[i] = wrap_angle(y[i]);
  };

  centre_ = value_at(0, 0);
  bias_.reset(output.n);
  above_.resize(output.n);
  slopes_.reset(state.n, output.n);
  bends_.reset(state.n, output.n);
  for (int j = 0; j < state.n; ++j) {
    if (root_(j, j) == 0) continue;
    double* below = bends_.row(j);
    deviation_at(j, spread, above_.data());
    deviation_at(j, -spread, below);
    if (angles != nullptr && !angles->empty()) {
      const auto along = [&](double distance, double* y) { deviation_at(j, distance, y); };
      near_.resize(output.n);
      along(std::ldexp(spread, -kHalvings), near_.data());
      const auto turns_far = [&](int i) { return std::ldexp(std::abs(near_[i]), kHalvings) > 1; };
      if (std::any_of(angles->begin(), angles->end(), turns_far)) {
        unwrap(*angles, spread, along, above_.data());
        unwrap(*angles, -spread, along, below);
      }
    }
    for (int i = 0; i < output.n; ++i) {
      slopes_(j, i) = (above_[i] - below[i]) * (0.5 / spread);
      bends_(j, i) = (above_[i] + below[i]) * (0.5 / (spread * spread));
    }
    add_scaled(output, 1.0, bends_.row(j), bias_.data());
  }
  mean_ = centre_;
  add_scaled(output, 1.0, bias_.data(), mean_.data());

  Matrix& total = noise_.edit();
  total = noise.matrix();
  for (int i = 0; i < output.n; ++i) {
    for (int j = 0; j < state.n; ++j) {
      add_scaled(output, spread * spread * bends_(j, i), bends_.row(j), total.row(i));
    }
  }
  const double weight = bias_weight(points);
  for (int i = 0; i < output.n; ++i)
    add_scaled(output, weight * bias_[i], bias_.data(), total.row(i));
  noise_.trust();
  regress(estimate.P);
}

// Points close together magnify the values' rounding, which tilts the slope. If P is flat across an
// equality, that would pass for evidence unless it is small beside some noise.
void UnscentedTransform::allow_for_rounding() {
  if (spread_ >= 1) return;
  for (int i = 0; i < mean_.size(); ++i) {
    const double rounding = 64 * kEpsilon * mean_[i] / spread_;
    if (slope_.row(i).count > 0) noise_.edit()(i, i) += rounding * rounding;
  }
}

// Points on the tangent of a curve cannot reach it in the metric of a P that is flat across it.
void UnscentedTransform::prepare_projection(const Model& model, const Gaussian& estimate) {
  region_.prepare(model, estimate.P, 0, nullptr);
  if (region_.has_curves() &&
      curvature_.matters(region_, estimate.x.data(), estimate.P, estimate.P))
    point_.P = curvature_.free_across(estimate.P);
}

// An angle may turn by more than half a circle on the way to a sigma point, and its value there
// does not show it. Each doubling of the way takes the turn nearest to twice the one before.
template <class Deviation>
void UnscentedTransform::unwrap(const std::vector<int>& angles, double distance,
                                Deviation&& deviation_at, double* y) {
  turned_.reset(near_.size());
  for (int halvings = kHalvings; halvings >= 0; --halvings) {
    deviation_at(std::ldexp(distance, -halvings), y);
    for (const int i : angles) y[i] = 2 * turned_[i] + wrap_angle(y[i] - 2 * turned_[i]);
    copy(AnySize{turned_.size()}, y, turned_.data());
  }
}

// With a negative enough kappa, as in Julier's 3 - n, the centre can take more from the noise than
// it holds. Then it takes nearly all, and no more.
double UnscentedTransform::bias_weight(const SigmaPoints& points) {
  const double weight = points.beta - points.alpha * points.alpha;
  if (points.beta + points.alpha * points.alpha * points.kappa / root_.rows() >= 0) return weight;
  factor_.compute(noise_.matrix());
  whitened_.resize(factor_.rank());
  factor_.whiten(bias_.data(), whitened_.data());
  return std::max(weight, -0.999 / whitened_.view().squaredNorm());
}

// Solves J B' = slopes' by Gauss-Jordan elimination, which at full rank is back substitution.
// Otherwise each row picks the state that explains it, as its own might make J huge.
void UnscentedTransform::regress(const Matrix& P) {
  const AnySize state{root_.rows()};
  const AnySize output{slopes_.cols()};
  pivots_.assign(state.n, -1);
  for (int j = state.n - 1; j >= 0; --j) {
    if (root_(j, j) == 0) continue;
    const auto share = [&](int k) { return root_(j, k) * root_(j, k) / P(k, k); };
    int& pivot = pivots_[j] = j;
    for (int k = j + 1; k < state.n; ++k) {
      if (root_(j, k) != 0 && share(k) > 4 * share(pivot)) pivot = k;
    }
    const double inverse = 1 / root_(j, pivot);
    set_scaled(output, inverse, slopes_.row(j), slopes_.row(j));
    set_scaled(state, inverse, root_.row(j), root_.row(j));
    for (int i = 0; i < state.n; ++i) {
      const double factor = root_(i, pivot);
      if (i == j || factor == 0) continue;
      add_scaled(output, -factor, slopes_.row(j), slopes_.row(i));
      add_scaled(state, -factor, root_.row(j), root_.row(i));
      root_(i, pivot) = 0;
    }
  }
  Matrix& J = slope_.edit();
  J.reset(output.n, state.n);
  for (int j = 0; j < state.n; ++j) {
    for (int i = 0; pivots_[j] >= 0 && i < output.n; ++i) J(i, pivots_[j]) = slopes_(j, i);
  }
  slope_.index();
}

}  // namespace kalbound
