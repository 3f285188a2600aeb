// The projection of x and P on linear equalities, with W = P^-1, in each lane.
//
// It knows the two plain cases. Across a row P has a good part of its variance, and the row is a
// perfect measurement. Or P is flat there and x is on the row, and only P's rounding is removed.
#pragma once

#include "estimators/bank/lane_limits.hpp"

namespace kalbound {

class LaneEqualities {
 public:
  explicit LaneEqualities(int n);
  // Returns the mask of the lanes that are in neither case.
  LanePack project(const LaneLimits& limits, double* x, double* P);
  // The mask of the lanes in which x is off the row by more than rounding.
  static LanePack misses(Row c, const LanePack& value, const double* x);

 private:
  LanePack length_of(Row c) const;
  LanePack condition(Row c, const LanePack& value, double* x, double* P, LanePack& has_flat);
  void floor_variances(Row c, const double* x);
  LanePack clean(const LaneLimits& limits, const LanePack& lanes, const double* x, double* P);

  AnyLanes shape_;
  Buffer variances_;  // before the projection
  Buffer g_, k_, residue_, rows_, gains_;
  std::vector<int> columns_;
};

}  // namespace kalbound
