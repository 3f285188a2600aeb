#include "kalbound/function.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/text.hpp"
#include "model/differences.hpp"

namespace kalbound {

double wrap_angle(double angle) {
  return std::abs(angle) <= kPi ? angle : std::remainder(angle, 2 * kPi);
}

Function::Function(std::string name, int n) : name_(std::move(name)), n_(n) {}

Function::Function(const Function& other)
    : value_(other.value_),
      jacobian_(other.jacobian_),
      input_extent_(other.input_extent_),
      name_(other.name_),
      n_(other.n_) {}

Function::~Function() = default;

void Function::keep_in(FunctionHolder& slot) const { slot = FunctionHolder(clone()); }

void Function::begin_serving(const char* name, int n) {
  if (name_.empty()) name_ = name;
  if (n_ != kAnySize && n_ != n) {
    throw std::invalid_argument(name_ + " takes " + std::to_string(n_) + " states, but x has " +
                                std::to_string(n));
  }
  served_ = n_ = n;
}

const Rows& Function::differentiate(const double* x, const Surroundings& around) {
  if (!differencer_) differencer_ = std::make_unique<Differencer>();
  differencer_->differentiate(*this, x, around, jacobian_.edit());
  jacobian_.index();
  has_differenced_ = true;
  return jacobian_;
}

Linearization Function::linearize(const double* x, const Surroundings& around) {
  has_differenced_ = false;
  const Rows& J = differentiate(x, around);
  const bool has_value = has_differenced_ && std::equal(x, x + n_, differencer_->point().data());
  return {has_value ? differencer_->value() : evaluate(x), J};
}

const Vector& Function::accept_value(const View& result, const double* x) {
  const View vector = result.is_vector() ? result : result.unnested();
  if (!vector.is_vector() || vector.length() > kMaxSize) {
    const std::string what = "the result of " + name_;
    if (vector.is_vector()) throw_too_large(what.c_str(), vector.length());
    throw_shape(what.c_str(), "(k,)", vector);
  }
  value_.resize(static_cast<int>(vector.length()));
  if (!vector.copy_to(value_.data())) throw_not_finite(name_, x);
  return value_;
}

const Rows& Function::accept_jacobian(const View& result, const double* x) {
  const int cols = n_ == 1 && result.ndim == 1 ? -1 : n_;
  try {
    read_rows(result, "", -1, cols, jacobian_);
  } catch (const std::invalid_argument&) {
    const std::string what = jacobian_name(name_);
    const std::string own = "the result of " + what;
    checked_size(as_matrix(result, own.c_str(), -1, cols).shape[0], own.c_str());
    throw_not_finite(what, x);
  }
  return jacobian_;
}

std::string Function::jacobian_name(const std::string& name) {
  if (name == "f") return "F, the Jacobian of f,";
  return name == "h" ? "H, the Jacobian of h," : "the Jacobian of " + name;
}

void Function::throw_not_finite(const std::string& what, const double* x) const {
  constexpr int kShown = 12;
  std::string message = what + " returned NaN or infinity";
  for (int j = 0; x != nullptr && j < std::min(n_, kShown); ++j)
    message += (j == 0 ? " at x = [" : ", ") + to_text(x[j]);
  if (x != nullptr && n_ > 0) message += n_ > kShown ? ", ...]" : "]";
  throw DomainError(message);
}

}  // namespace kalbound
