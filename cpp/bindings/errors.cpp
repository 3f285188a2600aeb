// From the core's exceptions to Python's.
#include "filter_core.hpp"

namespace kalbound::python {

void translate_exception() {
  try {
    try {
      throw;
    } catch (const InfeasibleError& error) {
      py::list rows;
      for (const Label& label : error.rows())
        rows.append(py::make_tuple(label.constraint, label.row));
      const py::object type = hook("InfeasibleError");
      PyErr_SetObject(type.ptr(), call_python(type, error.what(), py::tuple(rows)).ptr());
    } catch (const NumericalError& error) {
      PyErr_SetString(hook("NumericalError").ptr(), error.what());
    }
  } catch (py::error_already_set& error) {
    error.restore();
  } catch (const py::builtin_exception& error) {
    error.set_error();
  } catch (const std::invalid_argument& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  }
}

}  // namespace kalbound::python
