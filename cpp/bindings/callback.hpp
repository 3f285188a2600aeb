// A user's function, traced or not, and how it is tied to the inputs of a call.
//
// The Python side describes it with a Callback of its own. That is borrowed: the filter's settings
// or the call's arguments keep it alive, so the collector sees every cycle.
#pragma once

#include <string>
#include <vector>

#include "inputs.hpp"
#include "kalbound/function.hpp"

namespace kalbound::python {

// What lives for one call and may be lent to a function.
struct Supply {
  Inputs& inputs;
  const Axes& axes;
  Held& held;
};

class Callback {
 public:
  // `n` is the size of the state, whether or not the function takes it.
  Callback(py::handle object, std::string name, int n);

  bool takes_state() const { return n_ > 0; }
  bool is_traced() const { return is_traced_; }
  const std::vector<int>& angles() const { return angles_; }  // that a ready-made sensor declares
  bool accepts(py::handle name) const { return takes_any_ || position_of(name) >= 0; }
  // Among the inputs that it names, or -1.
  int position_of(py::handle name) const;
  // How many numbers it gets for this input at each step.
  Index size_of(Input& input, const Supply& supply) const;
  // Of the inputs that it needs. Null if there is none.
  py::handle first_missing(Inputs& inputs) const;

  // Makes `function` this one, reading the supply. It must be empty, or from an earlier bind().
  // Returns whether it had to be made anew.
  bool bind(const Supply& supply, FunctionHolder& function) const;
  // The same for f, which is then differentiated by `noisy` too: the inputs that have noise.
  bool bind(const Supply& supply, FunctionHolder& function, const std::vector<Input*>& noisy) const;

 private:
  int own_axes(const Input& input, const Argument& argument, const Axes& axes) const;
  void read_numbers(Input& input, const char* name, const Supply& supply) const;
  const Series* numbers(std::size_t position, const Supply& supply) const;
  void box(Input& input, const Axes& axes) const;
  void trace(const Supply& supply, FunctionHolder& function, bool with_noise) const;
  bool bind_python(const Supply& supply, FunctionHolder& function) const;
  void require_inputs(Inputs& inputs) const;

  py::handle object_;
  std::string name_;
  int n_;
  bool is_traced_;
  bool takes_any_;
  bool gives_matrix_;
  std::vector<py::handle> names_, required_;
  std::vector<const char*> texts_;  // of names_, for messages made without the GIL
  std::vector<int> angles_;
};

}  // namespace kalbound::python
