// All that a filter needs to go on from where it was, bit for bit.
#pragma once

#include <vector>

#include "filter/trajectory/window.hpp"
#include "kalbound/filter.hpp"

namespace kalbound {

class Checkpoint {
 public:
  // Allocates nothing the second time, but for a moving horizon.
  void save(const Filter& filter);
  // Into a filter with the same options. It then has no report.
  void restore(Filter& filter) const;
  const Window& window() const { return window_; }

 private:
  Gaussian carried_, shown_;
  bool shows_carried_ = true;
  std::vector<ActiveRow> hints_;
  Window window_;
};

}  // namespace kalbound
