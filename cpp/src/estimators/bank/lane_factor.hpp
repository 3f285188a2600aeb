// M = L D L' of a symmetric matrix in each lane, without pivoting.
#pragma once

#include "estimators/bank/lane_masks.hpp"

namespace kalbound {

class LaneFactor {
 public:
  // M is a lower triangle. Where `gaps` is not null, its NaN entries mark rows to take for zeros. A
  // pivot counts as zero unless it is above `tolerance` of its diagonal entry. Returns the mask of
  // the lanes where that happened to a row which is not all zeros.
  LanePack compute(int size, const double* M, const double* gaps, double tolerance);
  // The mask of the lanes in which M is not semidefinite, by Covariance::accept()'s first test.
  LanePack check(int size, const double* M);

  LanePack share(int i, int j) const { return entry(i, j); }  // of L
  LanePack pivot(int i) const { return entry(i, i); }
  LanePack inverse_pivot(int i) const { return AnyLanes::at(inverses_.data(), i); }
  // v = L^-1 v, with zeros for its NaN entries.
  void solve(double* v) const;

 private:
  template <bool IsCheck>
  LanePack run(int size, const double* M, const double* gaps, double tolerance);
  LanePack entry(int i, int j) const {
    return AnyLanes::at(factor_.data() + AnyLanes::place(i), j);
  }

  int size_ = 0;
  Buffer factor_, inverses_, row_;
};

}  // namespace kalbound
