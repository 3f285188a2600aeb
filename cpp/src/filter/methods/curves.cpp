// The estimate is conditioned on the tangents at the prediction, and then goes to the nearest
// feasible point, where the way across to the curves costs nothing. curvature.hpp says why.
#include <algorithm>

#include "filter/methods/methods.hpp"

namespace kalbound {

bool CurveFollower::is_needed(const Stage& stage) {
  Region& region = *stage.region;
  if (stage.metric.is_definite || !stage.task.minds_curvature || !region.has_curves()) return false;
  if (stage.prediction == nullptr) return curvature_.matters(region, stage.estimate);
  return curvature_.matters(region, stage.prediction->x.data(), stage.prediction->P,
                            stage.estimate.P);
}

bool CurveFollower::apply(const Stage& stage, Moves& moves, TruncationMethod& truncation,
                          Solution& solution) {
  if (!is_needed(stage)) return false;
  Gaussian& estimate = stage.estimate;
  const Task& task = stage.task;
  const Metric across{curvature_.metric(), false};
  if (task.moves_covariance) {
    curvature_.condition(estimate, task.follower);
    moves.hold_equalities(stage, curvature_.tangents(), across);
    estimate.tidy();
  }
  const bool truncates = task.moves_covariance && task.method.kind == Method::Kind::kTruncation;
  if (truncates) {
    stage.region->omit_curves(true);
    if (!stage.iterates()) stage.region->linearize(curvature_.centre());
    truncation.apply(stage, moves, truncated_);
    stage.region->omit_curves(false);
  }
  const Metric free_across{curvature_.free_across(estimate.P), false};
  if (stage.iterates()) {
    moves.iterate(stage, free_across, estimate.x.data(), solution, false);
  } else {
    moves.projector.project(curvature_.tangents(), free_across, estimate.x.data(), solution);
  }
  // The way back needs no optimum unless a limit stands in it.
  if (std::all_of(solution.active.begin(), solution.active.end(),
                  [](const ActiveRow& row) { return row.is_equality; })) {
    solution.status &= static_cast<Status>(~kNotConverged);
  }
  if (truncates) {
    solution.active = truncated_.active;
    solution.status |= truncated_.status;
  }
  if (task.moves_covariance) {
    moves.carry_covariance(stage, across);
    estimate.tidy_covariance();
  }
  return true;
}

}  // namespace kalbound
