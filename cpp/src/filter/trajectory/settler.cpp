#include "filter/trajectory/settler.hpp"

#include <algorithm>

#include "filter/reset.hpp"

namespace kalbound {

Settler::Settler(const Space& space) : space_(space), moved_(space.dimension(), false) {
  if (!space.is_flat()) chart_ = std::make_unique<Chart>(space);
  solution_.active.reserve(space.dimension());
}

void Settler::settle(const Model& given, const double* anchor, Gaussian& estimate, int look_ahead,
                     Vector* follower) {
  const AnySize shape{estimate.size()};
  const Model& model = chart_ ? chart_->open(given, anchor, {false, false, look_ahead}) : given;
  if (chart_) chart_->place_limits(estimate.x.data());
  constraints_ = &model.constraints;
  Task task{model, projection_, look_ahead};
  task.with_soft = task.moves_covariance = false;
  task.prediction = &moved_;
  solution_.clear();
  if (!Constrainer::is_idle(task, estimate.x.data())) {
    copy(shape, estimate.x.data(), moved_.x.data());
    copy(estimate.P, moved_.P);
    if (chart_) thicken(*chart_, moved_);
    constrainer_.apply(task, moved_, solution_);
    copy(shape, moved_.x.data(), estimate.x.data());
  }
  if (chart_) reset(*chart_, estimate, follower);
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
