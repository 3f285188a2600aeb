#include "stamps.hpp"

#include <array>
#include <cstdlib>
#include <limits>

// Only its macros are used, and not the pointer to the module's functions that it declares.
#define _PY_DATETIME_IMPL  // NOLINT(bugprone-reserved-identifier,readability-identifier-naming)
#include <datetime.h>

namespace kalbound::python {
namespace {

// NumPy's PyDatetimeScalarObject.
struct Datetime64 {
  PyObject head;
  std::int64_t count;
  int unit, multiple;
};

bool scale_exactly(std::int64_t count, std::int64_t factor, std::int64_t& product) {
  const std::int64_t most = std::numeric_limits<std::int64_t>::max() / factor;
  if (count > most || count < -most) return false;  // NaT too
  product = count * factor;
  return true;
}

bool has_zone(py::handle moment) { return PyDateTime_DATE_GET_TZINFO(moment.ptr()) != Py_None; }

}  // namespace

void StampReader::configure(const py::tuple& clock) {
  counts_seconds_ = clock[0].cast<bool>();
  epoch_ = clock[1];
  datetime64_ = clock[2];
  timestamp_ = clock[3];
}

bool StampReader::read_date(py::handle value, std::int64_t& nanoseconds) const {
  constexpr int kSeconds = 7;  // in NumPy's units, followed by ms, us and ns
  constexpr std::array<std::int64_t, 4> kFactors{1'000'000'000, 1'000'000, 1000, 1};
  const auto* type = reinterpret_cast<PyObject*>(Py_TYPE(value.ptr()));
  if (type == datetime64_.ptr()) {
    const auto& date = *reinterpret_cast<const Datetime64*>(value.ptr());
    return date.unit >= kSeconds && date.unit < kSeconds + 4 && date.multiple == 1 &&
           scale_exactly(date.count, kFactors[date.unit - kSeconds], nanoseconds);
  }
  if (!epoch_ || epoch_.is_none()) return false;
  const bool is_pandas = type == timestamp_.ptr();
  if ((!is_pandas && Py_TYPE(value.ptr()) != Py_TYPE(epoch_.ptr())) ||
      has_zone(value) != has_zone(epoch_))
    return false;
  static PyObject* const value_name = PyUnicode_InternFromString("value");
  const auto found = py::reinterpret_steal<py::object>(
      is_pandas ? PyObject_GetAttr(value.ptr(), value_name)
                : call_or_sleep(PyNumber_Subtract, value.ptr(), epoch_.ptr()));
  if (found && is_pandas) nanoseconds = PyLong_AsLongLong(found.ptr());
  if (PyErr_Occurred() != nullptr) {
    PyErr_Clear();
    return false;
  }
  if (is_pandas) return true;
  const std::int64_t seconds = std::int64_t{PyDateTime_DELTA_GET_DAYS(found.ptr())} * 86'400 +
                               PyDateTime_DELTA_GET_SECONDS(found.ptr());
  return scale_exactly(seconds * 1'000'000 + PyDateTime_DELTA_GET_MICROSECONDS(found.ptr()), 1000,
                       nanoseconds);
}

}  // namespace kalbound::python
