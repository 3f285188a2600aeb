#include "binding.hpp"

#include <algorithm>
#include <utility>

namespace kalbound::python {
namespace {

// Up to this length, a list of numbers is as likely one vector as a number for each step.
constexpr Index kShortVector = 4;

const char* text_of(py::handle name) {
  const char* text = PyUnicode_AsUTF8(name.ptr());
  if (text == nullptr) throw py::error_already_set();
  return text;
}

int position_of(const Inputs& inputs, py::handle name) {
  for (std::size_t i = 0; i < inputs.size(); ++i) {
    if (is_same_name(inputs[i].name, name)) return static_cast<int>(i);
  }
  return -1;
}

}  // namespace

// Names in source code are interned, and two interned strings are equal only if they are the same.
bool is_same_name(py::handle a, py::handle b) {
  if (a.is(b)) return true;
  if (PyUnicode_CHECK_INTERNED(a.ptr()) != 0 && PyUnicode_CHECK_INTERNED(b.ptr()) != 0)
    return false;
  return PyUnicode_Compare(a.ptr(), b.ptr()) == 0;
}

void Binding::adopt(py::handle callback, std::string name, int n) {
  callback_ = callback;
  name_ = std::move(name);
  n_ = n;
  is_installed_ = false;
  is_traced_ = callback.attr("is_traced").cast<bool>();
  const py::object names = callback.attr("all_names");
  takes_any_ = names.is_none();
  names_.clear();
  texts_.clear();
  required_.clear();
  if (!takes_any_) {
    for (const py::handle own : names) {
      names_.push_back(own);
      texts_.push_back(text_of(own));
    }
  }
  for (const py::handle own : callback.attr("required")) required_.push_back(own);
  feeds_.assign(names_.size(), {});
}

bool Binding::accepts(py::handle name) const {
  const auto is_it = [name](py::handle own) { return is_same_name(own, name); };
  return callback_ && (takes_any_ || std::any_of(names_.begin(), names_.end(), is_it));
}

py::handle Binding::first_missing(const Inputs& inputs) const {
  for (const py::handle name : required_) {
    if (position_of(inputs, name) < 0) return name;
  }
  return {};
}

// An input has no declared shape. One that the function is known to take settles the doubt that a
// constant of the same length as the run would leave.
int Binding::own_axes(const Input& input, const Array& array, const Axes& axes) const {
  const View& view = array.view;
  const char* name = text_of(input.name);
  if (axes.is_plain()) return view.ndim;
  if (array.marks) return array.unmarked().ndim;
  if (std::string(name) == "dt") return 0;
  const py::dict shapes = callback_.attr("shapes");
  int leading = axes.count_leading(view, name);
  bool is_known = axes.is_cut(name);
  if (shapes.contains(input.name)) {
    for (int fewer = is_known ? 1 : 0; fewer <= leading; ++fewer) {
      if (!view.without_leading(fewer).shape_tuple().equal(shapes[input.name])) continue;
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
  shapes[input.name] = view.without_leading(leading).shape_tuple();
  return view.ndim - leading;
}

bool Binding::bind(Inputs& inputs, const Axes& axes, FunctionHolder& function) {
  if (const py::handle missing = first_missing(inputs)) {
    throw py::type_error(name_ + " needs the input " + text_of(missing) + ": pass " +
                         text_of(missing) + "= to this call");
  }
  varies_ = varies_by_track_ = false;
  if (is_traced_) {
    bind_traced(inputs, axes, function);
  } else {
    bind_python(inputs, axes, function);
  }
  return !std::exchange(is_installed_, true);
}

void Binding::bind_traced(Inputs& inputs, const Axes& axes, FunctionHolder& function) {
  for (std::size_t i = 0; i < names_.size(); ++i) {
    Feed& feed = feeds_[i];
    const int position = position_of(inputs, names_[i]);
    is_installed_ &= (position < 0) == (feed.input < 0);
    feed.input = position;
    if (position < 0) continue;
    Input& input = inputs[position];
    if (!input.numbers) {
      Array array = read_argument(input.value, texts_[i]);
      const int own = own_axes(input, array, axes);
      input.numbers.assign(std::move(array), own, axes, texts_[i]);
    }
    is_installed_ &= feed.shape.has_shape_of(input.numbers.first());
    feed.shape = input.numbers.first();
    varies_ |= input.numbers.varies();
    varies_by_track_ |= input.numbers.varies_by_track();
  }
  if (is_installed_) return;

  const py::dict shapes;
  Index count = 0;
  for (std::size_t i = 0; i < names_.size(); ++i) {
    if (feeds_[i].input < 0) continue;
    shapes[names_[i]] = feeds_[i].shape.shape_tuple();
    count += feeds_[i].shape.size();
  }
  const py::tuple found = call_python(callback_.attr("program"), name_, n_, shapes);
  const auto program = found[0].cast<std::shared_ptr<Program>>();
  const py::tuple shape = found[1];
  result_ = {};
  result_.ndim = static_cast<int>(std::min<std::size_t>(shape.size(), kMaxAxes));
  for (Index axis = result_.ndim - 1, stride = 1; axis >= 0; stride *= result_.shape[axis--]) {
    result_.shape[axis] = shape[axis].cast<Index>();
    result_.strides[axis] = stride;
  }
  if (program->states() != n_ || program->inputs() != n_ + count ||
      result_.size() != static_cast<Index>(program->outputs().size())) {
    throw std::invalid_argument("invalid operation list: " + name_ + " does not match its shapes");
  }
  if (n_ > 0 && !result_.unnested().is_vector())
    throw_shape(("the result of " + name_).c_str(), "(k,)", result_);
  scratch_.resize(count);
  function = FunctionHolder(std::make_unique<TracedFunction>(name_, program));
}

void Binding::bind_python(Inputs& inputs, const Axes& axes, FunctionHolder& function) {
  if (axes.tracks >= 0) {
    throw py::type_error("a FilterBank cannot call the Python function " + name_ +
                         ": wrap it in kb.trace");
  }
  if (!is_installed_)
    function = FunctionHolder(std::make_unique<PythonFunction>(name_, n_, callback_));
  for (Input& input : inputs) {
    if (!accepts(input.name)) continue;
    if (!input.boxed) box(input, axes);
    varies_ |= input.is_timed;
  }
}

void Binding::box(Input& input, const Axes& axes) const {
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
  Array array{input.boxed, {}, marks};  // for its shape alone
  if (py::isinstance<py::array>(input.boxed)) {
    const auto whole = py::reinterpret_borrow<py::array>(input.boxed);
    array.view.ndim = static_cast<int>(std::min<Index>(whole.ndim(), kMaxAxes));
    std::copy_n(whole.shape(), array.view.ndim, array.view.shape.begin());
  } else if (!marks) {
    return;
  }
  const int own = own_axes(input, array, axes);
  Series checked;
  checked.assign(std::move(array), own, axes, text_of(input.name));
  input.is_timed = checked.varies();
}

bool Binding::load(const Inputs& inputs, Index track, Index step, Function& function) {
  if (!is_traced_) {
    static_cast<PythonFunction&>(function).set_inputs(inputs, step);
    return true;
  }
  double* values = scratch_.data();
  for (std::size_t i = 0; i < feeds_.size(); ++i) {
    if (feeds_[i].input < 0) continue;
    const View view = inputs[feeds_[i].input].numbers.at(track, step);
    if (!view.copy_to(values)) {
      throw std::invalid_argument(std::string(texts_[i]) +
                                  " must be finite, but it holds NaN or infinity");
    }
    values += view.size();
  }
  double* parameters = static_cast<TracedFunction&>(function).parameters();
  bool has_changed = false;
  for (std::size_t i = 0; i < scratch_.size(); ++i) {
    has_changed |= std::exchange(parameters[i], scratch_[i]) != scratch_[i];
  }
  return has_changed;
}

View Binding::matrix(Function& function, Array& keep) const {
  if (!is_traced_) {
    keep = static_cast<PythonFunction&>(function).call();
    return keep.view;
  }
  View view = result_;
  view.data = function.evaluate(nullptr).data();
  return view;
}

}  // namespace kalbound::python
