// A nonlinear function of the state: f, h or a constraint.
#pragma once

#include <cstddef>
#include <memory>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "kalbound/detail/polyhedron.hpp"
#include "kalbound/series.hpp"

namespace kalbound {

class Differencer;
class FunctionHolder;

// The angle in [-pi, pi] that equals `angle` modulo a full turn.
double wrap_angle(double angle);

// What finite differences need to know about the place where they probe.
struct Surroundings {
  const Matrix& P;                           // sets the step
  const Polyhedron& bounds;                  // are not crossed, if one side has room
  const std::vector<int>* angles = nullptr;  // outputs whose differences wrap
};

struct Linearization {
  const Vector& value;
  const Rows& jacobian;
};

// Results live in the function, until its next call. Any that is not finite throws DomainError.
class Function {
 public:
  static constexpr int kAnySize = -1;

  // An empty name, or kAnySize, is filled in where the function is first used.
  Function(std::string name, int n);
  Function(const Function& other);
  Function& operator=(const Function&) = delete;
  virtual ~Function();
  virtual std::unique_ptr<Function> clone() const = 0;
  // Makes `slot` a copy with the present inputs, which outlives the call. By default, a clone().
  virtual void keep_in(FunctionHolder& slot) const;

  const std::string& name() const { return name_; }
  int dimension() const { return n_; }
  // Readies it to serve as `name` on n states. Throws std::invalid_argument if it takes others.
  Function& serving(const char* name, int n) {
    if (n != served_) begin_serving(name, n);
    return *this;
  }

  virtual const Vector& evaluate(const double* x) = 0;
  // By default, finite differences.
  virtual const Rows& differentiate(const double* x, const Surroundings& around);
  virtual Linearization linearize(const double* x, const Surroundings& around);
  // Whether differentiate() is its own. In a Space, any other is differenced by the coordinates.
  virtual bool has_jacobian() const { return false; }
  // The result in its own shape, for a function that gives a matrix.
  virtual View evaluate_array(const double* x) { return View::of(evaluate(x)); }

  // For a function with inputs, such as dt: makes it use those of this place. Returns false if it
  // is sure to give what it gave before.
  virtual bool take_inputs(Place /*place*/) { return true; }
  // The same and evaluate_array() in one, for a function of its inputs alone, whose last result
  // `matrix` still holds. Only the entries that may differ are written.
  enum class Change {
    kUnknown,  // nothing was done
    kNone,
    kDiagonal,  // of a covariance that has nothing else
    kValues,
    kZeros,  // an entry may have become zero, or ceased to be. Not said of a covariance
  };
  virtual Change refresh(Place /*place*/, Matrix& /*matrix*/, bool /*is_covariance*/) {
    return Change::kUnknown;
  }
  // Its slope by the inputs that have noise, or null if it has none. U is their covariance, and
  // `angles`, unless it is null, lists the outputs whose differences wrap.
  virtual const Matrix* differentiate_inputs(const double* /*x*/, const Matrix& /*U*/,
                                             const std::vector<int>* /*angles*/) {
    return nullptr;
  }
  const Extent& input_extent() const { return input_extent_; }

 protected:
  [[noreturn]] void throw_not_finite(const std::string& what, const double* x) const;
  static std::string jacobian_name(const std::string& name);
  // Each checks a result at x, and copies it to value_ or jacobian_.
  const Vector& accept_value(const View& result, const double* x);
  const Rows& accept_jacobian(const View& result, const double* x);

  Vector value_;
  Rows jacobian_;
  Extent input_extent_;

 private:
  void begin_serving(const char* name, int n);

  std::string name_;
  int n_;
  int served_ = kAnySize;
  std::unique_ptr<Differencer> differencer_;  // scratch space
  bool has_differenced_ = false;  // in this linearize(): a subclass may have its own Jacobian
};

namespace detail {

using State = Eigen::Map<const Eigen::VectorXd>;
template <class Callable>
using IfCallable = std::enable_if_t<std::is_invocable_v<Callable&, const State&>>;

template <class Value, class Jacobian>
class CallableFunction;

}  // namespace detail

// Owns a Function, which has scratch space, and copies it like a value.
class FunctionHolder {
 public:
  FunctionHolder() = default;
  FunctionHolder(std::nullptr_t) {}  // NOLINT(google-explicit-constructor): `model.f = nullptr`
  explicit FunctionHolder(std::unique_ptr<Function> function) : function_(std::move(function)) {}
  // Each callable takes the state as an Eigen vector, and returns a number or an Eigen expression.
  template <class Value, class = detail::IfCallable<Value>>
  FunctionHolder(Value value)  // NOLINT(google-explicit-constructor): `model.f = lambda`
      : function_(new detail::CallableFunction<Value, std::nullptr_t>(std::move(value), nullptr)) {}
  template <class Value, class Jacobian, class = detail::IfCallable<Jacobian>>
  FunctionHolder(Value value, Jacobian jacobian)
      : function_(
            new detail::CallableFunction<Value, Jacobian>(std::move(value), std::move(jacobian))) {}
  FunctionHolder(const FunctionHolder& other) { *this = other; }
  FunctionHolder& operator=(const FunctionHolder& other) {
    if (this != &other) function_ = other ? other->clone() : nullptr;
    return *this;
  }
  FunctionHolder(FunctionHolder&&) = default;
  FunctionHolder& operator=(FunctionHolder&&) = default;
  ~FunctionHolder() = default;

  explicit operator bool() const { return function_ != nullptr; }
  Function* get() const { return function_.get(); }
  Function* operator->() const { return get(); }
  Function& operator*() const { return *function_; }

 private:
  std::unique_ptr<Function> function_;
};

}  // namespace kalbound

#include "kalbound/detail/callable.hpp"
