#include "arrays.hpp"

#include <algorithm>
#include <cmath>

namespace kalbound::python {
namespace {

// pybind11's checks go through NumPy's API, and would cost as much as a small filter's step.
struct NumpyTypes {
  py::detail::npy_api& api = py::detail::npy_api::get();
  PyObject* float64 = py::dtype::of<double>().release().ptr();
};

const NumpyTypes& numpy() {
  static const NumpyTypes types;
  return types;
}

bool view_ndarray(py::handle value, View& view) {
  const auto* array = py::detail::array_proxy(value.ptr());
  if (array->nd > kMaxAxes) return false;
  view.data = reinterpret_cast<const double*>(array->data);
  view.ndim = array->nd;
  for (int axis = 0; axis < array->nd; ++axis) {
    view.shape[axis] = array->dimensions[axis];
    view.strides[axis] = array->strides[axis] / static_cast<Index>(sizeof(double));
  }
  return true;
}

py::object new_array(int ndim, const Py_intptr_t* shape, double*& data) {
  const NumpyTypes& types = numpy();
  Py_INCREF(types.float64);  // stolen by the call
  PyObject* array = types.api.PyArray_NewFromDescr_(types.api.PyArray_Type_, types.float64, ndim,
                                                    shape, nullptr, nullptr, 0, nullptr);
  if (array == nullptr) throw py::error_already_set();
  data = reinterpret_cast<double*>(py::detail::array_proxy(array)->data);
  return py::reinterpret_steal<py::object>(array);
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
         array->dimensions[0] == size && array->descr == numpy().float64 && weak > 0 &&
         *reinterpret_cast<PyObject**>(reinterpret_cast<char*>(object) + weak) == nullptr;
}

// Returns zero, or NaN if an entry is not finite. Two at a time, which every processor can.
EIGEN_ALWAYS_INLINE double copy_row(const double* from, Index step, Index count, double* to) {
  Eigen::Array2d poison = Eigen::Array2d::Zero();
  Index j = 0;
  for (; step == 1 && j + 2 <= count; j += 2) {
    const Eigen::Array2d pair = Eigen::Array2d::Map(from + j);
    Eigen::Array2d::Map(to + j) = pair;
    poison += pair * 0;
  }
  double total = poison.sum();
  for (; j < count; ++j) total += 0 * (to[j] = from[j * step]);
  return total;
}

bool has_entries(const View& vector, const double* entries) {
  for (Index i = 0; i < vector.length(); ++i) {
    if (vector.entry(i) != entries[i]) return false;
  }
  return true;
}

[[noreturn]] void throw_not_finite(const char* name) {
  throw std::invalid_argument(std::string(name) + " must be finite, but it holds NaN or infinity");
}

std::string size_text(int size, const char* free) { return size < 0 ? free : std::to_string(size); }

}  // namespace

py::object hook(const char* name) {
  static PyObject* hooks = nullptr;  // not a guarded static: the import may release the GIL
  if (hooks == nullptr)
    hooks = owned_or_throw(call_or_sleep(PyImport_ImportModule, "kalbound._hooks")).release().ptr();
  return py::handle(hooks).attr(name);
}

Index View::size() const {
  Index total = 1;
  for (int axis = 0; axis < ndim; ++axis) total *= shape[axis];
  return total;
}

bool View::has_shape_of(const View& other) const {
  bool is_same = ndim == other.ndim;
  for (int axis = 0; axis < ndim; ++axis) is_same &= shape[axis] == other.shape[axis];
  return is_same;
}

View View::without_leading(int axes) const {
  View inner;
  inner.data = data;
  inner.ndim = ndim - axes;
  for (int axis = 0; axis < inner.ndim; ++axis) {
    inner.shape[axis] = shape[axis + axes];
    inner.strides[axis] = strides[axis + axes];
  }
  return inner;
}

bool View::copy_to(double* out) const {
  if (ndim <= 1) return copy_row(data, strides[0], length(), out) == 0;
  bool is_finite = true;
  View inner = without_leading(1);
  for (Index i = 0; i < shape[0]; ++i, inner.data += strides[0]) {
    is_finite &= inner.copy_to(out + i * inner.size());
  }
  return is_finite;
}

std::string View::describe() const {
  std::string text = "(";
  for (int axis = 0; axis < ndim; ++axis)
    text += (axis > 0 ? ", " : "") + std::to_string(shape[axis]);
  return text + (ndim == 1 ? ",)" : ")");
}

py::tuple View::shape_tuple() const {
  py::tuple result(ndim);
  for (int axis = 0; axis < ndim; ++axis) result[axis] = shape[axis];
  return result;
}

bool view_directly(py::handle value, View& view) {
  const NumpyTypes& types = numpy();
  if (Py_TYPE(value.ptr()) == types.api.PyArray_Type_) {
    const auto* array = py::detail::array_proxy(value.ptr());
    return array->descr == types.float64 &&
           (array->flags & py::detail::npy_api::NPY_ARRAY_ALIGNED_) != 0 &&
           view_ndarray(value, view);
  }
  if (!PyFloat_Check(value.ptr())) return false;
  view.data = &reinterpret_cast<PyFloatObject*>(value.ptr())->ob_fval;
  view.ndim = 0;
  return true;
}

Array read_array(py::handle value, const char* name, bool may_be_missing) {
  Array array{py::reinterpret_borrow<py::object>(value), {}};
  if (view_directly(value, array.view)) return array;
  array.owner = call_python(hook("as_float64"), value, name, may_be_missing);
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

Array read_argument(py::handle value, const char* name) {
  Array array{py::reinterpret_borrow<py::object>(value), {}};
  if (view_directly(value, array.view)) return array;
  const Marks marks = take_marks(value);
  array = read_array(value, name);
  array.marks = marks;
  return array;
}

bool is_plain(py::handle value, int depth) {
  PyObject* object = value.ptr();
  if (PyFloat_Check(object) || PyLong_Check(object)) return true;
  if (Py_TYPE(object) == numpy().api.PyArray_Type_) {
    const char kind = py::reinterpret_borrow<py::array>(value).dtype().kind();
    return kind == 'f' || kind == 'i' || kind == 'u' || kind == 'b';
  }
  if (depth == kMaxAxes || (!PyList_CheckExact(object) && !PyTuple_CheckExact(object)))
    return false;
  PyObject** items = PySequence_Fast_ITEMS(object);
  return std::all_of(items, items + PySequence_Fast_GET_SIZE(object),
                     [depth](PyObject* item) { return is_plain(item, depth + 1); });
}

bool holds(const View& view, const Vector& vector) {
  return view.is_vector() && view.length() == vector.size() && has_entries(view, vector.data());
}

bool holds(const View& view, const Matrix& matrix) {
  if (view.ndim != 2 || view.shape[0] != matrix.rows() || view.shape[1] != matrix.cols())
    return false;
  View row = view.without_leading(1);
  for (int i = 0; i < matrix.rows(); ++i, row.data += view.strides[0]) {
    if (!has_entries(row, matrix.row(i))) return false;
  }
  return true;
}

void throw_shape(const char* name, const std::string& due, const View& view) {
  throw std::invalid_argument(std::string(name) + " must have shape " + due + ", got " +
                              view.describe());
}

int checked_size(Index size, const char* name) {
  if (size > kMaxSize) {
    throw std::invalid_argument(std::string(name) + " has " + std::to_string(size) +
                                " entries, and the limit is " + std::to_string(kMaxSize));
  }
  return static_cast<int>(size);
}

void read_vector(const View& view, const char* name, int size, Vector& out) {
  if (view.ndim == 2 && view.shape[0] == 1 && (size < 0 || view.shape[1] == size))
    return read_vector(view.unnested(), name, size, out);
  if (!view.is_vector() || (size >= 0 && view.length() != size)) {
    throw_shape(name, "(" + size_text(size, "n") + ",)", view);
  }
  out.resize(checked_size(view.length(), name));
  if (!view.copy_to(out.data())) throw_not_finite(name);
}

View as_matrix(const View& view, const char* name, int rows, int cols) {
  View matrix = view;
  if (view.ndim < 2) {
    const int along = cols < 0 && rows != 1 ? 0 : 1;
    matrix.ndim = 2;
    matrix.shape[along] = view.length();
    matrix.strides[along] = view.strides[0];
    matrix.shape[1 - along] = 1;
  }
  if (matrix.ndim != 2 || (rows >= 0 && matrix.shape[0] != rows) ||
      (cols >= 0 && matrix.shape[1] != cols)) {
    throw_shape(name, "(" + size_text(rows, "m") + ", " + size_text(cols, "k") + ")", view);
  }
  return matrix;
}

void read_matrix(const View& view, const char* name, int rows, int cols, Matrix& out) {
  const View matrix = as_matrix(view, name, rows, cols);
  out.resize(checked_size(matrix.shape[0], name), checked_size(matrix.shape[1], name));
  const Index step = matrix.strides[1];
  double poison = 0;  // NaN if any entry is not finite
  for (int i = 0, width = out.cols(); i < out.rows(); ++i) {
    poison += copy_row(matrix.data + i * matrix.strides[0], step, width, out.row(i));
  }
  if (poison != 0) throw_not_finite(name);
}

void read_covariance(const View& view, const char* name, int size, Covariance& out) {
  if (view.ndim == 0 || (view.is_vector() && view.length() == size)) {
    out.edit().reset(size, size);
    for (int i = 0; i < size; ++i) out.edit()(i, i) = view.entry(i);
  } else if (view.ndim == 2 && view.shape[0] == size && view.shape[1] == size) {
    read_matrix(view, name, size, size, out.edit());
  } else {
    const std::string text = std::to_string(size);
    throw_shape(name, "(" + text + ", " + text + "), (" + text + ",) or ()", view);
  }
  out.accept(name);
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
