// The parts of a model as the lanes see them: one for all tracks, or with values in each lane.
//
// A prepare() holds for one step, and returns false if the lanes cannot take the part. Its `own` is
// null unless something in the model differs by track. A load() is for one block, and returns the
// mask of the lanes whose values a Filter must judge.
#pragma once

#include <vector>

#include "estimators/bank/lane_factor.hpp"
#include "estimators/bank/lane_values.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {

// F or f, or H or h.
class LaneMap {
 public:
  bool prepare(const VaryingModel* own, Part part, const Function* function, const Rows& matrix,
               int rows, int n);
  LanePack load(const LanePlaces& places, const double* x, bool with_jacobian) {
    return is_shared() ? 0.0 : values_.load(places, x, with_jacobian);
  }

  bool is_shared() const { return shared_ != nullptr; }
  bool is_function() const { return is_function_; }
  const Rows& shared() const { return *shared_; }
  const LaneRows& rows() const { return rows_; }
  // Entry i of the result at x, where it was loaded.
  KALBOUND_INLINE LanePack value(int i, const double* x) const {
    if (is_shared()) return apply<AnyLanes>(shared_->row(i), x);
    return is_function_ ? values_.at(i) : apply<AnyLanes>(rows_.row(i), x);
  }

 private:
  const Rows* shared_ = nullptr;
  bool is_function_ = false;
  LaneValues values_;
  LaneRows rows_{};
};

// B u.
class LaneControl {
 public:
  bool prepare(const VaryingModel* own, const Vector& offset, int n);
  // Loads it, and adds it to x.
  LanePack add_to(const LanePlaces& places, double* x);
  bool is_absent() const { return offset_->size() == 0; }

 private:
  const Vector* offset_ = nullptr;
  bool is_shared_ = true;
  LaneValues B_, u_;
};

// Q or R.
class LaneNoise {
 public:
  bool prepare(const VaryingModel* own, Part part, const Function* of_state,
               const Covariance& shared, int size, int n);
  LanePack load(const LanePlaces& places, const double* x) {
    return is_shared_ ? 0.0 : load_own(places, x);
  }

  bool is_shared() const { return is_shared_; }
  bool is_diagonal() const { return is_diagonal_; }  // in every lane
  const double* triangle() const { return triangle_.data(); }
  const double* variances() const { return variances_.data(); }

 private:
  // Of values_, and the place of both in the triangle.
  struct Pair {
    int lower, upper, row, column;
  };

  LanePack load_own(const LanePlaces& places, const double* x);

  int size_ = 0;
  bool is_shared_ = true;
  bool is_diagonal_ = true;
  int diagonal_step_ = 0;  // from one variance among values_ to the next
  std::vector<Pair> pairs_;
  LaneValues values_;
  Buffer triangle_, variances_;
  LaneFactor factor_;
};

// The rows of a measurement made independent, where H or R differs by lane.
class LaneWhitener {
 public:
  // Does the same to the innovation. Returns the mask of the lanes whose R is nearly singular.
  LanePack whiten(const LaneMap& H, const LaneNoise& R, int m, int n, double* innovation);
  LaneRows rows() const { return {entries_.data(), sources_.data(), &pattern_}; }
  const double* variances() const { return variances_.data(); }

 private:
  void fit(const Rows& pattern);

  LaneFactor factor_;
  std::uint64_t fitted_ = 0;
  Rows pattern_;
  std::vector<int> sources_;
  Buffer entries_, variances_, present_;
};

}  // namespace kalbound
