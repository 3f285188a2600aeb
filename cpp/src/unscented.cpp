#include "kalbound/unscented.hpp"

#include <cmath>

#include "expect.hpp"
#include "shape.hpp"

namespace kalbound {

void UnscentedTransform::check(const SigmaPoints& points, int n) {
  const double squared_spread = points.alpha * points.alpha * (n + points.kappa);
  if (!(points.alpha > 0 && squared_spread > 0 && std::isfinite(squared_spread + points.beta))) {
    throw std::invalid_argument("alpha must be positive and kappa above -n, and both finite");
  }
  if (points.beta + points.alpha * points.alpha * points.kappa / n < 0) {
    throw std::invalid_argument(
        "beta + alpha**2 * kappa / n must not be negative, or P could become indefinite");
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
  if (point_.size() != state.n) point_.reset(state.n, estimate.is_square_root());
  point_.assign(estimate);
  point_.cholesky(root_);

  Task task{model, projection_};
  task.with_soft = task.moves_covariance = false;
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
    add_scaled(output, (points.beta - points.alpha * points.alpha) * bias_[i], bias_.data(),
               total.row(i));
  }
  noise_.trust();
  regress();
}

// Solves J B' = slopes' by back substitution.
void UnscentedTransform::regress() {
  const int n = root_.rows();
  const AnySize output{slopes_.cols()};
  for (int j = n - 1; j >= 0; --j) {
    if (root_(j, j) == 0) continue;
    for (int k = j + 1; k < n; ++k)
      add_scaled(output, -root_(j, k), slopes_.row(k), slopes_.row(j));
    set_scaled(output, 1 / root_(j, j), slopes_.row(j), slopes_.row(j));
  }
  slope_ = slopes_.view().transpose();
}

}  // namespace kalbound
