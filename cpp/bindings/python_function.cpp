#include "python_function.hpp"

#include <algorithm>
#include <utility>

namespace kalbound::python {
namespace {

// A function may keep an array or write to it.
py::object own_copy(py::handle input) {
  const auto value = py::reinterpret_borrow<py::object>(input);
  return py::isinstance<py::array>(value) ? call_python(value.attr("copy")) : value;
}

// Takes over what a call has returned, which is null after an exception.
Array read_result(PyObject* result, const std::string& name, const std::string& result_name) {
  if (result == nullptr) {
    py::error_already_set error;
    call_python(hook("blame"), error.value(),
                "in " + name.substr(0, name.find_last_not_of(',') + 1));
    throw error;  // NOLINT(misc-throw-by-value-catch-by-reference): it was annotated first
  }
  return read_array(py::reinterpret_steal<py::object>(result), result_name.c_str());
}

}  // namespace

PythonFunction::PythonFunction(const std::string& name, int n, py::handle callback)
    : Function(name, n) {
  const auto describe = [](Callable& callable, py::handle part, const std::string& own_name) {
    callable.function = part.attr("function").ptr();
    callable.accepted = part.attr("names").ptr();
    callable.name = own_name;
    callable.result_name = "the result of " + own_name;
  };
  describe(value_call_, callback, name);
  const py::object jacobian = callback.attr("jacobian");
  if (!jacobian.is_none()) describe(jacobian_call_, jacobian, jacobian_name(name));
}

void PythonFunction::feed(Inputs& inputs, Extent extent) {
  input_extent_ = extent;
  noisy_.clear();
  for (Callable* callable : {&value_call_, &jacobian_call_}) {
    if (!callable->function) continue;
    callable->inputs.clear();
    for (Input& input : inputs) {
      if (callable->accepted.is_none() || callable->accepted.contains(input.name))
        callable->inputs.push_back(&input);
    }
    const py::tuple keywords(callable->inputs.size());
    for (std::size_t i = 0; i < callable->inputs.size(); ++i)
      keywords[i] = callable->inputs[i]->name;
    callable->keywords = keywords.empty() ? py::object() : py::object(keywords);
  }
}

bool PythonFunction::take_inputs(Place place) {
  place_ = place;
  for (const Callable* callable : {&value_call_, &jacobian_call_}) {
    for (Input* input : callable->inputs) {
      if (input->step == place.step) continue;
      py::object value =
          input->is_timed ? py::object(input->boxed[py::int_(place.step)]) : input->boxed;
      input->current = input->has_durations ? call_python(hook("as_seconds"), value) : value;
      input->step = place.step;
    }
  }
  return true;
}

void PythonFunction::keep_in(FunctionHolder& slot) const {
  const auto keywords_of = [](const Callable& callable) {
    py::dict keywords;
    for (const Input* input : callable.inputs) {
      const py::handle value = input->current;
      const bool is_plain = PyFloat_Check(value.ptr()) || py::isinstance<py::array>(value);
      keywords[input->name] = is_plain ? own_copy(value) : call_python(hook("kept_input"), value);
    }
    return keywords;
  };
  const py::handle jacobian = has_jacobian() ? jacobian_call_.function : py::handle(Py_None);
  py::tuple description = py::make_tuple(value_call_.function, keywords_of(value_call_), jacobian,
                                         keywords_of(jacobian_call_));
  auto* kept = dynamic_cast<KeptFunction*>(slot.get());
  if (kept != nullptr && kept->name() == name()) {
    std::swap(kept->description_, description);
  } else {
    slot = FunctionHolder(std::make_unique<KeptFunction>(name(), dimension(), description));
  }
}

Array PythonFunction::invoke(const Callable& callable, const double* x) const {
  Held held;
  const py::object state = dimension() > 0 ? to_array(x, dimension()) : py::object();
  PyObject* first = state.ptr();
  std::vector<PyObject*> arguments;
  if (!callable.inputs.empty() && state) arguments.push_back(first);
  for (const Input* input : callable.inputs)
    arguments.push_back(held.emplace_back(own_copy(input->current)).ptr());
  PyObject* result = call_or_sleep(PyObject_Vectorcall, callable.function.ptr(),
                                   callable.inputs.empty() ? &first : arguments.data(),
                                   state ? 1U : 0U, callable.keywords.ptr());
  return read_result(result, callable.name, callable.result_name);
}

const Vector& PythonFunction::evaluate(const double* x) {
  return accept_value(invoke(value_call_, x).view, x);
}

View PythonFunction::evaluate_array(const double* x) {
  const Array result = invoke(value_call_, x);
  for (int axis = 0; axis < result.view.ndim; ++axis)
    checked_size(result.view.shape[axis], name().c_str());
  if (result.view.ndim > 2) throw_shape(name().c_str(), "(rows, columns)", result.view);
  array_.resize(result.view.size());
  result.view.copy_to(array_.data());
  return result.view.packed_at(array_.data());
}

// The function at one state, of the entries of its noisy inputs.
class PythonFunction::OfInputs final : public Function {
 public:
  OfInputs(PythonFunction& function, const double* x, int entries)
      : Function(function.name(), entries), function_(function), x_(x) {
    for (const Input* input : function.noisy_) given_.push_back(input->current);
  }
  OfInputs(const OfInputs&) = default;
  OfInputs& operator=(const OfInputs&) = delete;
  ~OfInputs() override {
    for (std::size_t i = 0; i < given_.size(); ++i) function_.noisy_[i]->current = given_[i];
  }
  std::unique_ptr<Function> clone() const override { return std::make_unique<OfInputs>(*this); }

  const Vector& evaluate(const double* entries) override {
    for (Input* input : function_.noisy_) {
      const View& shape = input->numbers.first();
      input->current = py::float_(*entries);
      if (shape.ndim > 0)
        input->current = copied({shape.shape.begin(), shape.shape.begin() + shape.ndim}, entries);
      entries += shape.size();
    }
    return accept_value(function_.invoke(function_.value_call_, x_).view, nullptr);
  }

 private:
  PythonFunction& function_;
  const double* x_;
  Held given_;
};

const Matrix* PythonFunction::differentiate_inputs(const double* x, const Matrix& U,
                                                   const std::vector<int>* angles) {
  if (noisy_.empty()) return nullptr;
  Vector entries(U.rows());
  int count = 0;
  for (const Input* input : noisy_) {
    if (!input->numbers.at(place_).copy_to(entries.data() + count))
      kalbound::throw_not_finite(text_of(input->name));
    count += static_cast<int>(input->numbers.first().size());
  }
  OfInputs of_inputs(*this, x, count);
  input_jacobian_ =
      of_inputs.differentiate(entries.data(), {U, Polyhedron(count), angles}).matrix();
  return &input_jacobian_;
}

const Rows& PythonFunction::differentiate(const double* x, const Surroundings& around) {
  if (!jacobian_call_.function) return Function::differentiate(x, around);
  return accept_jacobian(invoke(jacobian_call_, x).view, x);
}

KeptFunction::KeptFunction(const std::string& name, int n, py::tuple description)
    : Function(name, n), description_(std::move(description)) {
  if (description_.size() != 4)
    throw std::invalid_argument("a function of the window is incomplete");
}

Array KeptFunction::invoke(int position, const std::string& own_name, const double* x) const {
  const py::dict keywords;
  for (const auto& [key, value] : description_[position + 1].cast<py::dict>())
    keywords[key] = own_copy(value);
  const py::tuple state = py::make_tuple(to_array(x, dimension()));
  PyObject* result =
      call_or_sleep(PyObject_Call, description_[position].ptr(), state.ptr(), keywords.ptr());
  return read_result(result, own_name, "the result of " + own_name);
}

const Vector& KeptFunction::evaluate(const double* x) {
  return accept_value(invoke(0, name(), x).view, x);
}

const Rows& KeptFunction::differentiate(const double* x, const Surroundings& around) {
  if (!has_jacobian()) return Function::differentiate(x, around);
  return accept_jacobian(invoke(2, jacobian_name(name()), x).view, x);
}

}  // namespace kalbound::python
