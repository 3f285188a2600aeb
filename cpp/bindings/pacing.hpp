// Long loops that let other threads run and still answer Ctrl-C.
#pragma once

#include <algorithm>
#include <chrono>
#include <optional>

#include "arrays.hpp"

namespace kalbound::python {

using Clock = std::chrono::steady_clock;
inline constexpr std::chrono::milliseconds kPoll{50};
// Short, because a stretch of gaps or of idle constraints says little about the steps after it.
inline constexpr std::chrono::milliseconds kSlice{1};

// Holds the GIL, if it may be released at all, only for a moment in each kPoll.
class Pacer {
 public:
  explicit Pacer(bool releases_gil) : releases_gil_(releases_gil) { resume(); }

  // Call it every millisecond or so. `report` runs with the GIL.
  template <class Report>
  EIGEN_DONT_INLINE void poll(Report&& report) {
    if (Clock::now() - resumed_ < kPoll) return;
    released_.reset();
    if (call_or_sleep(PyErr_CheckSignals) != 0) throw py::error_already_set();
    report();
    resume();
  }

 private:
  void resume() {
    if (releases_gil_) released_.emplace();
    resumed_ = Clock::now();
  }

  bool releases_gil_;
  std::optional<ReleasedGil> released_;
  Clock::time_point resumed_;
};

// Calls body(done, end), which must advance `done` to `end` or beyond, until `done` is `total`.
// About twenty times a second, and at the end even after an error, `progress` (unless None) is
// given `done`. `slice` is how long one call of `body` should take.
template <class Body>
void run_paced(Index total, bool releases_gil, py::handle progress, std::chrono::microseconds slice,
               Body&& body) {
  Index done = 0;
  Index batch = 1;
  const auto report = [&] {
    if (!progress.is_none()) call_python(py::reinterpret_borrow<py::object>(progress), done);
  };
  try {
    Pacer pacer(releases_gil);
    while (done < total) {
      const auto start = Clock::now();
      body(done, std::min(total, done + batch));
      const auto spent = Clock::now() - start;
      if (spent < slice / 2) batch = std::min(4 * batch, total);
      if (spent > 2 * slice) batch = std::max<Index>(batch / 2, 1);
      if (done < total) pacer.poll(report);
    }
  } catch (...) {
    report();
    throw;
  }
  report();
}

}  // namespace kalbound::python
