// The time stamps that are quick to read. kalbound's Clock reads all others, and checks them.
#pragma once

#include <cmath>

#include "arrays.hpp"
#include "estimators/timeline.hpp"

namespace kalbound::python {

class StampReader {
 public:
  // From what Clock.native() gives.
  void configure(const py::tuple& clock);
  // Returns false if the stamp is not of a kind that this knows to suit the clock.
  EIGEN_ALWAYS_INLINE bool read(py::handle value, Stamp& stamp) const {
    if (!counts_seconds_) return read_date(value, stamp.nanoseconds);
    if (!PyFloat_Check(value.ptr())) return false;
    stamp.seconds = PyFloat_AS_DOUBLE(value.ptr());
    return std::isfinite(stamp.seconds);
  }

 private:
  bool read_date(py::handle value, std::int64_t& nanoseconds) const;

  bool counts_seconds_ = false;
  py::object epoch_;                   // a datetime, with a zone if the clock has one
  py::object datetime64_, timestamp_;  // the types of NumPy and of pandas
};

}  // namespace kalbound::python
