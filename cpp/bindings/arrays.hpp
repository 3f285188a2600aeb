// Between Python's values and the core's: reading arrays without copying, and making new ones.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <string>
#include <vector>

#include "gil.hpp"
#include "kalbound/detail/view.hpp"

namespace kalbound::python {

// A function of kalbound._hooks, which takes over wherever speed does not matter.
py::object hook(const char* name);

// What kb.fixed, kb.per_step and their kin say of a value: the bits of _input/marks.py.
struct Marks {
  int bits = 0;

  explicit operator bool() const { return bits != 0; }
  bool per_step() const { return (bits & 2) != 0; }
  bool per_track() const { return (bits & 4) != 0; }
  bool per_detection() const { return (bits & 8) != 0; }  // they stand for the steps
  int leading() const { return static_cast<int>(per_step()) + static_cast<int>(per_track()); }
};

struct Array {
  py::object owner;
  View view;
};

// The objects that a call's views look into.
using Held = std::vector<py::object>;

// A value that may have leading axes.
struct Argument {
  View view;
  Marks marks{};

  // Without the axes that its marks name.
  View unmarked() const { return view.without_leading(std::min(marks.leading(), view.ndim)); }
};

// pybind11's checks go through NumPy's API, and would cost as much as a small filter's step.
struct NumpyTypes {
  py::detail::npy_api* api;
  PyTypeObject* array;
  PyObject* float64;
};
inline NumpyTypes numpy_types{};
// Call on import.
void find_numpy_types();

// Of an aligned array of float64.
EIGEN_ALWAYS_INLINE bool view_ndarray(py::handle value, View& view) {
  const auto* array = py::detail::array_proxy(value.ptr());
  const int ndim = array->nd;
  if (ndim > kMaxAxes) return false;
  view.data = reinterpret_cast<const double*>(array->data);
  view.ndim = ndim;
  for (int axis = 0; axis < ndim; ++axis) {
    view.shape[axis] = array->dimensions[axis];
    view.strides[axis] = array->strides[axis] / static_cast<Index>(sizeof(double));
  }
  return true;
}

// True for what needs no conversion: a float, or an aligned ndarray of native float64.
EIGEN_ALWAYS_INLINE bool view_directly(py::handle value, View& view) {
  if (Py_TYPE(value.ptr()) == numpy_types.array) {
    const auto* array = py::detail::array_proxy(value.ptr());
    return array->descr == numpy_types.float64 &&
           (array->flags & py::detail::npy_api::NPY_ARRAY_ALIGNED_) != 0 &&
           view_ndarray(value, view);
  }
  if (!PyFloat_Check(value.ptr())) return false;
  view.data = &reinterpret_cast<PyFloatObject*>(value.ptr())->ob_fval;
  view.ndim = 0;
  return true;
}
// Anything else goes through NumPy. `may_be_missing` turns None and masks into NaN.
Array read_array(py::handle value, const char* name, bool may_be_missing = false);
// Replaces a marked value with the one inside it.
Marks take_marks(py::handle& value);
// The caller keeps `value` alive, and `held` whatever is made from it.
Argument read_argument(py::handle value, const char* name, Held& held);
// Whether it is numbers and numeric ndarrays in lists and tuples, of which NumPy loses nothing.
bool is_plain(py::handle value, int depth = 0);

py::tuple shape_of(const View& view);
py::object read_only(py::object array);
// Of float64, whose entries the caller then writes.
py::object new_array(int ndim, const Py_intptr_t* shape, double*& data);
py::object to_array(const double* values, int size);
inline py::object to_array(const Vector& vector) { return to_array(vector.data(), vector.size()); }
py::object to_array(const Matrix& matrix);
// Not by pybind11's constructor, in which NumPy gives up the GIL to copy.
template <class T>
py::array_t<T, py::array::c_style> copied(const std::vector<Index>& shape, const T* values) {
  py::array_t<T, py::array::c_style> array(shape);
  std::copy_n(values, array.size(), array.mutable_data());
  return array;
}

// Making and freeing a small array costs as much as a small filter's step. This hands out again an
// array that the caller has let go of, as CPython's zip() does with its tuples.
class ArrayRecycler {
 public:
  py::object make(const Vector& vector);

 private:
  // Two, because in `x = kf.step(z)` the last result lives until the new one is there.
  std::array<py::object, 2> arrays_;
  int next_ = 0;
};

// The data of an output array that the Python side allocated, or null for None.
template <class T>
T* output_data(py::handle value, Index size) {
  if (value.is_none()) return nullptr;
  if (!py::isinstance<py::array_t<T, py::array::c_style>>(value) ||
      py::reinterpret_borrow<py::array>(value).size() != size) {
    throw std::invalid_argument("an output array has the wrong type or size");
  }
  return static_cast<T*>(py::reinterpret_borrow<py::array>(value).mutable_data());
}

}  // namespace kalbound::python
