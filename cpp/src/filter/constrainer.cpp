#include "filter/constrainer.hpp"

#include "model/expect.hpp"

namespace kalbound {
namespace {

constexpr int kPenaltyRounds = 500;

// The solvers see only P, which may be too coarse to show a precise row's own variance.
void resolve_soft_equalities(const Region& region, Gaussian& estimate) {
  const Polyhedron& set = region.set();
  for (int i = 0; i < set.rows().rows(); ++i) {
    const int id = set.dimension() + i;
    if (region.details()[i].variance > 0 && set.is_equality(id))
      estimate.resolve(set.rows().row(i), set.limits(id).upper);
  }
}

}  // namespace

void Constrainer::reserve(const Constraints& constraints) {
  moves_.reserve(constraints.hard);
  projection_.reserve(constraints.hard.dimension());
  restricted_gain_.reserve(constraints.hard.dimension());
  truncation_.reserve(constraints.hard.dimension());
}

bool Constrainer::apply_directly(const Task& task, Gaussian& estimate, Solution& solution) {
  const int n = estimate.size();
  const Matrix& inverse_weight = task.method.inverse_weight;
  if (inverse_weight.rows() > 0) expect("weight", inverse_weight, n, n);
  if (task.look_ahead > 0) return false;
  if (!moves_mean_only(task.model.constraints, task.method)) {
    return task.model.constraints.maps.empty()
               ? nearly_linear_.apply(task, estimate, solution)
               : map_search_.apply_directly(task, estimate, solution);
  }
  moves_.projector.project(task.model.constraints.hard, metric_of(inverse_weight, estimate),
                           estimate.x.data(), solution, task.hint);
  return true;
}

void Constrainer::apply_in_general(const Task& task, Gaussian& estimate, Solution& solution) {
  if (task.look_ahead > 0) return apply_with_look_ahead(task, estimate, solution);
  apply_with_horizon(task, 0, estimate, solution);
}

// The present wins a conflict. Bisect for the longest horizon that can be met.
EIGEN_DONT_INLINE void Constrainer::apply_with_look_ahead(const Task& task, Gaussian& estimate,
                                                          Solution& solution) {
  const int n = estimate.size();
  if (before_look_ahead_.size() != n) before_look_ahead_.reset(n, estimate.is_square_root());
  before_look_ahead_.assign(estimate);
  const auto can_meet = [&](int horizon) {
    estimate.assign(before_look_ahead_);
    try {
      apply_with_horizon(task, horizon, estimate, solution);
    } catch (const InfeasibleError&) {
      return false;
    } catch (const NumericalError&) {
      return false;
    }
    return true;
  };
  if (can_meet(task.look_ahead)) return;
  int met = 0;
  for (int unmet = task.look_ahead; unmet - met > 1;) {
    const int middle = (met + unmet) / 2;
    (can_meet(middle) ? met : unmet) = middle;
  }
  estimate.assign(before_look_ahead_);
  apply_with_horizon(task, met, estimate, solution);
  solution.status |= kLookAheadDropped;
}

void Constrainer::apply_with_horizon(const Task& task, int look_ahead, Gaussian& estimate,
                                     Solution& solution) {
  if (MapSearch::is_needed(task.model, look_ahead))
    return map_search_.apply(*this, task, look_ahead, estimate, solution);
  apply_to_rows(task, look_ahead, estimate, solution);
}

void Constrainer::apply_within_walls(const Task& task, int look_ahead, Gaussian& estimate,
                                     Solution& solution) {
  has_followed_curves_ = false;
  if (!nearly_linear_.apply(task, estimate, solution))
    apply_to_rows(task, look_ahead, estimate, solution);
}

void Constrainer::apply_to_rows(const Task& task, int look_ahead, Gaussian& estimate,
                                Solution& solution) {
  const Constraints& constraints = task.model.constraints;
  const bool has_walls = task.walls != nullptr && task.walls->size() > 0;
  if (look_ahead == 0 && constraints.is_polyhedron_but_for_maps() && !has_walls) {
    const Metric metric = metric_of(task.method.inverse_weight, estimate);
    apply_method({task, estimate, metric, task.prediction, task.previous, nullptr}, solution);
  } else if (task.with_soft && Penalties::are_many(constraints)) {
    apply_with_penalties(task, look_ahead, estimate, solution);
  } else {
    apply_to_region(task, look_ahead, task.with_soft ? &constraints : nullptr, estimate, solution);
  }
}

void Constrainer::apply_with_penalties(const Task& task, int look_ahead, Gaussian& estimate,
                                       Solution& solution) {
  before_penalties_ = estimate;
  // Truncation takes the inequalities as they are.
  penalties_.begin(task.model.constraints, metric_of(task.method.inverse_weight, estimate).G,
                   estimate.x, task.method.kind != Method::Kind::kTruncation);
  for (int round = 1;; ++round) {
    apply_to_region(task, look_ahead, &penalties_.condensed(), estimate, solution);
    if (penalties_.settles_at(estimate.x) || (solution.status & kIterationLimit) != 0) break;
    if (round == kPenaltyRounds) {
      solution.status |= kNotConverged;
      break;
    }
    estimate.assign(before_penalties_);
  }
  penalties_.report(solution);
}

void Constrainer::apply_to_region(const Task& task, int look_ahead, const Constraints* soft,
                                  Gaussian& estimate, Solution& solution) {
  const Metric metric = metric_of(task.method.inverse_weight, estimate);
  const Stage stage{task, estimate, metric, task.prediction, task.previous, &region_};
  region_.prepare(task.model, estimate.P, look_ahead, soft, task.walls);
  if (!region_.has_soft_rows()) return apply_to_stage(stage, solution);
  const Stage extended = soft_states_.add_to(stage);
  apply_to_stage(extended, solution);
  estimate.marginalize(extended.estimate);
}

void Constrainer::apply_to_stage(const Stage& stage, Solution& solution) {
  has_followed_curves_ = curves_.apply(stage, moves_, truncation_, solution);
  if (has_followed_curves_) return;
  if (!stage.iterates()) {
    region_.linearize(stage.single_point());
    if (stage.estimate.is_square_root() && !stage.metric.is_definite)
      resolve_soft_equalities(region_, stage.estimate);
  }
  apply_method(stage, solution);
}

void Constrainer::apply_method(const Stage& stage, Solution& solution) {
  if (!stage.task.moves_covariance) {
    projection_.move(stage, moves_, solution);
    return;
  }
  switch (stage.task.method.kind) {
    case Method::Kind::kProjection:
      return projection_.apply(stage, moves_, solution);
    case Method::Kind::kRestrictedGain:
      return restricted_gain_.apply(stage, moves_, solution);
    case Method::Kind::kTruncation:
      return truncation_.apply(stage, moves_, solution);
    case Method::Kind::kMovingHorizon:
      throw std::invalid_argument(
          "a moving horizon is a filter's method: it needs the earlier steps");
  }
}

}  // namespace kalbound
