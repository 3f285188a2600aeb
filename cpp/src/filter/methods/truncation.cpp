// The moments of the Gaussian restricted to the set, whose nonlinear rows are linearised at the
// mode.
#include "filter/methods/methods.hpp"
#include "model/penalties.hpp"

namespace kalbound {

void TruncationMethod::apply(const Stage& stage, Moves& moves, Solution& solution) {
  Gaussian& estimate = stage.estimate;
  mode_ = estimate.x;
  moves.move_mean(stage, stage.metric, mode_.data(), at_mode_, unused_);
  if (stage.iterates()) stage.region->linearize(mode_.data());
  prior_covariance_ = estimate.P;

  const Polyhedron& set = stage.set();
  if (set.equalities() > 0) moves.hold_equalities(stage, set, stage.metric);
  // Outside its range the Gaussian has no mass to truncate, until the mean is moved there.
  if ((at_mode_.status & kOutsideRange) != 0) estimate.x = mode_;
  const Constraints& constraints = stage.task.model.constraints;
  const bool has_penalties = stage.task.with_soft && Penalties::are_many(constraints);
  const bool has_converged = truncator_.truncate(
      set, estimate, has_penalties ? &constraints.soft : nullptr, &constraints.soft_variances);
  estimate.tidy_covariance();
  // The mean of a convex set lies in it, so this matters only for rounding, curves and look-ahead.
  moves.move_mean(stage, {prior_covariance_, false}, estimate.x.data(), solution, unused_);
  solution.active = at_mode_.active;
  solution.status |= at_mode_.status | (has_converged ? kOk : kNotConverged);
}

}  // namespace kalbound
