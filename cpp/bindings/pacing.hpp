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

// For work that is no single loop, and calls poll() every millisecond or so.
class Pacer {
 public:
  explicit Pacer(bool releases_gil) : releases_gil_(releases_gil) { resume(); }

  void poll() {
    if (Clock::now() - resumed_ < kPoll) return;
    released_.reset();
    if (call_or_sleep(PyErr_CheckSignals) != 0) throw py::error_already_set();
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
    while (done < total) {
      {
        std::optional<ReleasedGil> released;
        if (releases_gil) released.emplace();
        for (auto start = Clock::now(), now = start; done < total && now - start < kPoll;) {
          body(done, std::min(total, done + batch));
          const auto before = std::exchange(now, Clock::now());
          batch = now - before < slice / 2
                      ? std::min(4 * batch, total)
                      : std::max<Index>(now - before > 2 * slice ? batch / 2 : batch, 1);
        }
      }
      if (done == total) break;
      if (call_or_sleep(PyErr_CheckSignals) != 0) throw py::error_already_set();
      report();
    }
  } catch (...) {
    report();
    throw;
  }
  report();
}

}  // namespace kalbound::python
