// Showing the garbage collector what a native object owns, which may be methods of its own owner.
#pragma once

#include "filter_core.hpp"

namespace kalbound::python {

// Null while it is being built, or is in a call and so is alive anyway.
template <class Core>
Core* idle_core(PyObject* self) {
  const auto* instance = reinterpret_cast<py::detail::instance*>(self);
  const bool has_layout =
      instance->simple_layout || instance->nonsimple.values_and_holders != nullptr;
  if (!has_layout || !py::detail::is_holder_constructed(self)) return nullptr;
  auto* core = value_of<Core>(self);
  return core->occupancy.is_busy() ? nullptr : core;
}

// A Core has show(visitor), for each reference that it owns, and release().
template <class Core>
void show_to_collector(PyHeapTypeObject* heap_type) {
  PyTypeObject& type = heap_type->ht_type;
  type.tp_flags |= Py_TPFLAGS_HAVE_GC;
  type.tp_traverse = [](PyObject* self, visitproc visit, void* argument) {
    int result = visit(reinterpret_cast<PyObject*>(Py_TYPE(self)), argument);
    if (const Core* core = idle_core<Core>(self)) {
      core->show([&](py::handle owned) {
        if (result == 0 && owned) result = visit(owned.ptr(), argument);
      });
    }
    return result;
  };
  type.tp_clear = [](PyObject* self) {
    if (Core* core = idle_core<Core>(self)) core->release();
    return 0;
  };
}

}  // namespace kalbound::python
