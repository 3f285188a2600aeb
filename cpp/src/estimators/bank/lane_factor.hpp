// M = L D L' of a symmetric matrix in each lane, without pivoting.
#pragma once

#include "estimators/bank/lane_masks.hpp"

namespace kalbound {

class LaneFactor {
 public:
  // M is a lower triangle. Its diagonal is multiplied by `stretch`.
  void assign(int size, const double* M, double stretch = 1);
  // Zeroes the rows and columns where v is NaN, and does so in v too.
  void leave_out_missing(double* v);
  // A pivot counts as zero unless it is above `tolerance` of its diagonal entry. Returns the mask
  // of the lanes where that happened to a row which is not all zeros.
  LanePack eliminate(double tolerance);

  // These come after that.
  LanePack share(int i, int j) const { return entry(i, j); }  // of L
  LanePack pivot(int i) const { return entry(i, i); }
  LanePack inverse_pivot(int i) const { return AnyLanes::at(inverses_.data(), i); }
  // v = L^-1 v.
  void solve(double* v) const;

 private:
  LanePack entry(int i, int j) const { return AnyLanes::at(M_.data() + AnyLanes::place(i), j); }
  void put(int i, int j, const LanePack& value) {
    AnyLanes::put(M_.data() + AnyLanes::place(i), j, value);
  }

  int size_ = 0;
  Buffer M_, inverses_, row_;
};

}  // namespace kalbound
