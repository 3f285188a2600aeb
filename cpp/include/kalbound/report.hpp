// The diagnostics of a filter's last call. A step does not need them, so they come on demand.
#pragma once

#include <cstddef>
#include <cstdint>

#include "kalbound/filter.hpp"

namespace kalbound {

// S = H P H' + R.
void innovation_covariance(const Matrix& H, const Matrix& P, const Matrix& R, Matrix& S);

struct Report {
  explicit Report(const Filter& filter);

  Matrix S;  // empty without an update
  Matrix K;  // zero in the columns of missing entries; the restricted gain, if that is used
  Vector correction;  // the constrained estimate minus the free one
};

// Arrays that collect one entry per step. Null ones are not kept.
struct Outputs {
  double* x = nullptr;
  double* P = nullptr;
  double* nis = nullptr;  // NaN without a measurement
  double* log_likelihood = nullptr;
  Status* status = nullptr;
  std::int32_t* active = nullptr;  // the number of active inequalities

  void record(std::ptrdiff_t index, const Snapshot& snapshot) const;
};

}  // namespace kalbound
