#include "filter/trajectory/settler.hpp"

#include <algorithm>
#include <cmath>

#include "filter/reset.hpp"
#include "linalg/kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {

Settler::Settler(const Space& space)
    : space_(space), moved_(space.dimension(), false), on_tangent_(moved_) {
  if (!space.is_flat()) chart_ = std::make_unique<Chart>(space);
  solution_.active.reserve(space.dimension());
}

void Settler::settle(const Model& given, const double* anchor, Gaussian& estimate) {
  move(open(given, anchor, estimate, 0), estimate);
  if (chart_) reset(*chart_, estimate);
}

void Settler::settle_estimate(const Model& given, const double* anchor, Gaussian& estimate,
                              int look_ahead, Vector& follower) {
  Task task = open(given, anchor, estimate, look_ahead);
  if (has_hard_curve(*constraints_)) {
    task.moves_covariance = true;
    task.prediction = &on_tangent_;
    space_.own_coordinates(anchor, on_tangent_.x.data());
    copy(estimate.P, on_tangent_.P);
    if (chart_) thicken(*chart_, on_tangent_);
  }
  move(task, estimate);
  if (chart_) reset(*chart_, estimate, &follower);
}

Task Settler::open(const Model& given, const double* anchor, const Gaussian& estimate,
                   int look_ahead) {
  const Model& model = chart_ ? chart_->open(given, anchor, {false, false, look_ahead}) : given;
  if (chart_) chart_->place_limits(estimate.x.data());
  constraints_ = &model.constraints;
  solution_.clear();
  Task task{model, projection_, look_ahead};
  task.with_soft = task.moves_covariance = false;
  task.prediction = &moved_;
  return task;
}

void Settler::move(const Task& task, Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  if (Constrainer::is_idle(task, estimate.x.data())) return;
  moved_.assign(estimate);
  if (!task.moves_covariance && moved_.is_square_root()) moved_.drop_root();
  if (task.look_ahead == 0 && constraints_->nonlinear.empty() &&
      is_nearly_on_maps(*constraints_, estimate.x.data())) {
    remove_rounding(task, estimate);
  } else {
    if (chart_) thicken(*chart_, moved_);
    constrainer_.apply(task, moved_, solution_);
  }
  if (task.moves_covariance) estimate.assign(moved_);
  copy(shape, moved_.x.data(), estimate.x.data());
}

// Linear limits have been met but for rounding. Through the correlations of a P that is nearly
// flat, to remove that could move the other states far.
void Settler::remove_rounding(const Task& task, const Gaussian& estimate) {
  const Polyhedron& hard = task.model.constraints.hard;
  moved_.P.view().setZero();
  for (int j = 0; j < moved_.size(); ++j)
    moved_.P(j, j) = share_of_rounding(estimate.P(j, j), estimate.x[j]);
  try {
    constrainer_.apply(task, moved_, solution_);
  } catch (const NumericalError&) {
    // At the tip of a cone the rows have no scale of their own, and P gives one.
    moved_.x = estimate.x;
    hard.clamp(moved_.x.data());
    for (int i = 0; i < hard.rows().rows(); ++i) {
      const Row c = hard.rows().row(i);
      const double excess = hard.limits(hard.dimension() + i).excess(c.dot(moved_.x.data()));
      const double spread = uncorrelated_variance(AnySize{moved_.size()}, c, moved_.P.data());
      if (std::abs(excess) > kPromised * c.terms(moved_.x.data(), std::sqrt(spread))) throw;
    }
  }
}

void Settler::leave_chart(Gaussian& estimate) const {
  if (chart_) reset(*chart_, estimate);
}

bool Settler::note_limits(Reached& reached) const {
  return !solution_.active.empty() && Reached::is_needed(*constraints_) &&
         reached.include(solution_, constraints_->hard);
}

void Settler::clamp(const Model& model, double* state) const {
  const Polyhedron& hard = model.constraints.hard;
  const std::vector<int>& angles = space_.angles();
  for (int j = 0; j < space_.size() && hard.has_bounds(); ++j) {
    if (chart_ && (space_.coordinate(j) < 0 || std::count(angles.begin(), angles.end(), j) > 0))
      continue;
    state[j] = std::clamp(state[j], hard.lower()[j], hard.upper()[j]);
  }
}

}  // namespace kalbound
