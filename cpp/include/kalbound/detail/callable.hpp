// A lambda, and perhaps another for its Jacobian, as a Function. function.hpp includes this.
#pragma once

#include <algorithm>
#include <functional>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

#include "kalbound/function.hpp"

namespace kalbound::detail {

// The size that a callable's parameter fixes, as `const Eigen::Vector4d&` does.
template <class Result, class Parameter>
constexpr int parameter_size(const std::function<Result(Parameter)>* /*signature*/) {
  return std::decay_t<Parameter>::SizeAtCompileTime;
}
template <class Callable, class = void>
inline constexpr int kFixedSize = Function::kAnySize;
template <class Callable>
inline constexpr int
    kFixedSize<Callable, std::void_t<decltype(std::function{std::declval<Callable>()})>> =
        parameter_size(static_cast<decltype(std::function{std::declval<Callable>()})*>(nullptr));
static_assert(Function::kAnySize == Eigen::Dynamic);

// NOLINTBEGIN(bugprone-unchecked-optional-access): they are never empty
template <class Value, class Jacobian>
class CallableFunction final : public Function {
  static_assert(kFixedSize<Value> == kFixedSize<Jacobian> ||
                    std::min(kFixedSize<Value>, kFixedSize<Jacobian>) == kAnySize,
                "a function and its Jacobian must take states of the same size");

 public:
  CallableFunction(Value value, Jacobian jacobian)
      : Function("", std::max(kFixedSize<Value>, kFixedSize<Jacobian>)),
        give_value_(std::in_place, std::move(value)),
        give_jacobian_(std::in_place, std::move(jacobian)) {}
  std::unique_ptr<Function> clone() const override {
    return std::make_unique<CallableFunction>(*this);
  }
  void keep_in(FunctionHolder& slot) const override {
    auto* kept = dynamic_cast<CallableFunction*>(slot.get());
    if (kept == nullptr) return Function::keep_in(slot);
    kept->give_value_.emplace(*give_value_);
    kept->give_jacobian_.emplace(*give_jacobian_);
  }

  bool has_jacobian() const override { return !std::is_null_pointer_v<Jacobian>; }
  const Vector& evaluate(const double* x) override { return accept_value(evaluate_array(x), x); }
  View evaluate_array(const double* x) override {
    return keep((*give_value_)(State(x, dimension())));
  }
  const Rows& differentiate(const double* x, const Surroundings& around) override {
    if constexpr (std::is_null_pointer_v<Jacobian>) {
      return Function::differentiate(x, around);
    } else {
      return accept_jacobian(keep((*give_jacobian_)(State(x, dimension()))), x);
    }
  }

 private:
  // At once, because an Eigen expression may refer to the call's temporaries.
  template <class Result>
  View keep(const Result& result) {
    Index rows = 1;
    Index cols = 1;
    if constexpr (!std::is_arithmetic_v<Result>) rows = result.rows(), cols = result.cols();
    result_.resize(std::max(result_.size(), static_cast<int>(rows * cols)));
    Eigen::Map<Eigen::MatrixXd> kept(result_.data(), rows, cols);
    if constexpr (std::is_arithmetic_v<Result>) {
      kept(0, 0) = result;
    } else {
      kept.noalias() = result.matrix();
    }
    return View::of(kept);
  }

  // A lambda cannot be assigned, but these can be filled again.
  std::optional<Value> give_value_;
  std::optional<Jacobian> give_jacobian_;
  Vector result_;
};
// NOLINTEND(bugprone-unchecked-optional-access)

}  // namespace kalbound::detail
