// What the dual and the primal method share: the equalities and the final checks.
#include "solvers/projector.hpp"

#include <algorithm>
#include <cmath>

#include "solvers/active_set_kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

// The largest angle by which rounding, in float32 or in typed digits, turns a flat covariance.
constexpr double kTilt = 1e-4;

// A row of zeros has no scale of its own, and borrows that of the other rows.
double scale_of_others(const Polyhedron& set, const Vector& reach) {
  double largest = reach.view().maxCoeff();
  double nearest_limit = kInfinity;
  for (int id = 0; id < set.ids(); ++id) {
    if (id >= set.dimension()) {
      const Row c = set.rows().row(id - set.dimension());
      if (c.count == 0) continue;
      for (int j = 0; j < set.dimension(); ++j) {
        largest = std::max(largest, std::abs(c.values[j]) * reach[j]);
      }
    }
    for (const double limit : {set.limits(id).lower, set.limits(id).upper}) {
      if (limit != 0) nearest_limit = std::min(nearest_limit, std::abs(limit));
    }
  }
  return nearest_limit < kInfinity ? std::max(largest, nearest_limit) : largest;
}

}  // namespace

void HeldEqualities::assign(const ActiveSet& factor, int number) {
  const AnySize shape{factor.U.cols()};
  rows.resize(shape.n, shape.n);
  gains.resize(shape.n, shape.n);
  count = number;
  has_rigid = is_magnified = false;
  for (int i = 0; i < count; ++i) {
    const ActiveSet::Member& member = factor.members[i];
    copy(shape, factor.U.row(i), rows.row(i));
    set_scaled(shape, member.inverse_pivot, factor.W.row(i), gains.row(i));
    is_magnified |= member.pivot < kCancelled * member.length;
  }
}

void Projector::project(const Polyhedron& set, const Metric& metric, double* x, Solution& solution,
                        const Solution* hint, HeldEqualities* held) {
  const Problem problem{set, metric, x, solution, held};
  const bool is_simple = set.rows().rows() == 0 && (hint == nullptr || hint->active.size() < 2);
  if ((is_simple && rests_on_one_bound(problem)) || solve(problem, hint)) return;
  if (metric.is_definite) throw InfeasibleError(conflict_);
  project_in_limit(problem);
}

void Projector::project_on_equalities(const Polyhedron& set, const Metric& metric, double* x,
                                      HeldEqualities& held) {
  const Problem problem{set, metric, x, unreported_, &held};
  begin(problem);
  if (!hold_equalities(problem)) throw InfeasibleError(conflict_);
}

void Projector::reserve(const Polyhedron& set) {
  const int n = set.dimension();
  marks_.reserve(set.ids());
  if (set.equalities() > 0 && flat_.U.cols() != n) {
    flat_.reset(n);
    unreported_.active.reserve(n);
  }
  if (n == start_.size()) return;
  active_.reset(n);
  axes_.edit().set_identity(n);
  axes_.index();
  rigid_.reset(n);
  for (Vector* vector : {&start_, &reach_, &target_, &rigid_move_, &on_one_bound_})
    vector->reset(n);
}

void Projector::begin(const Problem& problem) {
  const int n = problem.set.dimension();
  reserve(problem.set);
  problem.solution.clear();
  problem.solution.active.reserve(n);
  marks_.assign(problem.set.ids(), Mark::kFree);
  active_.count = equalities_ = 0;
  distance_ = 0;
  tolerance_ = kRounding;
  has_implied_ = false;
  if (!rigid_.is_whole_space()) rigid_.reset(n);
  using P = AnySize::Pack;
  for_packs(AnySize{n}, [&](int at) {
    const P value = P::load(problem.x + at);
    value.store(start_.data() + at);
    abs(value).store(reach_.data() + at);
  });
}

double Projector::scale(Row c, double limit) const {
  return c.terms(reach_.data(), std::abs(limit));
}

// The residual that the row just offered would have if the members held exactly. `noise` receives
// its rounding error.
double Projector::unexplained(const Problem& problem, Row c, double limit, double& noise) const {
  double residual = c.dot(problem.x) - limit;
  double terms = scale(c, limit);
  for (int i = 0; i < active_.count; ++i) {
    const ActiveSet::Member& member = active_.members[i];
    const Row other = row(problem.set, member.id);
    residual -= active_.shares[i] * (other.dot(problem.x) - member.limit);
    terms += std::abs(active_.shares[i]) * scale(other, member.limit);
  }
  terms += std::sqrt(active_.members[active_.count].length * distance_);
  noise = c.count > 0 ? 4 * kRounding * terms : 1e-12 * scale_of_others(problem.set, reach_);
  return residual;
}

void Projector::load_residuals(const Problem& problem, const double* x) {
  for (int i = 0; i < active_.count; ++i) {
    const ActiveSet::Member& member = active_.members[i];
    active_.shares[i] = row(problem.set, member.id).dot(x) - member.limit;
  }
}

// Whether the variance of the equality just offered is an artefact, from which nothing may be
// learnt: it is below the last digits of the row's value, or P is flat and only tilted by rounding.
bool Projector::is_spurious(const Problem& problem, Row c, double limit) const {
  if (problem.metric.is_definite) return false;
  const ActiveSet::Member& member = active_.members[active_.count];
  const double resolution = kResolved * scale(c, 0);
  if (member.pivot <= resolution * resolution) return true;
  if (member.pivot > kTilt * kTilt * member.length) return false;
  // A tilt is tiny, and yet to condition on it would take a good part of the row's own terms.
  const double* u = active_.U.row(active_.count);
  const double* w = active_.W.row(active_.count);
  double terms = 0;
  double taken = 0;
  for (int j = 0; j < problem.set.dimension(); ++j) {
    terms += u[j] * u[j] * problem.metric.G(j, j);
    taken += u[j] * w[j] * (u[j] * w[j] * member.inverse_pivot);
  }
  if (member.pivot > kTilt * kTilt * terms || taken < 1e-3 * terms) return false;
  double noise = 0;
  const double residual = unexplained(problem, c, limit, noise);
  return std::abs(residual) <= 10 * std::sqrt(member.pivot) + noise;
}

// Factorises every equality, even after a conflict, because the caller may need them all.
bool Projector::hold_equalities(const Problem& problem) {
  const Polyhedron& set = problem.set;
  const int n = set.dimension();
  const AnySize shape{n};
  bool is_consistent = true;
  for (int id = n; id < set.ids(); ++id) {
    if (!set.is_equality(id)) continue;
    const Row c = row(set, id);
    const double limit = set.limits(id).upper;
    ActiveSet::Candidate candidate = active_.offer(shape, problem.metric, c);
    if (candidate == ActiveSet::Candidate::kIndependent && is_spurious(problem, c, limit)) {
      candidate = ActiveSet::Candidate::kNoVariance;
    }
    marks_[id] = Mark::kActive;
    if (candidate == ActiveSet::Candidate::kIndependent) {
      ActiveSet::Member& member = active_.members[active_.count++];
      member.id = id;
      member.side = member.multiplier = 0;
      member.limit = limit;
      // x has not moved yet, but the rounding in a later row's shares grows with this move.
      const double residual = c.dot(problem.x) - limit;
      distance_ = std::max(distance_, residual * residual / member.length);
      continue;
    }
    has_implied_ = true;
    // Keep what is left of the row: all of it, or its part on states that are known exactly.
    double* u = active_.U.row(active_.count);
    bool is_left = false;
    for (int j = 0; j < n; ++j) {
      const bool is_noise = problem.metric.G(j, j) > 0
                                ? candidate == ActiveSet::Candidate::kDependent
                                : std::abs(u[j]) <= kConsistent * std::abs(c.values[j]);
      if (is_noise) u[j] = 0;
      is_left |= u[j] != 0;
    }
    double noise = 0;
    double residual = unexplained(problem, c, limit, noise);
    if (std::abs(residual) <= noise) residual = 0;
    if (is_left) {
      rigid_.add_row(u, {-residual, -residual}, set.label(id, 0));
      // A variance too small to tell from rounding may still have moved the estimate.
      const ActiveSet::Member& offered = active_.members[active_.count];
      const double unseen =
          10 * std::sqrt(std::max(kRankTolerance * offered.length, offered.pivot));
      if (std::abs(residual) > std::max(kPromised * scale(c, limit), unseen))
        problem.solution.status |= kOutsideRange;
    } else if (std::abs(residual) > kConsistent * scale(c, limit) && is_consistent) {
      is_consistent = false;
      note_conflict(problem, {id, 0});
    }
  }
  equalities_ = active_.count;
  if (problem.held != nullptr) {
    problem.held->assign(active_, equalities_);
    problem.held->has_rigid = !rigid_.is_whole_space();
  }
  if (!is_consistent || !meet_rigid_rows(problem)) return false;
  load_residuals(problem, problem.x);
  active_.correct(shape, problem.x);
  for (int i = 0; i < active_.count; ++i) {
    distance_ += active_.shares[i] * active_.shares[i] * active_.members[i].pivot;
  }
  if (!rigid_.is_whole_space()) mend_equalities(problem);
  for (int j = 0; j < n; ++j) reach_[j] = std::max(reach_[j], std::abs(problem.x[j]));
  return true;
}

// Along these rows P + eI is eI, so in the limit they are met by the shortest Euclidean move. This
// also stops rounding from drifting off an equality that the dynamics preserve.
bool Projector::meet_rigid_rows(const Problem& problem) {
  if (rigid_.is_whole_space()) return true;
  const AnySize shape{rigid_.dimension()};
  fill_zero(shape, rigid_move_.data());
  // Solved at least once, so that the helper has its memory before drift calls for it.
  if (helper_ && rigid_.contains(rigid_move_.data())) return true;
  const Metric identity{axes_.matrix(), true};
  if (problem.metric.is_definite ||
      !helper().solve({rigid_, identity, rigid_move_.data(), rigid_solution_}, nullptr)) {
    conflict_.clear();
    for (int id = shape.n; id < problem.set.ids(); ++id) {
      if (problem.set.is_equality(id)) conflict_.push_back(problem.set.label(id, 0));
    }
    return problem.metric.is_definite && rigid_.contains(rigid_move_.data());
  }
  add_scaled(shape, 1.0, rigid_move_.data(), problem.x);
  return true;
}

// A row takes on the rounding of the way there, and of the rows that G ties it to. That may be
// large on its own scale, as for a speed beside a position of millions.
void Projector::mend_equalities(const Problem& problem) {
  const Polyhedron& set = problem.set;
  const auto slip = [&](int id, double tolerance) {
    const Row c = row(set, id);
    const double residual = c.dot(problem.x) - set.limits(id).upper;
    return std::abs(residual) > tolerance * c.terms(problem.x) ? residual : 0;
  };
  bool has_slipped = false;
  for (int id = set.dimension(); id < set.ids(); ++id)
    has_slipped |= set.is_equality(id) && slip(id, kConsistent) != 0;
  if (!has_slipped) return;
  flat_.factor_equalities(set, axes_.matrix());
  for (int i = 0; i < flat_.count; ++i) flat_.shares[i] = slip(flat_.members[i].id, kRounding);
  flat_.correct(AnySize{set.dimension()}, problem.x);
}

Projector& Projector::helper() {
  if (!helper_) helper_ = std::make_unique<Projector>();
  return *helper_;
}

void Projector::note_conflict(const Problem& problem, Violation violation) {
  conflict_.assign(1, problem.set.label(violation.id, violation.side));
  const double length = active_.members[active_.count].length;
  for (int i = 0; i < active_.count; ++i) {
    const ActiveSet::Member& member = active_.members[i];
    if (active_.shares[i] * active_.shares[i] * member.length >
        kConsistent * kConsistent * length) {
      conflict_.push_back(problem.set.label(member.id, member.side));
    }
  }
}

void Projector::finish(const Problem& problem) {
  const Polyhedron& set = problem.set;
  if (!is_finite(AnySize{set.dimension()}, problem.x)) {
    throw NumericalError("the projection overflowed: a limit or a row is huge");
  }
  if (set.equalities() > 0) mend_equalities(problem);
  for (int i = 0; i < active_.count; ++i) {
    const ActiveSet::Member& member = active_.members[i];
    if (member.id < set.dimension()) problem.x[member.id] = member.limit;
    const double multiplier = member.multiplier * member.side < 0 ? 0 : member.multiplier;
    problem.solution.active.push_back(
        {member.id, set.label(member.id, member.side), multiplier, i < equalities_});
  }
  set.clamp(problem.x);
  if (set.rows().rows() > 0 && !meets_rows(problem)) mend_rows(problem);
}

bool Projector::meets_rows(const Problem& problem) const {
  const Polyhedron& set = problem.set;
  for (int id = set.dimension(); id < set.ids(); ++id) {
    const Row c = row(set, id);
    if (marks_[id] == Mark::kFree && !has_implied_) continue;
    const double value = c.dot(problem.x);
    const double excess = std::abs(set.limits(id).excess(value));
    if (excess <= kPromised * scale(c, value) || c.count == 0) continue;
    const double length =
        uncorrelated_variance(AnySize{set.dimension()}, c, problem.metric.G.data());
    if (!(excess <= 8 * kRounding * std::sqrt(length * distance_))) return false;
  }
  return true;
}

}  // namespace kalbound
