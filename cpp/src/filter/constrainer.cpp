#include "kalbound/detail/constrainer.hpp"

#include <algorithm>

#include "linalg/shape.hpp"
#include "model/expect.hpp"

namespace kalbound {
namespace {

constexpr int kPenaltyRounds = 500;

void check_budget(const Method& method) {
  if (method.max_iterations > 0) {
    throw std::invalid_argument(
        "max_iterations needs linear constraints, or relinearize=False: an iteration on "
        "nonlinear ones is not feasible until it ends");
  }
}

Metric metric_of(const Matrix& inverse_weight, const Gaussian& estimate) {
  const bool is_given = inverse_weight.rows() > 0;
  return {is_given ? inverse_weight : estimate.P, is_given};
}

// `point`, or null, padded with zeros for the soft rows' states.
const double* lift_point(const double* point, int n, int dimension, Vector& lifted) {
  if (point == nullptr) return nullptr;
  lifted.reset(dimension);
  std::copy_n(point, n, lifted.data());
  return lifted.data();
}

}  // namespace

void Constrainer::reserve(const Constraints& constraints) {
  const int n = constraints.hard.dimension();
  projector_.reserve(constraints.hard);
  for (Vector* vector : {&free_, &last_change_}) vector->resize(n);
  mode_solution_.active.reserve(n);
}

void Constrainer::apply(const Task& task, Gaussian& estimate, Solution& solution) {
  const int n = estimate.size();
  const Matrix& inverse_weight = task.method.inverse_weight;
  if (task.model.constraints.hard.dimension() != n) {
    throw_wrong_size("a constraint row", task.model.constraints.hard.dimension(), n);
  }
  if (inverse_weight.rows() > 0) expect("weight", inverse_weight, n, n);
  if (task.look_ahead > 0) {
    apply_with_look_ahead(task, estimate, solution);
  } else if (moves_mean_only(task.model.constraints, task.method)) {
    projector_.project(task.model.constraints.hard, metric_of(inverse_weight, estimate),
                       estimate.x.data(), solution, task.hint);
  } else {
    apply_with_horizon(task, 0, estimate, solution);
  }
}

// The present wins a conflict. Bisect for the longest horizon that can be met.
EIGEN_DONT_INLINE void Constrainer::apply_with_look_ahead(const Task& task, Gaussian& estimate,
                                                          Solution& solution) {
  const int n = estimate.size();
  if (backup_.size() != n) backup_.reset(n, estimate.is_square_root());
  backup_.assign(estimate);
  const auto can_meet = [&](int horizon) {
    estimate.assign(backup_);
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
  estimate.assign(backup_);
  apply_with_horizon(task, met, estimate, solution);
  solution.status |= kLookAheadDropped;
}

void Constrainer::apply_with_horizon(const Task& task, int look_ahead, Gaussian& estimate,
                                     Solution& solution) {
  const Constraints& constraints = task.model.constraints;
  if (look_ahead == 0 && constraints.is_polyhedron()) {
    const Metric metric = metric_of(task.method.inverse_weight, estimate);
    apply_method({task, estimate, metric, task.prediction, task.previous, false, solution});
  } else if (task.with_soft && Penalties::are_many(constraints)) {
    apply_with_penalties(task, look_ahead, estimate, solution);
  } else {
    apply_to_region(task, look_ahead, task.with_soft ? &constraints : nullptr, estimate, solution);
  }
}

void Constrainer::apply_with_penalties(const Task& task, int look_ahead, Gaussian& estimate,
                                       Solution& solution) {
  unpenalized_ = estimate;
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
    estimate.assign(unpenalized_);
  }
  penalties_.report(solution);
}

void Constrainer::apply_to_region(const Task& task, int look_ahead, const Constraints* soft,
                                  Gaussian& estimate, Solution& solution) {
  const int n = estimate.size();
  const Matrix& inverse_weight = task.method.inverse_weight;
  const Metric metric = metric_of(inverse_weight, estimate);
  const Stage own{task, estimate, metric, task.prediction, task.previous, true, solution};
  region_.prepare(task.model, estimate.P, look_ahead, soft);
  if (!region_.has_soft_rows()) return apply_to_stage(own);

  // A nonlinear row may be undefined beyond the bounds.
  lift_point(single_point(own), n, n, lifted_point_);
  if (task.method.relinearize) task.model.constraints.hard.clamp(lifted_point_.data());
  region_.linearize(lifted_point_.data());
  region_.lift(metric.G, variances_);
  const int dimension = region_.dimension();
  if (!estimate.is_square_root() && region_.has_precise_equality(estimate.P)) estimate.take_root();
  lifted_.extend(estimate, variances_);
  lifted_weight_.reset(metric.is_definite ? dimension : 0, metric.is_definite ? dimension : 0);
  for (int i = 0; i < lifted_weight_.rows(); ++i) {
    if (i < n) std::copy_n(inverse_weight.row(i), n, lifted_weight_.row(i));
    if (i >= n) lifted_weight_(i, i) = variances_[i - n];
  }
  const bool uses_prediction = task.prediction != nullptr && !region_.is_linear();
  if (uses_prediction) lifted_prediction_.extend(*task.prediction, variances_);
  apply_to_stage({task, lifted_, metric_of(lifted_weight_, lifted_),
                  uses_prediction ? &lifted_prediction_ : nullptr,
                  lift_point(task.previous, n, dimension, lifted_previous_), true, solution});
  estimate.marginalize(lifted_);
}

void Constrainer::apply_to_stage(const Stage& stage) {
  if (is_along_curves(stage)) return follow_curves(stage);
  if (!iterates(stage)) {
    region_.linearize(single_point(stage));
    if (stage.estimate.is_square_root() && !stage.metric.is_definite)
      resolve_soft_equalities(stage.estimate);
  }
  apply_method(stage);
}

// The solvers see only P, which may be too coarse to show a precise row's own variance.
void Constrainer::resolve_soft_equalities(Gaussian& estimate) {
  const Polyhedron& set = region_.set();
  for (int i = 0; i < set.rows().rows(); ++i) {
    const int id = set.dimension() + i;
    if (region_.details()[i].variance > 0 && set.is_equality(id))
      estimate.resolve(set.rows().row(i), set.limits(id).upper);
  }
}

// Where rows are linearised, if that is done only once.
const double* Constrainer::single_point(const Stage& stage) const {
  const bool is_once = !stage.task.method.relinearize && stage.prediction != nullptr;
  return (is_once ? *stage.prediction : stage.estimate).x.data();
}

bool Constrainer::is_along_curves(const Stage& stage) {
  if (stage.metric.is_definite || !stage.task.minds_curvature || !region_.has_curves())
    return false;
  if (stage.prediction == nullptr) return curvature_.matters(region_, stage.estimate);
  return curvature_.matters(region_, stage.prediction->x.data(), stage.prediction->P,
                            stage.estimate.P);
}

// The estimate is conditioned on the tangents at the prediction, and then goes to the nearest
// feasible point, where the way across to the curves costs nothing.
void Constrainer::follow_curves(const Stage& stage) {
  Gaussian& estimate = stage.estimate;
  const Task& task = stage.task;
  const Metric across{curvature_.metric(), false};
  const Polyhedron& tangents = curvature_.tangents();
  mode_solution_.clear();
  if (task.moves_covariance) {
    curvature_.condition(estimate, task.follower);
    projector_.project_on_equalities(tangents, across, estimate.x.data(), discarded_);
    project_covariance(stage);
    estimate.tidy();
  }
  const bool truncates = task.moves_covariance && task.method.kind == Method::Kind::kTruncation;
  if (truncates) {
    region_.omit_curves(true);
    if (!iterates(stage)) region_.linearize(curvature_.centre());
    truncate(stage);
    mode_solution_.status = stage.solution.status;
    region_.omit_curves(false);
  }
  const Metric free_across{curvature_.free_across(estimate.P), false};
  if (iterates(stage)) {
    check_budget(task.method);
    nonlinear_.project(region_, free_across, stage.previous, estimate.x.data(), stage.solution,
                       false);
  } else {
    projector_.project(tangents, free_across, estimate.x.data(), stage.solution);
  }
  // The way back needs no optimum unless a limit stands in it.
  const std::vector<ActiveRow>& active = stage.solution.active;
  if (std::all_of(active.begin(), active.end(),
                  [](const ActiveRow& row) { return row.is_equality; })) {
    stage.solution.status &= static_cast<Status>(~kNotConverged);
  }
  if (truncates) stage.solution.active = mode_solution_.active;
  stage.solution.status |= mode_solution_.status;
  if (!task.moves_covariance) return;
  carry_covariance(stage, across);
  estimate.tidy_covariance();
}

// Projects P on the equalities at the estimate. Only there: a new direction on each pass of the
// iteration would collapse it.
void Constrainer::carry_covariance(const Stage& stage, const Metric& metric) {
  region_.linearize(stage.estimate.x.data());
  lifted_point_ = stage.estimate.x;
  projector_.project_on_equalities(region_.set(), metric, lifted_point_.data(), discarded_);
  project_covariance(stage);
}

void Constrainer::project_covariance(const Stage& stage) {
  projector_.project_covariance(stage.estimate);
  if (stage.task.follower != nullptr) projector_.project_covariance(*stage.task.follower);
}

bool Constrainer::iterates(const Stage& stage) const {
  return stage.uses_region && !region_.is_linear() && stage.task.method.relinearize;
}

const Polyhedron& Constrainer::linear_set(const Stage& stage) const {
  return stage.uses_region ? region_.set() : stage.task.model.constraints.hard;
}

void Constrainer::apply_method(const Stage& stage) {
  if (!stage.task.moves_covariance) {
    move_mean(stage, stage.metric, stage.estimate.x.data());
  } else if (stage.task.method.kind == Method::Kind::kTruncation) {
    truncate(stage);
  } else {
    project(stage);
  }
}

// The nearest feasible point, by the solver that the constraints and the method call for.
void Constrainer::move_mean(const Stage& stage, const Metric& metric, double* x) {
  const Task& task = stage.task;
  if (iterates(stage)) {
    check_budget(task.method);
    nonlinear_.project(region_, metric, stage.previous, x, stage.solution);
  } else if (task.method.max_iterations > 0 && task.moves_covariance) {
    last_change_.resize(stage.estimate.size());
    const Budget budget{task.method.max_iterations, stage.previous, last_change_.data()};
    projector_.project_within(budget, linear_set(stage), metric, x, stage.solution);
  } else {
    projector_.project(linear_set(stage), metric, x, stage.solution, task.hint);
  }
}

// Sections 3 and 4. The restricted gain moves the mean as W = I does, by delta, and its Joseph
// covariance is the free one plus delta delta' / NIS.
void Constrainer::project(const Stage& stage) {
  Gaussian& estimate = stage.estimate;
  Solution& solution = stage.solution;
  const bool is_restricted = stage.task.method.kind == Method::Kind::kRestrictedGain;
  if (is_restricted) free_ = estimate.x;
  move_mean(stage, stage.metric, estimate.x.data());

  const bool has_equalities =
      iterates(stage) ? region_.has_equalities() : linear_set(stage).equalities() > 0;
  bool has_grown = (solution.status & kIterationLimit) != 0;
  if (has_grown) estimate.add_outer(last_change_.data(), 1);
  if (is_restricted && free_.view() != estimate.x.view()) {
    free_.view() -= estimate.x.view();
    if (stage.task.nis > 0) estimate.add_outer(free_.data(), 1 / stage.task.nis);
    // A move that is only rounding needs no gain.
    const double rounding = 64 * kEpsilon * estimate.x.view().lpNorm<Eigen::Infinity>();
    if (stage.task.nis == 0 && free_.view().lpNorm<Eigen::Infinity>() > rounding)
      solution.status |= kNoGain;
    has_grown = true;
  }
  if (has_equalities && iterates(stage)) carry_covariance(stage, stage.metric);
  if (has_equalities && !iterates(stage)) project_covariance(stage);
  if (has_equalities || has_grown) estimate.tidy_covariance();
}

// Nonlinear rows are linearised at the mode. The mean of a convex set lies in it, so the last
// projection only matters for rounding, curved rows and look-ahead.
void Constrainer::truncate(const Stage& stage) {
  Gaussian& estimate = stage.estimate;
  free_ = estimate.x;
  move_mean(stage, stage.metric, free_.data());
  if (iterates(stage)) region_.linearize(free_.data());
  mode_solution_ = stage.solution;
  prior_covariance_ = estimate.P;

  const Polyhedron& set = linear_set(stage);
  if (set.equalities() > 0) {
    projector_.project_on_equalities(set, stage.metric, estimate.x.data(), discarded_);
    project_covariance(stage);
  }
  // Outside its range the Gaussian has no mass to truncate, until the mean is moved there.
  if ((mode_solution_.status & kOutsideRange) != 0) estimate.x = free_;
  const Constraints& constraints = stage.task.model.constraints;
  const bool has_penalties = stage.task.with_soft && Penalties::are_many(constraints);
  const bool has_converged = truncator_.truncate(
      set, estimate, has_penalties ? &constraints.soft : nullptr, &constraints.soft_variances);
  estimate.tidy_covariance();
  move_mean(stage, {prior_covariance_, false}, estimate.x.data());
  stage.solution.active = mode_solution_.active;
  stage.solution.status |= mode_solution_.status | (has_converged ? kOk : kNotConverged);
}

}  // namespace kalbound
