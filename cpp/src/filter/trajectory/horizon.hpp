// Moving-horizon estimation: the end of the most probable feasible trajectory over the last steps.
//
// A call adds a moment to the window, and the oldest leaves it for the arrival cost, by one step of
// the filter in linearizer.hpp. A nonlinear window is linearised again in every call. A linear one
// keeps its chain, and sweeps only what has changed.
#pragma once

#include <memory>
#include <vector>

#include "filter/trajectory/window.hpp"
#include "kalbound/filter.hpp"

namespace kalbound {

class Horizon {
 public:
  // Throws std::invalid_argument for options that do not go with it.
  explicit Horizon(Options options);
  ~Horizon();

  // As Pipeline::advance(). One that throws leaves the window as it was.
  void advance(Verb verb, const Model& model, const double* z, const Snapshot& last,
               Snapshot& next);

  const Window& window() const { return window_; }
  Window& edit_window();

 private:
  class Work;

  Options options_;
  Window window_;
  std::unique_ptr<Work>
      work_;  // all that can be found again from the window. Null until it is used
};

}  // namespace kalbound
