// The native base of Python's filter classes.
#pragma once

#include <memory>

#include "frame.hpp"
#include "kalbound/filter.hpp"

namespace kalbound::python {

// Whether an object is inside a call. Read and written with the GIL held.
class Occupancy {
 public:
  // Refuses a second call: from another thread, or from a callback of the first.
  class Call {
   public:
    explicit Call(Occupancy& occupancy) : occupancy_(occupancy) {
      if (occupancy.is_busy_) throw_busy();
      occupancy.is_busy_ = true;
    }
    Call(const Call&) = delete;
    Call& operator=(const Call&) = delete;
    ~Call() { occupancy_.is_busy_ = occupancy_.is_unlocked_ = false; }
    // The call will release the GIL, so that even reading would race.
    void exclude_readers() { occupancy_.is_unlocked_ = true; }

   private:
    Occupancy& occupancy_;
  };

  void check_readable() const {
    if (is_unlocked_) throw_busy();
  }

 private:
  [[noreturn]] static void throw_busy();

  bool is_busy_ = false;
  bool is_unlocked_ = false;
};

struct FilterCore {
  FilterCore(int n, const py::dict& options);

  // Throws unless configure() has run.
  Frame& checked_frame() const;

  Filter filter;
  bool is_nonlinear;
  std::unique_ptr<Frame> frame;
  Occupancy occupancy;
  Vector z;
  ArrayRecycler results;
};

Method read_method(py::handle method, int n, const char* name);
py::dict describe(const Solution& solution);
Outputs read_outputs(const py::dict& arrays, Index count, int n);
// An array of (steps, m), or with `tracks` (tracks, steps, m). A size of zero: all missing.
Measurements read_measurements(const Array& array, Index tracks, Index steps);

// Sets the Python error for the exception in flight.
void translate_exception();

void bind_filter(py::module_& module);
void bind_verbs(py::handle type);
void bind_runs(py::class_<FilterCore>& type);
void bind_bank(py::module_& module);
void bind_solvers(py::module_& module);
void bind_program(py::module_& module);

}  // namespace kalbound::python
