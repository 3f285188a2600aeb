#include "constraint_list.hpp"

#include <algorithm>
#include <string>

namespace kalbound::python {
namespace {

// A constraint's `_block` is (kind, matrix or function, lower, upper, variance), with None for a
// part that is absent, or (kind, map, position, None, None). Its constructor has checked the
// values.
enum class Kind { kBounds, kEquality, kInequality, kRange, kNonlinear, kMap };

py::handle part_of(py::handle block, int position) {
  return PyTuple_GET_ITEM(block.ptr(), position);
}

// A nonlinear constraint has as many rows as its limits say.
Index rows_of(const Argument& argument, const Axes& axes) {
  if (argument.marks) return argument.unmarked().unnested().length();
  const View& view = argument.view;
  if (view.ndim == 0) return 1;
  const bool is_column = view.ndim == 2 && view.shape[1] == 1 && axes.count_leading(view, "") == 0;
  return view.shape[is_column ? 0 : view.ndim - 1];
}

bool is_single(const Argument& argument) {
  const auto test = [](const View& view) { return view.ndim <= 1 && view.length() == 1; };
  return argument.marks ? test(argument.unmarked()) : test(argument.view);
}

void read_block(py::handle block, int n, const Axes& axes, Held& held, Constraint& constraint) {
  const auto kind = static_cast<Kind>(PyLong_AsLong(part_of(block, 0).ptr()));
  if (kind == Kind::kMap) {
    constraint.kind = Constraint::Kind::kMap;
    constraint.map = read_map(part_of(block, 1), part_of(block, 2));
    for (Series* series :
         {&constraint.rows, &constraint.lower, &constraint.upper, &constraint.variance})
      series->clear();
    return;
  }
  const bool is_strict = kind == Kind::kEquality || kind == Kind::kInequality;
  Index rows = kind == Kind::kBounds ? n : 0;
  constraint.kind = kind == Kind::kBounds ? Constraint::Kind::kBounds : Constraint::Kind::kFunction;
  if (is_strict || kind == Kind::kRange) {
    const char* name = kind == Kind::kInequality ? "C" : "A";
    constraint.kind = Constraint::Kind::kRows;
    if (!borrow_directly(part_of(block, 1), 2, constraint.rows))
      constraint.rows = as_series(read_argument(part_of(block, 1), name, held), 2, axes, name);
    const View& first = constraint.rows.first();
    if (first.ndim != 2 || first.shape[1] != n)
      constraint.rows.reshape(as_matrix(first, name, -1, n));
    rows = first.shape[0];
  } else {
    constraint.rows.clear();
  }
  const auto read = [&](Series& series, int position, const char* name, bool broadcasts) {
    if (part_of(block, position).is_none()) return series.clear();
    if (kind != Kind::kNonlinear && borrow_directly(part_of(block, position), 1, series) &&
        series.first().length() == rows)
      return;
    const Argument argument = read_argument(part_of(block, position), name, held);
    if (kind == Kind::kNonlinear)
      rows = std::max<Index>(rows, checked_size(rows_of(argument, axes), name));
    series = as_vectors(argument, broadcasts && is_single(argument) ? 1 : rows, axes, name);
  };
  read(constraint.lower, 2, kind == Kind::kEquality ? "b" : "lower", !is_strict);
  read(constraint.upper, 3, kind == Kind::kInequality ? "d" : "upper", !is_strict);
  read(constraint.variance, 4, "variance", true);
}

}  // namespace

bool is_constraint_list(py::handle value) {
  if (!PyList_CheckExact(value.ptr()) && !PyTuple_CheckExact(value.ptr())) return false;
  PyObject** items = PySequence_Fast_ITEMS(value.ptr());
  return std::all_of(items, items + PySequence_Fast_GET_SIZE(value.ptr()), is_constraint);
}

bool is_constraint(py::handle value) {
  static PyObject* base = nullptr;
  if (base == nullptr) base = hook("Constraint").release().ptr();
  return PyObject_TypeCheck(value.ptr(), reinterpret_cast<PyTypeObject*>(base)) != 0;
}

void read_constraints(py::handle list, int n, const Axes& axes, Held& held,
                      std::vector<Constraint>& constraints, ConstraintCallbacks& callbacks) {
  static PyObject* const block_name = PyUnicode_InternFromString("_block");
  const bool is_alone = !PyList_Check(list.ptr()) && !PyTuple_Check(list.ptr());
  // Its size is read anew each time, and each block is held: user code could empty the list.
  std::size_t count = 0;
  for (; count < (is_alone ? 1 : static_cast<std::size_t>(Py_SIZE(list.ptr()))); ++count) {
    PyObject* item = is_alone ? list.ptr() : PySequence_Fast_GET_ITEM(list.ptr(), count);
    const py::handle block = held.emplace_back(owned_or_throw(PyObject_GetAttr(item, block_name)));
    const auto name = [count] { return "constraints[" + std::to_string(count) + "]"; };
    if (count == constraints.size()) constraints.emplace_back();
    try {
      read_block(block, n, axes, held, constraints[count]);
    } catch (const std::invalid_argument& error) {
      throw std::invalid_argument(name() + ": " + error.what());
    }
    if (constraints[count].kind == Constraint::Kind::kFunction)
      callbacks.push_back({static_cast<int>(count), Callback(part_of(block, 1), name(), n)});
  }
  constraints.resize(count);
}

void bind_constraints(const ConstraintCallbacks& callbacks, const Supply& supply,
                      std::vector<NonlinearConstraint>& functions) {
  functions.resize(callbacks.size());
  for (std::size_t i = 0; i < callbacks.size(); ++i) {
    functions[i].index = callbacks[i].index;
    callbacks[i].callback.bind(supply, functions[i].function);
  }
}

}  // namespace kalbound::python
