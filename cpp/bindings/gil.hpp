// Every call that may have to wait for the GIL goes through here.
//
// Once the interpreter is shutting down, CPython before 3.14 ends a daemon thread that asks for the
// GIL, and glibc does so by unwinding its stack. That aborts at a destructor, and frees Python
// objects without the GIL. Such a thread sleeps until the process ends instead, as from 3.14 on.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <thread>
#include <utility>

namespace kalbound::python {

namespace py = pybind11;

// `function` is of the C API, and so unwinds for no other reason.
template <class Function, class... Arguments>
auto call_or_sleep(Function function, Arguments... arguments) {
  try {
    return function(arguments...);
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours{1});
  }
}

inline py::object owned_or_throw(PyObject* result) {
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

template <class... Arguments>
py::object call_python(const py::object& function, Arguments&&... arguments) {
  const py::tuple packed = py::make_tuple(std::forward<Arguments>(arguments)...);
  return owned_or_throw(call_or_sleep(PyObject_CallObject, function.ptr(), packed.ptr()));
}

class ReleasedGil {
 public:
  ReleasedGil() : thread_(PyEval_SaveThread()) {}
  ReleasedGil(const ReleasedGil&) = delete;
  ReleasedGil& operator=(const ReleasedGil&) = delete;
  ~ReleasedGil() { call_or_sleep(PyEval_RestoreThread, thread_); }

 private:
  PyThreadState* thread_;
};

}  // namespace kalbound::python
