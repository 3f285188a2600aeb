// step(), predict() and update() as raw METH_FASTCALL methods.
//
// pybind11's dispatch costs more than a small filter's whole step. This file is the only one that
// goes around it.
#include <array>

#include "filter_core.hpp"

namespace kalbound::python {
namespace {

constexpr Index kMaxKeywords = 64;

// Null for an object whose __init__ never ran.
FilterCore* core_of(PyObject* self) {
  auto* instance = reinterpret_cast<py::detail::instance*>(self);
  if (!instance->simple_layout) return py::handle(self).cast<FilterCore*>();
  return instance->simple_holder_constructed
             ? static_cast<FilterCore*>(instance->simple_value_holder[0])
             : nullptr;
}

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

// Returns null if the measurement is missing as a whole.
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

template <Verb TheVerb>
PyObject* call(PyObject* self, PyObject* const* arguments, Py_ssize_t positional, PyObject* names) {
  static PyObject* const z_name = PyUnicode_InternFromString("z");
  try {
    FilterCore* core = core_of(self);
    if (core == nullptr) throw py::type_error("this filter has not been initialised");
    Frame& frame = core->checked_frame();
    if (positional > (TheVerb == Verb::kPredict ? 0 : 1)) {
      throw py::type_error(TheVerb == Verb::kPredict
                               ? "predict() takes keywords only, such as u="
                               : "only z is positional: pass the rest by keyword");
    }
    const Occupancy::Call occupied(core->occupancy);
    py::handle measurement = positional > 0 ? arguments[0] : nullptr;
    std::array<PyObject*, kMaxKeywords> own_names;   // NOLINT(*-member-init): filled below
    std::array<PyObject*, kMaxKeywords> own_values;  // NOLINT(*-member-init)
    Keywords keywords{own_names.data(), own_values.data(), 0};
    const Index given = names != nullptr ? PyTuple_GET_SIZE(names) : 0;
    if (given > kMaxKeywords) throw py::type_error("a call takes at most 64 keywords");
    for (Index i = 0; i < given; ++i) {
      PyObject* name = PyTuple_GET_ITEM(names, i);
      if (TheVerb != Verb::kPredict && !measurement && is_same_name(name, z_name)) {
        measurement = arguments[positional + i];
      } else {
        own_names[keywords.count] = name;
        own_values[keywords.count++] = arguments[positional + i];
      }
    }
    const double* z = read_measurement(measurement, core->z);
    const int size = z != nullptr ? core->z.size() : -1;
    if (keywords.count == 0 && frame.is_ready(size)) {
      core->filter.advance(TheVerb, frame.model(), z);
    } else {
      const FrameCall in_frame(frame);
      frame.begin(keywords, frame.use_for(TheVerb, size));
      core->filter.advance(TheVerb, frame.at(0, 0), z);
    }
    return core->results.make(core->filter.x()).release().ptr();
  } catch (...) {
    translate_exception();
    return nullptr;
  }
}

constexpr const char* kStepDoc = R"(step($self, /, z=None, **keywords)
--

Predict, update with the measurement z, and constrain. Return the new state.

z has shape (m,). None, NaN or a mask marks it, or single entries, as missing.
Keywords hold for this call only: those of predict() and of update().)";

constexpr const char* kPredictDoc = R"(predict($self, /, **keywords)
--

Move the estimate one step on, and return the constrained prediction.

Keywords hold for this call only: u, F, B, Q, constraints, f (nonlinear filters),
and any input that a model function names, such as dt.)";

constexpr const char* kUpdateDoc = R"(update($self, /, z=None, **keywords)
--

Update with the measurement z, constrain, and return the new state.

z has shape (m,). None, NaN or a mask marks it, or single entries, as missing.
Keywords hold for this call only: H, R, angles, constraints, ahead, h (nonlinear
filters), and any input that a model function names. The sensor may have any size.)";

template <Verb TheVerb>
PyMethodDef define(const char* name, const char* doc) {
  // Through void(*)(), as CPython's own headers cast a function with more arguments.
  const auto function = reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(&call<TheVerb>));
  return {name, function, METH_FASTCALL | METH_KEYWORDS, doc};
}

}  // namespace

void bind_verbs(py::handle type) {
  static std::array methods{define<Verb::kStep>("step", kStepDoc),
                            define<Verb::kPredict>("predict", kPredictDoc),
                            define<Verb::kUpdate>("update", kUpdateDoc)};
  for (PyMethodDef& method : methods) {
    PyObject* descriptor = PyDescr_NewMethod(reinterpret_cast<PyTypeObject*>(type.ptr()), &method);
    if (descriptor == nullptr) throw py::error_already_set();
    type.attr(method.ml_name) = py::reinterpret_steal<py::object>(descriptor);
  }
}

}  // namespace kalbound::python
