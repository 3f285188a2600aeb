// The methods. Each makes a stage's estimate feasible, leaves it tidy, and has a file of its own.
#pragma once

#include "filter/curvature.hpp"
#include "filter/moves.hpp"
#include "filter/truncator.hpp"

namespace kalbound {

class ProjectionMethod {
 public:
  void reserve(int n) { findings_.last_change.resize(n); }
  void apply(const Stage& stage, Moves& moves, Solution& solution) {
    finish(stage, moves, move(stage, moves, solution));
  }
  // Its two halves. Without `moves_covariance`, every method is the first. That returns whether P
  // has grown, and the second is told so.
  bool move(const Stage& stage, Moves& moves, Solution& solution);
  void finish(const Stage& stage, Moves& moves, bool has_grown);

 private:
  Findings findings_;
};

class RestrictedGainMethod {
 public:
  void reserve(int n) {
    projection_.reserve(n);
    delta_.resize(n);
  }
  void apply(const Stage& stage, Moves& moves, Solution& solution);

 private:
  ProjectionMethod projection_;
  Vector delta_;
};

class TruncationMethod {
 public:
  void reserve(int n) { at_mode_.active.reserve(n); }
  void apply(const Stage& stage, Moves& moves, Solution& solution);

 private:
  Truncator truncator_;
  Vector mode_;
  Solution at_mode_;
  Findings unused_;
  Matrix prior_covariance_;
};

// Stands in for a method with the default weight where P is thin across a curved equality.
class CurveFollower {
 public:
  // Returns false, and changes nothing, where it is not needed.
  bool apply(const Stage& stage, Moves& moves, TruncationMethod& truncation, Solution& solution);

 private:
  bool is_needed(const Stage& stage);

  Curvature curvature_;
  Solution truncated_;
};

}  // namespace kalbound
