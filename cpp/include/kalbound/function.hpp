// A nonlinear function of the state: f, h or a constraint.
#pragma once

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "kalbound/detail/differences.hpp"
#include "kalbound/detail/gaussian.hpp"
#include "kalbound/detail/polyhedron.hpp"

namespace kalbound {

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
  Function(std::string name, int n) : name_(std::move(name)), n_(n) {}
  Function(const Function&) = default;
  Function& operator=(const Function&) = delete;
  virtual ~Function() = default;
  virtual std::unique_ptr<Function> clone() const = 0;

  const std::string& name() const { return name_; }
  int dimension() const { return n_; }

  virtual const Vector& evaluate(const double* x) = 0;
  // By default, finite differences.
  virtual const Rows& differentiate(const double* x, const Surroundings& around);
  virtual Linearization linearize(const double* x, const Surroundings& around);

 protected:
  [[noreturn]] void throw_not_finite(const std::string& what, const double* x) const;

  Vector value_;
  Rows jacobian_;

 private:
  std::string name_;
  int n_;
  Differencer differencer_;
  bool has_differenced_ = false;  // in this linearize(): a subclass may have its own Jacobian
};

// Owns a Function, which has scratch space, and copies it like a value.
class FunctionHolder {
 public:
  FunctionHolder() = default;
  explicit FunctionHolder(std::unique_ptr<Function> function) : function_(std::move(function)) {}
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
