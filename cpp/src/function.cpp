#include "kalbound/function.hpp"

#include <algorithm>
#include <cmath>

#include "kalbound/text.hpp"

namespace kalbound {
namespace {

// A function that an extended filter can follow is smooth over a standard deviation. The step
// balances the truncation error on that scale against the rounding of x itself.
double difference_step(double x, double variance) {
  double smooth = std::max(std::sqrt(std::max(variance, 0.0)), 1e-6 * std::abs(x));
  if (variance <= 0 || smooth < 1e-100) smooth = std::abs(x) > 1e-100 ? std::abs(x) : 1;
  return smooth * std::cbrt(kEpsilon * std::max(std::abs(x) / smooth, 1.0));
}

}  // namespace

double wrap_angle(double angle) {
  return std::abs(angle) <= kPi ? angle : std::remainder(angle, 2 * kPi);
}

const Rows& Function::differentiate(const double* x, const Surroundings& around) {
  probe_ = Eigen::Map<const Eigen::VectorXd>(x, n_);
  Matrix& J = jacobian_.edit();
  for (int j = 0; j < n_; ++j) {
    const double step = difference_step(x[j], around.P(j, j));
    double above = x[j] + step;
    double below = x[j] - step;
    // A function may be undefined beyond a bound that the estimate sits on.
    const Interval limits = around.bounds.limits(j);
    if (limits.excess(x[j]) == 0 && limits.lower < limits.upper) {
      above = std::min(above, limits.upper);
      below = std::max(below, limits.lower);
    }
    probe_[j] = above;
    difference_ = evaluate(probe_.data());
    probe_[j] = below;
    const Vector& other = evaluate(probe_.data());
    probe_[j] = x[j];
    if (j == 0) J.resize(other.size(), n_);
    if (other.size() != J.rows() || difference_.size() != J.rows()) {
      throw std::invalid_argument(name_ + " must return the same shape every time");
    }
    difference_.view() -= other.view();
    if (around.angles != nullptr) {
      for (const int i : *around.angles) {
        if (i < J.rows()) difference_[i] = wrap_angle(difference_[i]);
      }
    }
    J.view().col(j) = difference_.view() / (above - below);
  }
  jacobian_.index();
  return jacobian_;
}

Linearization Function::linearize(const double* x, const Surroundings& around) {
  const Rows& J = differentiate(x, around);
  return {evaluate(x), J};
}

void Function::throw_not_finite(const std::string& what, const double* x) const {
  constexpr int kShown = 12;
  std::string message = what + " returned NaN or infinity";
  for (int j = 0; j < std::min(n_, kShown); ++j)
    message += (j == 0 ? " at x = [" : ", ") + to_text(x[j]);
  if (n_ > 0) message += n_ > kShown ? ", ...]" : "]";
  throw DomainError(message);
}

}  // namespace kalbound
