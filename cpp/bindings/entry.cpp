// The extension is built once per instruction set, under the name KALBOUND_MODULE. Python takes a
// module's name from its file, so both can share the definition in module.cpp.
#include <Python.h>

#define KALBOUND_JOIN(a, b) a##b
#define KALBOUND_ENTRY(name) KALBOUND_JOIN(PyInit_, name)

extern "C" PyObject* PyInit_kalbound_core();

// NOLINTNEXTLINE(bugprone-reserved-identifier): CPython's naming rule
PyMODINIT_FUNC KALBOUND_ENTRY(KALBOUND_MODULE)() { return PyInit_kalbound_core(); }
