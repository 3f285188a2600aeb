// The paper's sections 3.1 and 4.1: the nearest feasible point, and P projected on the equalities.
#include "filter/methods/methods.hpp"

namespace kalbound {

bool ProjectionMethod::move(const Stage& stage, Moves& moves, Solution& solution) {
  moves.move_mean(stage, stage.metric, stage.estimate.x.data(), solution, findings_);
  if ((solution.status & kIterationLimit) == 0) return false;
  stage.estimate.add_outer(findings_.last_change.data(), 1);  // the paper's safety term
  return true;
}

void ProjectionMethod::finish(const Stage& stage, Moves& moves, bool has_grown) {
  const bool iterates = stage.iterates();
  const bool has_equalities =
      iterates ? stage.region->has_equalities() : stage.set().equalities() > 0;
  if (has_equalities && iterates) moves.carry_covariance(stage, stage.metric);
  if (has_equalities && !iterates) moves.project_covariance(stage, stage.set(), findings_.held);
  if (has_equalities || has_grown) stage.estimate.tidy_covariance();
}

}  // namespace kalbound
