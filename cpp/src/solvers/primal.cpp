// The paper's primal active-set method (section 4.1), as the anytime solver.
#include <algorithm>
#include <cmath>

#include "solvers/active_set_kernels.hpp"
#include "solvers/projector.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {

void Projector::project_within(const Budget& budget, const Polyhedron& set, const Metric& metric,
                               double* x, Solution& solution, HeldEqualities* held) {
  const Problem problem{set, metric, x, solution, held};
  const AnySize shape{set.dimension()};
  double* change = budget.last_change;
  // Without a feasible point, or where G cannot move, only the exact answer keeps the promise.
  const auto solve_exactly = [&] {
    copy(shape, start_.data(), x);
    project(set, metric, x, solution, nullptr, held);
  };
  begin(problem);
  if (!hold_equalities(problem) || solution.status != kOk || !find_start(budget, problem)) {
    solve_exactly();
    return;
  }
  for (;;) {
    if (solution.iterations == budget.iterations) {
      solution.status |= kIterationLimit;
      break;
    }
    ++solution.iterations;
    // The target is the projection of the free estimate on the working rows, taken as equalities.
    copy(shape, start_.data(), target_.data());
    for (int i = 0; i < active_.count; ++i) active_.members[i].multiplier = 0;
    for (int pass = 0; pass < 2; ++pass) {
      load_residuals(problem, target_.data());
      active_.correct(shape, target_.data());
    }
    for (int j = 0; j < shape.n; ++j) reach_[j] = std::max(reach_[j], std::abs(target_[j]));
    double fraction = 1;
    const Violation blocking = first_blocking(problem, fraction);
    for (int j = 0; j < shape.n; ++j) {
      change[j] = fraction * (target_[j] - x[j]);
      x[j] = blocking.id < 0 ? target_[j] : x[j] + change[j];
    }
    if (blocking.id >= 0) {
      if (activate(problem, blocking)) continue;
      solve_exactly();
      return;
    }
    const int misplaced = most_misplaced();
    if (misplaced < 0) break;
    marks_[active_.members[misplaced].id] = Mark::kFree;
    active_.drop(shape, misplaced);
  }
  has_implied_ = true;  // verify every row
  finish(problem);
}

// Tries the estimate clipped to the bounds, then the caller's point.
bool Projector::find_start(const Budget& budget, const Problem& problem) {
  const Polyhedron& set = problem.set;
  const AnySize shape{set.dimension()};
  double* x = problem.x;
  copy(shape, x, target_.data());
  set.clamp(x);
  if (!is_feasible(set, x)) {
    if (budget.start == nullptr || !is_feasible(set, budget.start)) return false;
    copy(shape, budget.start, x);
  }
  for (int j = 0; j < shape.n; ++j) reach_[j] = std::max(reach_[j], std::abs(x[j]));
  // Rows that are tight here and violated there would each cost an iteration that goes nowhere.
  for (int id = 0; id < set.ids(); ++id) {
    const Row c = row(set, id);
    const Interval limits = set.limits(id);
    const double outside = limits.excess(c.dot(target_.data()));
    if (marks_[id] != Mark::kFree || outside == 0) continue;
    const double limit = outside > 0 ? limits.upper : limits.lower;
    if (std::abs(c.dot(x) - limit) <= kRounding * scale(c, limit)) {
      activate(problem, {id, std::copysign(1.0, outside)});
    }
  }
  return true;
}

bool Projector::is_feasible(const Polyhedron& set, const double* x) const {
  for (int id = 0; id < set.ids(); ++id) {
    const Row c = row(set, id);
    const double allowed = id < set.dimension() ? 0 : kConsistent * c.terms(x);
    if (std::abs(set.limits(id).excess(c.dot(x))) > allowed) return false;
  }
  return true;
}

bool Projector::activate(const Problem& problem, Violation violation) {
  const AnySize shape{problem.set.dimension()};
  const Row c = row(problem.set, violation.id);
  if (active_.offer(shape, problem.metric, c) != ActiveSet::Candidate::kIndependent) return false;
  const Interval limits = problem.set.limits(violation.id);
  ActiveSet::Member& member = active_.members[active_.count++];
  member.id = violation.id;
  member.side = violation.side;
  member.limit = violation.side > 0 ? limits.upper : limits.lower;
  member.multiplier = 0;
  marks_[violation.id] = Mark::kActive;
  return true;
}

// The first row met on the way to the target. `fraction` becomes the paper's tau_max.
Projector::Violation Projector::first_blocking(const Problem& problem, double& fraction) const {
  Violation first{-1, 0};
  for (int id = 0; id < problem.set.ids(); ++id) {
    if (marks_[id] != Mark::kFree) continue;
    const Row c = row(problem.set, id);
    const double there = c.dot(target_.data());
    const double outside = problem.set.limits(id).excess(there);
    if (std::abs(outside) <= 16 * kRounding * scale(c, there)) continue;
    const double reached = std::clamp(1 - outside / (there - c.dot(problem.x)), 0.0, 1.0);
    const bool is_past = outside * (there - c.dot(problem.x)) <= 0;
    if (is_past || reached < fraction || first.id < 0) {
      fraction = is_past ? 0 : reached;
      first = {id, std::copysign(1.0, outside)};
    }
  }
  return first;
}

// The member whose multiplier has the wrong sign by most, or -1.
int Projector::most_misplaced() const {
  int worst = -1;
  double worst_pull = 0;
  double total = 0;
  for (int i = 0; i < active_.count; ++i) {
    const ActiveSet::Member& member = active_.members[i];
    const double pull = member.side * member.multiplier * std::sqrt(member.length);
    total += std::abs(pull);
    if (pull < worst_pull) {
      worst_pull = pull;
      worst = i;
    }
  }
  return -worst_pull > 16 * kRounding * total ? worst : -1;
}

}  // namespace kalbound
