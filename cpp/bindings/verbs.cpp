// A filter's step(), predict(), update(), x, P and report.
#include "verbs.hpp"

#include <array>

namespace kalbound::python {
namespace {

PyObject* last_base = nullptr;  // of FilterCore, before `object`

bool read_floats(py::handle value, Vector& z) {
  if (!PyList_CheckExact(value.ptr()) && !PyTuple_CheckExact(value.ptr())) return false;
  z.resize(checked_size(PySequence_Fast_GET_SIZE(value.ptr()), "z"));
  for (int i = 0; i < z.size(); ++i) {
    PyObject* item = PySequence_Fast_GET_ITEM(value.ptr(), i);
    if (!PyFloat_Check(item)) return false;
    z[i] = PyFloat_AS_DOUBLE(item);
  }
  return true;
}

EIGEN_ALWAYS_INLINE void advance_filter(FilterCore& core, Verb verb, py::handle measurement,
                                        const Keywords& keywords) {
  StoredModel& stored = core.stored();
  const double* z = read_measurement(measurement, core.z);
  advance(stored.settings, stored.cache, core.filter, verb, z, z != nullptr ? core.z.size() : -1,
          keywords);
}

template <auto Get>
PyObject* get_estimate(PyObject* self, PyObject* /*unused*/) {
  return with_core<FilterCore>(self, [](FilterCore& core) {
    core.occupancy.check_readable();
    return read_only(to_array((core.filter.*Get)()));
  });
}

template <auto Assign>
PyObject* set_estimate(PyObject* self, PyObject* value) {
  return with_core<FilterCore>(self, [value](FilterCore& core) {
    Assign(core, value);
    return py::none();
  });
}

PyObject* get_report(PyObject* self, PyObject* /*unused*/) {
  return with_core<FilterCore>(self, [self](FilterCore& core) {
    core.occupancy.check_readable();
    if (core.filter.snapshot().is_restored)
      return call_python(py::handle(self).attr("_restored_report"));
    return make_report(core.records, [&core](Record& record) {
      core.occupancy.check_readable();
      record.take(core.filter);
    });
  });
}

// __setattr__. x and P go straight to their properties, unless a later base class may want a say.
PyObject* set_attribute(PyObject* self, PyObject* const* arguments, Py_ssize_t count) {
  static PyObject* const x_name = PyUnicode_InternFromString("x");
  static PyObject* const P_name = PyUnicode_InternFromString("P");
  static PyObject* const other_name = PyUnicode_InternFromString("_set_other_attribute");
  if (count != 2) return PyErr_Format(PyExc_TypeError, "expected 2 arguments, got %zd", count);
  PyObject* bases = Py_TYPE(self)->tp_mro;
  if ((arguments[0] == x_name || arguments[0] == P_name) &&
      PyTuple_GET_ITEM(bases, PyTuple_GET_SIZE(bases) - 2) == last_base) {
    return PyObject_GenericSetAttr(self, arguments[0], arguments[1]) < 0 ? nullptr
                                                                         : Py_NewRef(Py_None);
  }
  return PyObject_CallMethodObjArgs(self, other_name, arguments[0], arguments[1], nullptr);
}

}  // namespace

const double* read_measurement(py::handle value, Vector& z) {
  if (!value || value.is_none()) return nullptr;
  Array array;
  if (view_directly(value, array.view) || !read_floats(value, z)) {
    if (array.view.data == nullptr) array = read_array(value, "z", true);
    if (!array.view.is_vector()) array.view = array.view.unnested();
    if (!array.view.is_vector()) throw_shape("z", "(m,)", array.view);
    z.resize(checked_size(array.view.length(), "z"));
    for (int i = 0; i < z.size(); ++i) z[i] = array.view.data[i * array.view.strides[0]];
  }
  static const double nothing = 0;  // an empty Vector has no address
  if (z.size() == 0) return &nothing;
  return z.size() == 1 && std::isnan(z[0]) ? nullptr : z.data();
}

EIGEN_DONT_INLINE void advance_in_call(const Settings& settings, ModelCache& cache, Filter& filter,
                                       Verb verb, const double* z, int size,
                                       const Keywords& keywords) {
  const Use use = Use::of(verb, size);
  Call call(settings, cache, keywords, use);
  filter.advance(verb, call.only_model(), z);
  if (cache.routine.is_recurring(keywords, verb, size)) call.teach(keywords, verb);
}

void bind_verbs(py::handle type) {
  static std::array methods{define("_get_x", &get_estimate<&Filter::x>, METH_NOARGS),
                            define("_get_P", &get_estimate<&Filter::P>, METH_NOARGS),
                            define("_set_x", &set_estimate<assign_x>, METH_O),
                            define("_set_P", &set_estimate<assign_P>, METH_O),
                            define("_get_report", &get_report, METH_NOARGS),
                            define("_set_attribute", &set_attribute, METH_FASTCALL)};
  last_base = reinterpret_cast<PyObject*>(reinterpret_cast<PyTypeObject*>(type.ptr())->tp_base);
  add_verbs<FilterCore, &advance_filter>(type);
  add_methods(type, methods);
}

}  // namespace kalbound::python
