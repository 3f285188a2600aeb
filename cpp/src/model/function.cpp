#include "kalbound/function.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/text.hpp"

namespace kalbound {

double wrap_angle(double angle) {
  return std::abs(angle) <= kPi ? angle : std::remainder(angle, 2 * kPi);
}

const Rows& Function::differentiate(const double* x, const Surroundings& around) {
  differencer_.differentiate(*this, x, around, jacobian_.edit());
  jacobian_.index();
  has_differenced_ = true;
  return jacobian_;
}

Linearization Function::linearize(const double* x, const Surroundings& around) {
  has_differenced_ = false;
  const Rows& J = differentiate(x, around);
  const bool has_value = has_differenced_ && std::equal(x, x + n_, differencer_.point().data());
  return {has_value ? differencer_.value() : evaluate(x), J};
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
