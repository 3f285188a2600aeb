#include "callback.hpp"

#include <algorithm>
#include <utility>

#include "model/traced_function.hpp"
#include "python_function.hpp"

namespace kalbound::python {
namespace {

// Up to this length, a list of numbers is as likely one vector as a number for each step.
constexpr Index kShortVector = 4;

}  // namespace

Callback::Callback(py::handle object, std::string name, int n)
    : object_(object),
      name_(std::move(name)),
      n_(object.attr("takes_state").cast<bool>() ? n : 0),
      is_traced_(object.attr("is_traced").cast<bool>()),
      takes_any_(object.attr("all_names").is_none()),
      gives_matrix_(object.attr("gives_matrix").cast<bool>()) {
  for (const py::handle own : takes_any_ ? py::tuple() : py::tuple(object.attr("all_names"))) {
    names_.push_back(own);
    texts_.push_back(text_of(own));
  }
  for (const py::handle own : object.attr("required")) required_.push_back(own);
  for (const py::handle entry : object.attr("angles")) angles_.push_back(entry.cast<int>());
}

int Callback::position_of(py::handle name) const {
  const auto is_it = [name](py::handle own) { return is_same_name(own, name); };
  const auto found = std::find_if(names_.begin(), names_.end(), is_it);
  return found == names_.end() ? -1 : static_cast<int>(found - names_.begin());
}

py::handle Callback::first_missing(Inputs& inputs) const {
  for (const py::handle name : required_) {
    if (find_input(inputs, name) == nullptr) return name;
  }
  return {};
}

void Callback::require_inputs(Inputs& inputs) const {
  if (const py::handle missing = first_missing(inputs)) {
    throw py::type_error(name_ + " needs the input " + text_of(missing) + ": pass " +
                         text_of(missing) + "= to this call" +
                         (text_of(missing) == std::string("x")
                              ? ". The state goes only to the first parameter of f, h, Q or R"
                              : ""));
  }
}

// An input has no declared shape. One that the function is known to take settles the doubt that a
// constant of the same length as the run would leave.
int Callback::own_axes(const Input& input, const Argument& argument, const Axes& axes) const {
  const View& view = argument.view;
  const char* name = text_of(input.name);
  if (argument.marks) return argument.unmarked().ndim;
  if (std::string(name) == "dt") return 0;
  const py::dict shapes = object_.attr("shapes");
  int leading = axes.count_leading(view, name);
  bool is_known = axes.is_cut(name);
  if (shapes.contains(input.name)) {
    for (int fewer = is_known ? 1 : 0; fewer <= leading; ++fewer) {
      if (!shape_of(view.without_leading(fewer)).equal(shapes[input.name])) continue;
      leading = fewer;
      is_known = true;
    }
  }
  const Index length = view.length();
  const bool is_like_a_vector =
      view.ndim == 1 && length > 1 && (length <= kShortVector || length == n_);
  // With as many tracks as steps it is refused instead.
  if (leading == 1 && !is_known && is_like_a_vector && axes.tracks != axes.steps)
    axes.warn_of_doubt(name, view, false);
  shapes[input.name] = shape_of(view.without_leading(leading));
  return view.ndim - leading;
}

EIGEN_DONT_INLINE void Callback::read_numbers(Input& input, const char* name,
                                              const Supply& supply) const {
  const Argument argument = read_argument(input.value, name, supply.held);
  const int own = supply.axes.is_plain() ? kMaxAxes : own_axes(input, argument, supply.axes);
  input.numbers = as_series(argument, own, supply.axes, name);
}

// Of the function's input at this position. Null if the call does not give it.
EIGEN_ALWAYS_INLINE const Series* Callback::numbers(std::size_t position,
                                                    const Supply& supply) const {
  Input* input = find_input(supply.inputs, names_[position]);
  if (input == nullptr) return nullptr;
  if (!input->numbers &&
      !(supply.axes.is_plain() && borrow_directly(input->value, kMaxAxes, input->numbers)))
    read_numbers(*input, texts_[position], supply);
  input->is_taken = true;
  return &input->numbers;
}

bool Callback::bind(const Supply& supply, FunctionHolder& function) const {
  if (!is_traced_) return bind_python(supply, function);
  const auto values_of = [&](std::size_t position) { return numbers(position, supply); };
  if (function && static_cast<TracedFunction&>(*function).feed(values_of)) return false;
  trace(supply, function, false);
  return true;
}

bool Callback::bind(const Supply& supply, FunctionHolder& function,
                    const std::vector<Input*>& noisy) const {
  if (!is_traced_) {
    const bool is_new = bind_python(supply, function);
    static_cast<PythonFunction&>(*function).set_noisy(noisy);
    return is_new;
  }
  const auto values_of = [&](std::size_t position) { return numbers(position, supply); };
  auto* traced = static_cast<TracedFunction*>(function.get());
  bool is_same = traced != nullptr && traced->feed(values_of);
  for (std::size_t i = 0; is_same && i < names_.size(); ++i) {
    const Input* input = find_input(supply.inputs, names_[i]);
    is_same = traced->inputs()[i].has_noise == (input != nullptr && input->has_noise);
  }
  if (!is_same) trace(supply, function, true);
  return !is_same;
}

Index Callback::size_of(Input& input, const Supply& supply) const {
  if (!input.numbers) read_numbers(input, text_of(input.name), supply);
  return input.numbers.first().size();
}

EIGEN_DONT_INLINE void Callback::trace(const Supply& supply, FunctionHolder& function,
                                       bool with_noise) const {
  require_inputs(supply.inputs);
  const py::dict shapes;
  py::list noisy;
  std::vector<TracedFunction::Input> inputs;
  for (std::size_t i = 0; i < names_.size(); ++i) {
    const Series* values = numbers(i, supply);
    const bool has_noise =
        with_noise && values != nullptr && find_input(supply.inputs, names_[i])->has_noise;
    inputs.push_back({texts_[i], values != nullptr ? values->first() : View{}, values, has_noise});
    if (has_noise) noisy.append(names_[i]);
    if (values != nullptr) shapes[names_[i]] = shape_of(values->first());
  }
  const py::tuple found = call_python(object_.attr("program"), name_, n_, shapes, py::tuple(noisy));
  const py::tuple shape = found[1];
  View result;
  result.ndim = static_cast<int>(std::min<std::size_t>(shape.size(), kMaxAxes));
  for (int axis = 0; axis < result.ndim; ++axis) result.shape[axis] = shape[axis].cast<Index>();
  if (!gives_matrix_ && !result.unnested().is_vector())
    throw_shape(("the result of " + name_).c_str(), "(k,)", result);
  function = FunctionHolder(std::make_unique<TracedFunction>(
      name_, found[0].cast<std::shared_ptr<Program>>(), result, std::move(inputs)));
}

EIGEN_DONT_INLINE bool Callback::bind_python(const Supply& supply, FunctionHolder& function) const {
  require_inputs(supply.inputs);
  if (supply.axes.tracks >= 0) {
    throw py::type_error("a FilterBank cannot call the Python function " + name_ +
                         ": wrap it in kb.trace");
  }
  const bool is_new = !function;
  if (is_new) function = FunctionHolder(std::make_unique<PythonFunction>(name_, n_, object_));
  // A matrix is asked for at every step, as step() would: it may read the filter, or a clock.
  Extent extent;
  if (!takes_state() && supply.axes.steps >= 0) extent.steps = supply.axes.steps;
  for (Input& input : supply.inputs) {
    if (!accepts(input.name)) continue;
    if (!input.boxed) box(input, supply.axes);
    if (input.is_timed) extent.steps = supply.axes.steps;
    input.is_taken = true;
  }
  static_cast<PythonFunction&>(*function).feed(supply.inputs, extent);
  return is_new;
}

void Callback::box(Input& input, const Axes& axes) const {
  py::handle value = input.value;
  if (PyFloat_Check(value.ptr()) || PyLong_Check(value.ptr())) {
    input.boxed = py::reinterpret_borrow<py::object>(value);
    return;
  }
  const Marks marks = take_marks(value);
  const py::tuple converted = call_python(hook("as_input"), value, input.name, marks.leading() > 0);
  input.boxed = converted[0];
  input.has_durations = converted[1].ptr() == Py_True;
  if (axes.is_plain() && !marks) return;
  Argument argument{{}, marks};  // for its shape alone
  if (py::isinstance<py::array>(input.boxed)) {
    const auto whole = py::reinterpret_borrow<py::array>(input.boxed);
    argument.view.ndim = static_cast<int>(std::min<Index>(whole.ndim(), kMaxAxes));
    std::copy_n(whole.shape(), argument.view.ndim, argument.view.shape.begin());
  } else if (!marks) {
    return;
  }
  const int own = own_axes(input, argument, axes);
  input.is_timed = as_series(argument, own, axes, text_of(input.name)).extent().varies();
}

}  // namespace kalbound::python
