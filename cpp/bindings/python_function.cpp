// Calling a model function that is plain Python.
#include <algorithm>
#include <utility>

#include "binding.hpp"

namespace kalbound::python {

PythonFunction::PythonFunction(const std::string& name, int n, py::handle callback)
    : Function(name, n) {
  const auto describe = [](Call& call, py::handle part, const std::string& own_name) {
    call.function = part.attr("function").ptr();
    call.accepted = part.attr("names").ptr();
    call.name = own_name;
    call.result_name = "the result of " + own_name;
  };
  describe(value_call_, callback, name);
  const py::object jacobian = callback.attr("jacobian");
  if (jacobian.is_none()) return;
  const std::string letter = name == "f" ? "F, " : (name == "h" ? "H, " : "");
  describe(jacobian_call_, jacobian,
           letter + "the Jacobian of " + name + (letter.empty() ? "" : ","));
}

void PythonFunction::set_inputs(const Inputs& inputs, Index step) {
  for (Call* call : {&value_call_, &jacobian_call_}) {
    if (!call->function) continue;
    py::list keywords;
    call->values.clear();
    for (const Input& input : inputs) {
      if (!call->accepted.is_none() && !call->accepted.contains(input.name)) continue;
      keywords.append(input.name);
      py::object value = input.is_timed ? py::object(input.boxed[py::int_(step)]) : input.boxed;
      if (input.has_durations) value = call_python(hook("as_seconds"), value);
      call->values.push_back(std::move(value));
    }
    call->keywords = keywords.empty() ? py::object() : py::tuple(keywords);
  }
}

void PythonFunction::clear_inputs() {
  for (Call* call : {&value_call_, &jacobian_call_}) {
    call->values.clear();
    call->keywords = py::object();
  }
}

// Every array is a fresh copy: the function may keep it or write to it.
Array PythonFunction::invoke(const Call& call, const double* x) const {
  std::vector<py::object> held;
  py::object state = x != nullptr ? to_array(x, dimension()) : py::object();
  PyObject* first = state.ptr();
  std::vector<PyObject*> arguments;
  if (!call.values.empty() && state) arguments.push_back(first);
  for (const py::object& value : call.values) {
    if (py::isinstance<py::array>(value)) held.push_back(call_python(value.attr("copy")));
    arguments.push_back(py::isinstance<py::array>(value) ? held.back().ptr() : value.ptr());
  }
  PyObject* result = call_or_sleep(PyObject_Vectorcall, call.function.ptr(),
                                   call.values.empty() ? &first : arguments.data(), state ? 1U : 0U,
                                   call.keywords.ptr());
  if (result == nullptr) {
    py::error_already_set error;
    call_python(hook("blame"), error.value(),
                "in " + call.name.substr(0, call.name.find_last_not_of(',') + 1));
    throw error;  // NOLINT(misc-throw-by-value-catch-by-reference): it was annotated first
  }
  return read_array(py::reinterpret_steal<py::object>(result), call.result_name.c_str());
}

const Vector& PythonFunction::evaluate(const double* x) {
  Array result = invoke(value_call_, x);
  if (!result.view.is_vector()) result.view = result.view.unnested();
  const char* what = value_call_.result_name.c_str();
  if (!result.view.is_vector()) throw_shape(what, "(k,)", result.view);
  value_.resize(checked_size(result.view.length(), what));
  if (!result.view.copy_to(value_.data())) throw_not_finite(name(), x);
  return value_;
}

const Rows& PythonFunction::differentiate(const double* x, const Surroundings& around) {
  if (!jacobian_call_.function) return Function::differentiate(x, around);
  const Array result = invoke(jacobian_call_, x);
  const char* what = jacobian_call_.result_name.c_str();
  const bool is_column = dimension() == 1 && result.view.ndim == 1;
  const View matrix = as_matrix(result.view, what, -1, is_column ? -1 : dimension());
  try {
    read_matrix(matrix, what, -1, -1, jacobian_.edit());
  } catch (const std::invalid_argument&) {
    checked_size(matrix.shape[0], what);
    throw_not_finite(jacobian_call_.name, x);
  }
  jacobian_.index();
  return jacobian_;
}

}  // namespace kalbound::python
