// Ties a user's function, traced or not, to the inputs of a call.
//
// The Python side describes the function with a kalbound._callbacks.Callback. That is borrowed: the
// filter's settings or the call's arguments keep it alive, so the collector sees every cycle.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "series.hpp"
#include "tracing/program.hpp"

namespace kalbound::python {

// A keyword of the call that is none of the filter's own, such as dt.
struct Input {
  py::handle name, value;
  Series numbers;    // for traced functions
  py::object boxed;  // for Python functions: the value, as an array if it is numeric
  bool is_timed = false;
  bool has_durations = false;
};
using Inputs = std::vector<Input>;

bool is_same_name(py::handle a, py::handle b);

class PythonFunction final : public Function {
 public:
  PythonFunction(const std::string& name, int n, py::handle callback);
  std::unique_ptr<Function> clone() const override {
    return std::make_unique<PythonFunction>(*this);
  }

  void set_inputs(const Inputs& inputs, Index step);
  void clear_inputs();
  // The result as it is, of a function that takes no state.
  Array call() { return invoke(value_call_, nullptr); }

  const Vector& evaluate(const double* x) override;
  const Rows& differentiate(const double* x, const Surroundings& around) override;

 private:
  struct Call {
    py::handle function, accepted;  // `accepted` is a tuple of names, or None for any
    std::string name, result_name;
    py::object keywords;
    std::vector<py::object> values;
  };
  Array invoke(const Call& call, const double* x) const;

  Call value_call_, jacobian_call_;
};

class Binding {
 public:
  // `n` is zero for a matrix that is a function of the inputs alone.
  void adopt(py::handle callback, std::string name, int n);
  void drop() { callback_ = py::handle(); }

  explicit operator bool() const { return static_cast<bool>(callback_); }
  bool is_traced() const { return is_traced_; }
  bool accepts(py::handle name) const;
  bool has_required(const Inputs& inputs) const { return !first_missing(inputs); }

  // Once per call, with the GIL: makes `function` the right one for the shapes of these inputs.
  // Returns whether that meant replacing it.
  bool bind(Inputs& inputs, const Axes& axes, FunctionHolder& function);
  bool varies() const { return varies_; }
  bool varies_by_track() const { return varies_by_track_; }
  // Once per step. Returns false if the function is sure to give what it gave before.
  bool load(const Inputs& inputs, Index track, Index step, Function& function);
  // After load(), the value of a matrix function. `keep` holds it if it is Python's.
  View matrix(Function& function, Array& keep) const;

 private:
  struct Feed {
    int input = -1;  // -1 if the call does not give it
    View shape;
  };
  py::handle first_missing(const Inputs& inputs) const;
  int own_axes(const Input& input, const Array& array, const Axes& axes) const;
  void box(Input& input, const Axes& axes) const;
  void bind_traced(Inputs& inputs, const Axes& axes, FunctionHolder& function);
  void bind_python(Inputs& inputs, const Axes& axes, FunctionHolder& function);

  py::handle callback_;
  std::string name_;
  int n_ = 0;
  bool is_traced_ = false, takes_any_ = false, is_installed_ = false;
  bool varies_ = false, varies_by_track_ = false;
  std::vector<py::handle> names_, required_;
  std::vector<const char*> texts_;  // of names_, for messages made without the GIL
  std::vector<Feed> feeds_;
  View result_;
  std::vector<double> scratch_;
};

}  // namespace kalbound::python
