// The diagnostics of a filter's last call. A step does not need them, so they come on demand.
#pragma once

#include <vector>

#include "kalbound/filter.hpp"

namespace kalbound {

// What a report is computed from. Taking it is quick, and allocates nothing the second time.
struct Record {
  void take(const Filter& filter);
  // For the core: of a call that did nothing, for this reason.
  void take_nothing(const Filter& filter, Status reason);
  // S = H P H' + R. Each is empty without an update.
  Matrix innovation_covariance() const;
  Matrix gain() const;

  Vector innovation;  // empty without an update, and NaN where the measurement is missing
  double nis = kMissing;
  double log_likelihood = 0;
  Vector correction;  // the constrained estimate minus the free one
  std::vector<ActiveRow> active;
  int iterations = 0;
  Status status = kOk;

 private:
  Matrix H_, R_, prior_;
  bool is_restricted_ = false;
};

// A value: later calls do not change it.
struct Report : Record {
  explicit Report(const Filter& filter);

  Matrix S;  // empty without an update
  Matrix K;  // zero in the columns of missing entries; the restricted gain, if that is used
};

}  // namespace kalbound
