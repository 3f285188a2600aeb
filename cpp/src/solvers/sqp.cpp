#include "solvers/sqp.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

constexpr int kMaxIterations = 200;
constexpr int kSaddles = 3;
constexpr int kRelaxations = 7;
constexpr int kHurriedConflicts = 3;
constexpr int kBacktracks = 26;
// The step, relative to the whole correction, at which the iteration has converged.
constexpr double kNegligibleStep = 1e-8;
// The same, once noise in a Jacobian keeps the steps from getting shorter.
constexpr double kNoisyStep = 1e-5;
// A result this many times as far as the first linearisation put it is in doubt.
constexpr double kAstray = 30;
// How many axes of the uncertainty a lost search tries again from.
constexpr int kRestartAxes = 8;
// Violations count as zero below this fraction of |J|'|x|: a little above what the QP ignores.
constexpr double kSettled = 8 * kRounding;

}  // namespace

void NonlinearProjector::project(CurvedSet& region, const Metric& metric, const double* fallback,
                                 double* x, Solution& solution, Effort effort) {
  const AnySize shape{region.dimension()};
  region_ = &region;
  metric_ = &metric;
  is_hurried_ = effort.is_hurried;
  for (Vector* vector : {&free_, &point_, &target_, &trial_, &scratch_}) vector->resize(shape.n);
  copy(shape, x, free_.data());

  // The linear constraints come first, and hold from here on: they are the functions' domain.
  region.keep_linear();
  projector_.project(region.set(), metric, x, solution);
  region.evaluate(x);
  const std::vector<CurvedSet::Detail>& rows = region.details();
  const auto holds = [](const CurvedSet::Detail& row) { return row.excess == 0; };
  if (std::all_of(rows.begin() + region.set().rows().rows(), rows.end(), holds)) return;

  root_.compute(metric.G);
  for (Vector* vector : {&y_, &trial_y_, &step_, &pull_, &change_, &bent_})
    vector->resize(root_.rank());
  iterations_ = 0;
  copy(shape, x, point_.data());
  Outcome outcome = descend(solution);
  if (outcome != Outcome::kLost && y_.view().norm() > kAstray * first_reach_ && first_reach_ > 0)
    outcome = reconsider(outcome, solution);
  if (outcome == Outcome::kLost && fallback != nullptr && !is_hurried_) {
    copy(shape, fallback, point_.data());
    region.set().clamp(point_.data());
    outcome = descend(solution);
  }
  if (outcome == Outcome::kLost && !is_hurried_)
    outcome = search_around(y_.view().norm(), solution);
  if (outcome == Outcome::kLost) {
    throw NumericalError(
        "the nonlinear constraints did not converge to a feasible point: they may contradict "
        "each other, or leave nothing feasible near the estimate");
  }
  for (int saddle = 0; effort.checks_saddles && saddle < kSaddles && outcome == Outcome::kOptimal;
       ++saddle) {
    best_ = point_;
    best_solution_ = solution;
    const double objective = y_.view().squaredNorm();
    if (!leave_saddle(solution)) break;
    outcome = descend(solution);
    if (outcome == Outcome::kLost || y_.view().squaredNorm() >= objective) {
      point_ = best_;
      solution = best_solution_;
      if (outcome == Outcome::kLost) outcome = Outcome::kFeasible;
      break;
    }
  }
  if (outcome == Outcome::kFeasible) solution.status |= kNotConverged;
  solution.iterations = iterations_;
  copy(shape, point_.data(), x);
}

NonlinearProjector::Outcome NonlinearProjector::descend(Solution& solution) {
  forget_curvature();
  shortest_step_ = 0;
  length_ = kInfinity;
  whiten(point_, y_);
  region_->linearize(point_.data());
  penalties_.assign(region_->details().size(), 0.0);
  int conflicts = 0;
  for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
    ++iterations_;
    const bool has_target = solve_subproblem(solution);
    const bool is_done = has_target && has_converged(solution);
    if (iteration == 0) first_reach_ = has_target && !is_relaxed_ ? trial_y_.view().norm() : 0;
    if (is_done) return Outcome::kOptimal;
    if (is_hurried_ && is_relaxed_ && ++conflicts > kHurriedConflicts) break;
    if (has_target && search_line(solution)) {
      learn_curvature(solution);
    } else if (knows_curvature_) {
      forget_curvature();
      region_->linearize(point_.data());
    } else {
      break;
    }
  }
  region_->linearize(point_.data());
  // A function may round on a scale that neither x nor its value shows.
  if (!is_feasible(kConsistent, kPromised)) return Outcome::kLost;
  const bool is_stationary =
      !is_relaxed_ &&
      length_ <= kNoisyStep * std::max(y_.view().norm(), metric_->is_definite ? 0.0 : 1e-3) +
                     64 * resolution_;
  return is_stationary ? Outcome::kOptimal : Outcome::kFeasible;
}

// Measures the step to target_, and takes it if it is the last.
bool NonlinearProjector::has_converged(const Solution& solution) {
  whiten(target_, trial_y_);
  length_ = (trial_y_.view() - y_.view()).norm();
  resolution_ = find_resolution(solution);
  if (is_relaxed_ || !is_feasible(kSettled)) return false;
  const bool has_stalled = shortest_step_ > 0 && length_ > shortest_step_ &&
                           length_ < 0.1 * kNoisyStep * y_.view().norm();
  // A move outside the range of G has no length in y, so each state is judged by itself.
  const double reach = kNegligibleStep * y_.view().norm() + 4 * resolution_;
  for (int j = 0; j < point_.size() && !has_stalled; ++j) {
    const double negligible = reach * std::sqrt(metric_->G(j, j)) +
                              kNegligibleStep * std::abs(point_[j] - free_[j]) +
                              kSettled * std::abs(point_[j]);
    if (std::abs(target_[j] - point_[j]) > negligible) return false;
  }
  if (!has_stalled) point_ = target_;
  return true;
}

// Far from the origin, the last digit of x or of a row's value is a visible step.
double NonlinearProjector::find_resolution(const Solution& solution) {
  const AnySize shape{point_.size()};
  double total = root_.whitened_rounding(point_.data());
  for (const ActiveRow& row : solution.active) {
    if (row.id < shape.n) continue;
    const Row c = region_->set().rows().row(row.id - shape.n);
    const double terms =
        c.terms(point_.data(), std::abs(region_->details()[row.id - shape.n].value));
    const double variance = variance_of(c, metric_->G, scratch_);
    if (variance > kRankTolerance * uncorrelated_variance(shape, c, metric_->G.data())) {
      total += kEpsilon * terms / std::sqrt(variance);
    }
  }
  return total;
}

// The descent can end where no small move lessens the violation: in a corner inside a keep-out
// zone, or at a centre of symmetry. Starts again along the axes of G, ever farther out.
NonlinearProjector::Outcome NonlinearProjector::search_around(double travelled,
                                                              Solution& solution) {
  const AnySize shape{point_.size()};
  Outcome best = Outcome::kLost;
  double least = kInfinity;
  for (const double factor : {1.0, 4.0, 32.0}) {
    const double radius = factor * (travelled > 0 && travelled < kInfinity ? travelled : 1);
    for (int start = 0; start < 2 * std::min(root_.rank(), kRestartAxes); ++start) {
      point_ = free_;
      add_scaled(shape, start % 2 == 0 ? radius : -radius, root_.rows().row(start / 2),
                 point_.data());
      region_->keep_linear();
      projector_.project(region_->set(), *metric_, point_.data(), solution);
      Outcome outcome = Outcome::kLost;
      try {
        outcome = descend(solution);
      } catch (const DomainError&) {
        continue;
      }
      if (outcome == Outcome::kLost || y_.view().squaredNorm() >= least) continue;
      least = y_.view().squaredNorm();
      best = outcome;
      best_ = point_;
      best_solution_ = solution;
    }
    if (best == Outcome::kLost) continue;
    point_ = best_;
    solution = best_solution_;
    whiten(point_, y_);
    region_->linearize(point_.data());
    break;
  }
  return best;
}

// Near a point where a slope vanishes, one wild step can end at a far optimum. A nearer one wins.
NonlinearProjector::Outcome NonlinearProjector::reconsider(Outcome found, Solution& solution) {
  const Vector far = point_;
  const Solution far_solution = solution;
  const double distance = y_.view().norm();
  const Outcome other = search_around(first_reach_, solution);
  if (other != Outcome::kLost && y_.view().norm() < distance) return other;
  point_ = far;
  solution = far_solution;
  whiten(point_, y_);
  region_->linearize(point_.data());
  return found;
}

// Minimises y'd + d'Hd / 2 on the linearised rows: a projection with G = B'H^-1 B.
bool NonlinearProjector::solve_subproblem(Solution& solution) {
  const AnySize shape{point_.size()};
  const Matrix& B = root_.rows();
  centre_ = free_;
  if (knows_curvature_) {
    half_.reset(root_.rank(), shape.n);
    G_.reset(shape.n, shape.n);
    for (int i = 0; i < root_.rank(); ++i) {
      for (int k = 0; k < root_.rank(); ++k)
        add_scaled(shape, inverse_(i, k), B.row(k), half_.row(i));
      for (int j = 0; j < shape.n; ++j) add_scaled(shape, B(i, j), half_.row(i), G_.row(j));
      add_scaled(shape, y_[i], B.row(i), centre_.data());
      add_scaled(shape, -y_[i], half_.row(i), centre_.data());
    }
  }
  const Metric metric{knows_curvature_ ? G_ : metric_->G, metric_->is_definite};
  const Polyhedron& set = region_->set();
  // Linearised rows may conflict where the true ones do not. Then ask for a part of the way.
  for (int attempt = 0; attempt < kRelaxations; ++attempt) {
    const double asked = std::pow(0.25, attempt);
    is_relaxed_ = asked < 1;
    if (is_relaxed_) {
      relaxed_.reset(shape.n);
      for (int id = 0; id < set.ids(); ++id) {
        const Interval limits = set.limits(id);
        if (id < shape.n) {
          relaxed_.add_bound(id, limits, set.label(id, 1).constraint);
          continue;
        }
        const double slack = (1 - asked) * region_->details()[id - shape.n].excess;
        relaxed_.add_row(set.rows().row(id - shape.n).values,
                         {limits.lower + slack, limits.upper + slack}, set.label(id, 0));
      }
    }
    try {
      target_ = centre_;
      projector_.project(is_relaxed_ ? relaxed_ : set, metric, target_.data(), solution);
      return true;
    } catch (const InfeasibleError&) {
      continue;
    } catch (const NumericalError&) {
      continue;
    }
  }
  return false;
}

// Rows are known by their numbers.
void NonlinearProjector::check_shape() const {
  if (region_->details().size() != penalties_.size()) {
    throw std::invalid_argument("a nonlinear constraint must return the same shape every time");
  }
}

double NonlinearProjector::merit(const Vector& y) const {
  const std::vector<CurvedSet::Detail>& rows = region_->details();
  check_shape();
  double total = y.view().squaredNorm() / 2;
  for (std::size_t i = 0; i < rows.size(); ++i) total += penalties_[i] * std::abs(rows[i].excess);
  return total;
}

// Leaves the accepted point in trial_ and its whitened coordinates in trial_y_.
bool NonlinearProjector::search_line(const Solution& solution) {
  const int n = point_.size();
  for (double& penalty : penalties_) penalty /= 2;
  for (const ActiveRow& row : solution.active) {
    if (row.id >= n)
      penalties_[row.id - n] = std::max(penalties_[row.id - n], 2 * std::abs(row.multiplier));
  }
  const double before = merit(y_);
  const double length = length_;
  const double noise = 8 * kEpsilon * before + 4 * resolution_ * (y_.view().norm() + resolution_);
  // The merit cannot see a move outside the range of P, and it rejects good steps along a curved
  // boundary. Steps that keep halving converge anyway.
  const bool is_trusted = (solution.status & kOutsideRange) != 0 || length < shortest_step_ / 2;
  if (shortest_step_ == 0 || length < shortest_step_) shortest_step_ = length;

  double fraction = 1;
  for (int attempt = 0; attempt < kBacktracks; ++attempt, fraction /= 3) {
    trial_ = target_;
    if (fraction < 1) trial_.view() = point_.view() + fraction * (target_.view() - point_.view());
    region_->set().clamp(trial_.data());
    whiten(trial_, trial_y_);
    try {
      region_->evaluate(trial_.data());
    } catch (const DomainError&) {
      continue;
    }
    const double gain = before - merit(trial_y_);
    const double wanted = 1e-2 * fraction * std::min(length * length, before);
    if (is_trusted || gain >= wanted - noise) return true;
  }
  return false;
}

// Moves to trial_, and updates the Hessian of the Lagrangian by Powell's damped BFGS formula.
void NonlinearProjector::learn_curvature(const Solution& solution) {
  const AnySize shape{root_.rank()};
  whitened_pull(solution, pull_);
  step_.view() = trial_y_.view() - y_.view();
  point_ = trial_;
  y_ = trial_y_;
  region_->linearize(point_.data());
  check_shape();
  if ((solution.status & kOutsideRange) != 0 || is_relaxed_) {
    forget_curvature();
    return;
  }
  whitened_pull(solution, change_);
  change_.view() += step_.view() - pull_.view();
  for (int i = 0; i < shape.n; ++i) bent_[i] = dot(shape, hessian_.row(i), step_.data());
  const double expected = step_.view().dot(bent_.view());
  // Over a tiny step the change of a differenced Jacobian is noise.
  if (!(expected > 0) ||
      step_.view().norm() < kNegligibleStep * y_.view().norm() + 64 * resolution_)
    return;
  double found = step_.view().dot(change_.view());
  if (found < 0.2 * expected) {
    const double share = 0.8 * expected / (expected - found);
    change_.view() = share * change_.view() + (1 - share) * bent_.view();
    found = 0.2 * expected;
  }
  for (int i = 0; i < shape.n; ++i) {
    add_scaled(shape, change_[i] / found, change_.data(), hessian_.row(i));
    add_scaled(shape, -bent_[i] / expected, bent_.data(), hessian_.row(i));
  }
  knows_curvature_ = true;
  if (!invert_definite(hessian_, inverse_)) forget_curvature();
}

void NonlinearProjector::forget_curvature() {
  hessian_.set_identity(root_.rank());
  knows_curvature_ = false;
}

// To a fraction of each row's terms, or of its standard deviation if G is a covariance.
bool NonlinearProjector::is_feasible(double tolerance, double deviations) const {
  const Polyhedron& set = region_->set();
  const AnySize shape{set.dimension()};
  for (int i = 0; i < set.rows().rows(); ++i) {
    const CurvedSet::Detail& row = region_->details()[i];
    if (row.excess == 0) continue;
    const Row c = set.rows().row(i);
    double scale = std::abs(row.value);
    for (int j = 0; j < shape.n; ++j) {
      scale += std::abs(c.values[j]) * std::max(std::abs(point_[j]), 1e-2 * std::abs(free_[j]));
    }
    if (std::abs(row.excess) <= tolerance * scale) continue;
    const double variance =
        metric_->is_definite ? 0 : uncorrelated_variance(shape, c, metric_->G.data());
    if (std::abs(row.excess) > std::min(deviations * std::sqrt(variance), kPromised * scale))
      return false;
  }
  return true;
}

void NonlinearProjector::whiten(const Vector& point, Vector& y) {
  scratch_.view() = point.view() - free_.view();
  root_.whiten(scratch_.data(), y.data());
}

// B J' multipliers, with the rows as last linearised. Bounds are left out: they never bend.
void NonlinearProjector::whitened_pull(const Solution& solution, Vector& pull) {
  const AnySize shape{point_.size()};
  fill_zero(shape, scratch_.data());
  for (const ActiveRow& row : solution.active) {
    if (row.id < shape.n) continue;
    add_scaled(shape, row.multiplier, region_->set().rows().row(row.id - shape.n).values,
               scratch_.data());
  }
  for (int k = 0; k < root_.rank(); ++k) pull[k] = dot(shape, root_.rows().row(k), scratch_.data());
}

}  // namespace kalbound
