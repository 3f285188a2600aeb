// One step for a block of a bank's tracks, one track per vector lane.
//
// The arithmetic is that of kernels.hpp. The lanes never handle a special case: a track that meets
// one is left untouched and reported, and the caller takes it through a Filter.
#pragma once

#include <array>
#include <vector>

#include "estimators/bank/lane_equalities.hpp"
#include "estimators/bank/lane_parts.hpp"
#include "filter/gate.hpp"
#include "kalbound/detail/bank.hpp"
#include "solvers/projector.hpp"

namespace kalbound {

// A track's status over a run: that of its latest step, and any failure on the way.
inline Status status_after(Index step, Status earlier, Status latest) {
  return step == 0 ? latest : (earlier & kFailed) | latest;
}

class LaneStepper {
 public:
  LaneStepper(int n, const Options& options);

  // False if the lanes cannot do this step at all. `model` is that of any one track, and `own` its
  // source if tracks differ. Neither may change before the last call to advance().
  bool prepare(const Job& job, const Model& model, const VaryingModel* own, Index step);
  // Advances the tracks of one block, and returns the bits of the lanes that it left to the caller.
  unsigned advance(Tracks& tracks, Index block);

 private:
  using PerLane = std::array<double, kLanes>;

  // lane_support.cpp
  bool prepare_constraints(const Constraints& constraints, const VaryingModel* own);
  bool prepare_transition(const Model& model, const VaryingModel* own);
  bool prepare_sensor(const Model& model, const VaryingModel* own);

  void choose_rows(Index first, Index tracks);
  template <class Shape>
  unsigned advance(Shape shape, Tracks& tracks, Index block);
  template <class Shape>
  void predict(Shape shape, const double* from);
  void innovate();
  template <class Shape>
  void update(Shape shape);
  template <class Shape, class Sensor>
  void observe(Shape shape, const Sensor& H, const double* noise);
  void apply_gate();
  void wrap_angles(double* x) const {
    for (const int j : options_.space.angles()) {
      wrap_lanes(x, j);
      AnyLanes::put(x, j, select(AnyLanes::at(x, j) == -kPi, kPi, AnyLanes::at(x, j)));
    }
  }
  template <class Shape>
  void store(Shape shape, const double* x, const double* P, unsigned lanes, double* block) const;
  template <class Shape>
  void record(Shape shape, Tracks& tracks, Index first, unsigned lanes);
  void record_details(unsigned lanes);

  // lane_projection.hpp
  template <class Shape>
  void constrain(Shape shape);
  template <class Shape>
  LanePack project_on_bounds(Shape shape);
  void project_lane(int lane);

  int n_;
  const Options& options_;
  Gate gate_;

  // Of the step in progress.
  const Job* job_ = nullptr;
  const Covariance* full_R_ = nullptr;  // unless it is diagonal, or H or R differs by track
  Rows whitened_;                       // L^-1 H, for that R = L D L'
  Buffer pivots_;                       // D
  std::vector<int> measured_angles_;
  LaneMap F_, H_;
  LaneControl control_;
  LaneNoise Q_, R_;
  LaneLimits limits_;

  // Of the block in progress.
  LanePlaces places_;
  unsigned wanted_ = 0;
  LanePack trouble_{}, nis_{}, count_{}, active_{};
  Buffer x_, P_, shown_, projected_;
  const double* shown_P_ = nullptr;  // P_, or with equalities projected_

  Buffer scratch_, g_, k_, residue_, shift_, innovation_, variances_, directions_, held_;
  LaneWhitener whitener_;
  LaneEqualities equalities_;
  Gaussian single_;
  Projector projector_;
  Solution solution_;
};

}  // namespace kalbound
