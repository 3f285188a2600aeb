// A filter's state after one call, and the record of that call.
#pragma once

#include <cstdint>

#include "kalbound/detail/gaussian.hpp"
#include "kalbound/detail/solution.hpp"
#include "kalbound/options.hpp"

namespace kalbound {

// What an update saw. A report is computed from this on demand.
struct Observation {
  bool has_happened = false;
  Fit fit;
  Gaussian prior;
  Vector innovation;  // NaN where the measurement is missing
  Matrix H, R;
};

struct Snapshot {
  Gaussian carried;  // what the next call starts from
  Gaussian shown;    // the constrained estimate, unless that is `carried`
  bool shows_carried = true;
  bool is_restored = false;  // if so, the fields below describe no call
  Observation observation;
  bool has_moved = false;  // whether the constrain stage had anything to do
  Vector free;             // if so, the estimate before it
  Solution solution;
  Status status = kOk;

  void reset(const Options& options);
  const Gaussian& estimate() const { return shows_carried ? carried : shown; }
  double nis() const { return observation.has_happened ? observation.fit.nis : kMissing; }
  double log_likelihood() const {
    return observation.has_happened && (status & kGated) == 0 ? observation.fit.log_likelihood()
                                                              : 0;
  }
};

// With its anchor, into one of any size.
void copy_estimate(const Gaussian& from, Gaussian& to);

// Arrays that collect one entry per step. Null ones are not kept.
struct Outputs {
  double* x = nullptr;
  double* P = nullptr;
  double* nis = nullptr;  // NaN without a measurement
  double* log_likelihood = nullptr;
  Status* status = nullptr;
  std::int32_t* active = nullptr;  // the number of active inequalities

  void record(Index index, const Snapshot& snapshot) const;
  void record_estimate(Index index, const Gaussian& estimate) const;
  // Overwrites all but the estimate, for a call that did nothing.
  void record_nothing(Index index, Status reason) const;
};

}  // namespace kalbound
