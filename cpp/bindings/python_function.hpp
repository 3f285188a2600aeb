// Model functions that are plain Python.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "inputs.hpp"
#include "kalbound/function.hpp"

namespace kalbound::python {

// It owns nothing that could be part of a cycle.
class PythonFunction final : public Function {
 public:
  PythonFunction(const std::string& name, int n, py::handle callback);
  std::unique_ptr<Function> clone() const override {
    return std::make_unique<PythonFunction>(*this);
  }
  void keep_in(FunctionHolder& slot) const override;

  // Takes those of `inputs` that it names, until the next feed().
  void feed(Inputs& inputs, Extent extent);
  // Call after feed(). Their `numbers` give their shapes.
  void set_noisy(const std::vector<Input*>& inputs) { noisy_ = inputs; }
  bool take_inputs(Place place) override;

  bool has_jacobian() const override { return static_cast<bool>(jacobian_call_.function); }
  const Matrix* differentiate_inputs(const double* x, const Matrix& U,
                                     const std::vector<int>* angles) override;
  const Vector& evaluate(const double* x) override;
  View evaluate_array(const double* x) override;
  const Rows& differentiate(const double* x, const Surroundings& around) override;

 private:
  struct Callable {
    py::handle function, accepted;  // `accepted` is a tuple of names, or None for any
    std::string name, result_name;
    py::object keywords;
    std::vector<Input*> inputs;
  };
  class OfInputs;
  Array invoke(const Callable& callable, const double* x) const;

  Callable value_call_, jacobian_call_;
  std::vector<double> array_;
  std::vector<Input*> noisy_;
  Place place_;
  Matrix input_jacobian_;
};

// One with the inputs of an earlier call, in a window. It owns just its description, which is
// (function, its keywords, Jacobian or None, its keywords).
class KeptFunction final : public Function {
 public:
  KeptFunction(const std::string& name, int n, py::tuple description);
  std::unique_ptr<Function> clone() const override { return std::make_unique<KeptFunction>(*this); }

  const py::tuple& description() const { return description_; }
  bool has_jacobian() const override { return !description_[2].is_none(); }
  const Vector& evaluate(const double* x) override;
  const Rows& differentiate(const double* x, const Surroundings& around) override;

 private:
  friend PythonFunction;
  Array invoke(int position, const std::string& own_name, const double* x) const;

  py::tuple description_;
};

}  // namespace kalbound::python
