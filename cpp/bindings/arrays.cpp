#include "arrays.hpp"

#include <algorithm>
#include <utility>

namespace kalbound::python {
namespace {

// A list or tuple of Python's own floats and small integers as an array, and otherwise null.
py::object from_numbers(py::handle value) {
  if (!PyList_CheckExact(value.ptr()) && !PyTuple_CheckExact(value.ptr())) return {};
  const Py_intptr_t size = PySequence_Fast_GET_SIZE(value.ptr());
  const auto is_number = [](PyObject* item) {
    int overflow = 0;
    if (PyLong_CheckExact(item)) PyLong_AsLongAndOverflow(item, &overflow);
    return PyFloat_CheckExact(item) || (PyLong_CheckExact(item) && overflow == 0);
  };
  PyObject** items = PySequence_Fast_ITEMS(value.ptr());
  if (!std::all_of(items, items + size, is_number)) return {};
  double* data = nullptr;
  py::object array = new_array(1, &size, data);  // which the collector ignores, so no code runs
  std::transform(items, items + size, data, [](PyObject* item) {
    return PyFloat_CheckExact(item) ? PyFloat_AS_DOUBLE(item) : PyLong_AsDouble(item);
  });
  return array;
}

// Whether nobody else can see the array, and its last owner left it as it was made.
bool is_reusable(PyObject* object, int size) {
  using Api = py::detail::npy_api;
  constexpr int kAsMade = Api::NPY_ARRAY_C_CONTIGUOUS_ | Api::NPY_ARRAY_F_CONTIGUOUS_ |
                          Api::NPY_ARRAY_OWNDATA_ | Api::NPY_ARRAY_ALIGNED_ |
                          Api::NPY_ARRAY_WRITEABLE_;
  const auto* array = py::detail::array_proxy(object);
  const Py_ssize_t weak = Py_TYPE(object)->tp_weaklistoffset;
  return Py_REFCNT(object) == 1 && array->flags == kAsMade && array->nd == 1 &&
         array->dimensions[0] == size && array->descr == numpy_types.float64 && weak > 0 &&
         *reinterpret_cast<PyObject**>(reinterpret_cast<char*>(object) + weak) == nullptr;
}

}  // namespace

py::object new_array(int ndim, const Py_intptr_t* shape, double*& data) {
  const NumpyTypes& types = numpy_types;
  Py_INCREF(types.float64);  // stolen by the call
  PyObject* array = types.api->PyArray_NewFromDescr_(types.array, types.float64, ndim, shape,
                                                     nullptr, nullptr, 0, nullptr);
  if (array == nullptr) throw py::error_already_set();
  data = reinterpret_cast<double*>(py::detail::array_proxy(array)->data);
  return py::reinterpret_steal<py::object>(array);
}

void find_numpy_types() {
  py::detail::npy_api& api = py::detail::npy_api::get();
  numpy_types = {&api, api.PyArray_Type_, py::dtype::of<double>().release().ptr()};
}

py::object hook(const char* name) {
  static PyObject* hooks = nullptr;  // not a guarded static: the import may release the GIL
  if (hooks == nullptr)
    hooks = owned_or_throw(call_or_sleep(PyImport_ImportModule, "kalbound._hooks")).release().ptr();
  return py::handle(hooks).attr(name);
}

py::tuple shape_of(const View& view) {
  py::tuple result(view.ndim);
  for (int axis = 0; axis < view.ndim; ++axis) result[axis] = view.shape[axis];
  return result;
}

py::object read_only(py::object array) {
  py::detail::array_proxy(array.ptr())->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
  return array;
}

Array read_array(py::handle value, const char* name, bool may_be_missing) {
  Array array{py::reinterpret_borrow<py::object>(value), {}};
  if (view_directly(value, array.view)) return array;
  array.owner = from_numbers(value);
  if (!array.owner) array.owner = call_python(hook("as_float64"), value, name, may_be_missing);
  if (!view_ndarray(array.owner, array.view)) {
    throw std::invalid_argument(std::string(name) + " has too many dimensions");
  }
  return array;
}

Marks take_marks(py::handle& value) {
  static PyObject* type = nullptr;
  if (type == nullptr) type = hook("Marked").release().ptr();
  if (Py_TYPE(value.ptr()) != reinterpret_cast<PyTypeObject*>(type)) return {};
  const Marks marks{value.attr("marks").cast<int>()};
  value = value.attr("value").ptr();
  return marks;
}

Argument read_argument(py::handle value, const char* name, Held& held) {
  Argument argument;
  if (view_directly(value, argument.view)) return argument;
  argument.marks = take_marks(value);
  Array array = read_array(value, name);
  argument.view = array.view;
  held.push_back(std::move(array.owner));
  return argument;
}

bool is_plain(py::handle value, int depth) {
  PyObject* object = value.ptr();
  if (PyFloat_Check(object) || PyLong_Check(object)) return true;
  if (Py_TYPE(object) == numpy_types.array) {
    const char kind = py::reinterpret_borrow<py::array>(value).dtype().kind();
    return kind == 'f' || kind == 'i' || kind == 'u' || kind == 'b';
  }
  if (depth == kMaxAxes || (!PyList_CheckExact(object) && !PyTuple_CheckExact(object)))
    return false;
  PyObject** items = PySequence_Fast_ITEMS(object);
  return std::all_of(items, items + PySequence_Fast_GET_SIZE(object),
                     [depth](PyObject* item) { return is_plain(item, depth + 1); });
}

py::object to_array(const double* values, int size) {
  const Py_intptr_t shape = size;
  double* data = nullptr;
  py::object array = new_array(1, &shape, data);
  std::copy_n(values, size, data);
  return array;
}

py::object to_array(const Matrix& matrix) {
  const std::array<Py_intptr_t, 2> shape{matrix.rows(), matrix.cols()};
  double* data = nullptr;
  py::object array = new_array(2, shape.data(), data);
  for (int i = 0; i < matrix.rows(); ++i)
    std::copy_n(matrix.row(i), matrix.cols(), data + i * shape[1]);
  return array;
}

py::object ArrayRecycler::make(const Vector& vector) {
  next_ = 1 - next_;
  py::object& array = arrays_[next_];
  if (!array || !is_reusable(array.ptr(), vector.size())) {
    // Not through `array`: freeing the old one may run a weak reference's callback.
    py::object fresh = to_array(vector);
    array = fresh;
    return fresh;
  }
  auto* data = reinterpret_cast<double*>(py::detail::array_proxy(array.ptr())->data);
  std::copy_n(vector.data(), vector.size(), data);
  return array;
}

}  // namespace kalbound::python
