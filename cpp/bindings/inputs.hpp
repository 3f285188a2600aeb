// The keywords of a call, and its inputs: those that are none of the filter's own, such as dt.
#pragma once

#include <vector>

#include "axes.hpp"

namespace kalbound::python {

// As the vectorcall protocol passes them.
struct Keywords {
  PyObject* const* names = nullptr;
  PyObject* const* values = nullptr;
  Index count = 0;
};

// Names in source code are interned, and two interned strings are equal only if they are the same.
inline bool is_same_name(py::handle a, py::handle b) {
  if (a.is(b)) return true;
  if (PyUnicode_CHECK_INTERNED(a.ptr()) != 0 && PyUnicode_CHECK_INTERNED(b.ptr()) != 0)
    return false;
  return PyUnicode_Compare(a.ptr(), b.ptr()) == 0;
}

template <std::size_t Size>
EIGEN_ALWAYS_INLINE bool is_named(py::handle name, const char (&text)[Size]) {
  return PyUnicode_GET_LENGTH(name.ptr()) == Size - 1 &&
         PyUnicode_CompareWithASCIIString(name.ptr(), text) == 0;
}

inline const char* text_of(py::handle name) {
  const char* text = PyUnicode_AsUTF8(name.ptr());
  if (text == nullptr) throw py::error_already_set();
  return text;
}

struct Input {
  Input(py::handle own_name, py::handle own_value) : name(own_name), value(own_value) {}

  py::handle name, value;
  bool is_taken = false;   // by a function that the call uses
  bool has_noise = false;  // for f
  Series numbers;          // for traced functions

  // For Python functions.
  py::object boxed;  // the value, as an array if it is numeric
  bool is_timed = false;
  bool has_durations = false;
  py::object current;  // what they get at `step`
  Index step = -1;
};
using Inputs = std::vector<Input>;

inline Input* find_input(Inputs& inputs, py::handle name) {
  for (Input& input : inputs) {
    if (is_same_name(input.name, name)) return &input;
  }
  return nullptr;
}

}  // namespace kalbound::python
