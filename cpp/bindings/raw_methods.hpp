// Methods that go around pybind11, whose dispatch costs more than a small filter's whole step.
#pragma once

#include "filter_core.hpp"

namespace kalbound::python {

inline constexpr Index kMaxKeywords = 64;
inline constexpr int kWithKeywords = METH_FASTCALL | METH_KEYWORDS;

// Returns body(core), which is a py::object, or sets the Python error.
template <class Core, class Body>
PyObject* with_core(PyObject* self, Body&& body) {
  try {
    auto* core = value_of<Core>(self);
    if (core == nullptr) throw py::type_error("this filter has not been initialised");
    return body(*core).release().ptr();
  } catch (...) {
    translate_exception();
    return nullptr;
  }
}

template <class Function>
PyMethodDef define(const char* name, Function* function, int flags, const char* doc = nullptr) {
  // Through void(*)(), as CPython's own headers cast a function with more arguments.
  return {name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function)), flags, doc};
}

// `methods` must be static.
template <class Methods>
void add_methods(py::handle type, Methods& methods) {
  for (PyMethodDef& method : methods) {
    type.attr(method.ml_name) =
        owned_or_throw(PyDescr_NewMethod(reinterpret_cast<PyTypeObject*>(type.ptr()), &method));
  }
}

// One call of a filter, by the quickest way that the cache allows. `size` is -1 without z.
void advance_in_call(const Settings& settings, ModelCache& cache, Filter& filter, Verb verb,
                     const double* z, int size, const Keywords& keywords);
EIGEN_ALWAYS_INLINE void advance(const Settings& settings, ModelCache& cache, Filter& filter,
                                 Verb verb, const double* z, int size, const Keywords& keywords) {
  if (const Model* model = cache.ready(keywords, verb, size))
    return filter.advance(verb, *model, z);
  advance_in_call(settings, cache, filter, verb, z, size, keywords);
}

}  // namespace kalbound::python
