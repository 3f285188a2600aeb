// One step for a block of a bank's tracks, one track per vector lane.
//
// The arithmetic is that of kernels.hpp. The lanes never handle a special case: a track that meets
// one is left untouched and reported, and the caller takes it through a Filter.
#pragma once

#include <array>

#include "estimators/bank/lane_function.hpp"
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

  // False if the lanes cannot do this call at all. The model must outlive the calls to advance().
  bool prepare(const Job& job, const Model& model);
  // Advances the tracks of one block, and returns the bits of the lanes that it left to the caller.
  unsigned advance(Tracks& tracks, Index block, Index step);

 private:
  using PerLane = std::array<double, kLanes>;

  bool accepts(const Job& job, const Model& model) const;
  void choose_rows(Index first, Index tracks);
  template <class Shape>
  unsigned advance(Shape shape, Tracks& tracks, Index block, Index step);
  template <class Shape>
  void predict(Shape shape, const double* from);
  template <class Shape>
  void update(Shape shape, Index step);
  template <class Shape, class Sensor>
  void observe(Shape shape, const Sensor& H);
  template <class Shape>
  void constrain(Shape shape);
  template <class Shape>
  LanePack project_on_bounds(Shape shape);
  void project_lane(int lane);
  template <class Shape>
  void store(Shape shape, const double* x, unsigned lanes, double* block) const;
  template <class Shape>
  void record(Shape shape, Tracks& tracks, Index first, Index step, unsigned lanes);

  int n_;
  const Options& options_;
  Gate gate_;
  const Job* job_ = nullptr;
  const Model* model_ = nullptr;
  LaneFunction f_, h_;
  Rows whitened_;  // L^-1 H, for R = L D L'
  Buffer Q_, x_, P_, shown_, scratch_, g_, k_, residue_, shift_, innovation_, variances_;
  Buffer directions_, held_;

  // Of the block in progress.
  std::array<Index, kLanes> rows_{};
  unsigned wanted_ = 0;
  LanePack trouble_{}, nis_{}, count_{}, active_{};

  Gaussian single_;
  Projector projector_;
  Solution solution_;
};

}  // namespace kalbound
