#include "filter/methods/nearly_linear.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "linalg/kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

constexpr int kMostRounds = 8;
// In standard deviations: the distance of the probe, and the error at which the rounds end.
constexpr double kProbeLength = 1e-3;
constexpr double kNegligible = 1e-8;
// Each round must leave at most this share of the error.
constexpr double kSlowest = 0.1;
// A row's variance, given the earlier rows, must be this share of what it is without correlations.
constexpr double kThinnest = 1e-2;
// The most that a bend may add to a soft row's own variance, and to a hard row's in the estimate.
constexpr double kSoftBend = 0.1;
constexpr double kHardBend = 0.01;

// Of both signs and in no simple ratio, so that no symmetry of a constraint hides its bend.
double probe_weight(int j) {
  constexpr std::array kWeights{1.09, -0.77, 0.91, -1.27, -0.83, 1.19, 0.73};
  return kWeights[j % kWeights.size()];
}

}  // namespace

bool NearlyLinearProjection::accepts(const Task& task, const Gaussian& estimate) {
  // The earlier point and active set are only for searches, and the NIS for the restricted gain.
  const auto& [model, method, look_ahead, with_soft, moves_covariance, minds_curvature, nis,
               prediction, previous, hint, follower] = task;
  const auto& [kind, inverse_weight, feedback, relinearize, max_iterations] = method;
  const Constraints& constraints = model.constraints;
  return !constraints.nonlinear.empty() && kind == Method::Kind::kProjection &&
         inverse_weight.rows() == 0 && relinearize && max_iterations == 0 && look_ahead == 0 &&
         with_soft && moves_covariance && prediction != nullptr && follower == nullptr &&
         !estimate.is_square_root() && constraints.soft_variances.empty() &&
         constraints.hard.equalities() == 0 &&
         (constraints.hard.is_whole_space() || constraints.hard.contains(estimate.x.data()));
}

bool NearlyLinearProjection::apply(const Task& task, Gaussian& estimate, Solution& solution) {
  if (!accepts(task, estimate)) return false;
  try {
    return project(task, estimate, solution);
  } catch (const DomainError&) {
    return false;
  }
}

bool NearlyLinearProjection::project(const Task& task, Gaussian& estimate, Solution& solution) {
  const AnySize shape{estimate.size()};
  const Polyhedron& domain = task.model.constraints.hard;
  if (!choose_members(task, estimate)) return false;
  if (members_.empty()) {
    solution.clear();
    return true;
  }
  for (Vector* vector : {&point_, &pull_, &next_point_, &next_pull_, &probe_})
    vector->resize(shape.n);
  columns_.resize(shape.n);
  copy(shape, estimate.x.data(), point_.data());
  fill_zero(shape, pull_.data());
  const bool is_soft = std::all_of(members_.begin(), members_.end(),
                                   [](const Member& member) { return member.variance > 0; });
  double earlier = kInfinity;
  for (int round = 1; round <= kMostRounds; ++round) {
    if (!linearize(task, estimate, point_.data(), slopes_) ||
        (round == 1 && !probe(task, estimate)) || !solve(estimate))
      return false;
    if (round == 1 && !is_gentle(task, estimate)) return false;
    // The step is -P times the change of the pull, so their product is its squared length.
    add_scaled(shape, -1.0, next_point_.data(), point_.data());
    add_scaled(shape, -1.0, next_pull_.data(), pull_.data());
    const double length = std::sqrt(std::abs(dot(shape, point_.data(), pull_.data())));
    std::swap(point_, next_point_);
    std::swap(pull_, next_pull_);
    if (!domain.is_whole_space() && !domain.contains(point_.data())) return false;

    // The share of this step that the next would be, and so of the slopes that is still to change.
    double share = length / earlier;
    double turn = 0;
    for (std::size_t i = 0; i < members_.size(); ++i) {
      share += std::abs(members_[i].multiplier) * std::sqrt(members_[i].bend);
      turn += std::sqrt(members_[i].bend / gram_(static_cast<int>(i), static_cast<int>(i)));
    }
    // A hard row must hold to rounding, and P must lie flat on its very tangent.
    const double left = is_soft ? length * std::max(share, turn * turn) : length;
    if (left <= kNegligible) {
      if ((has_others_ || !is_soft) && !holds(task)) return false;
      condition(estimate);
      report(task, round, solution);
      return true;
    }
    if (share > kSlowest) return false;
    earlier = length;
  }
  return false;
}

// False if there are too many, or a shape is in doubt.
bool NearlyLinearProjection::choose_members(const Task& task, const Gaussian& estimate) {
  const std::vector<NonlinearConstraint>& all = task.model.constraints.nonlinear;
  members_.clear();
  sizes_.clear();
  has_others_ = false;
  for (int index = 0; index < static_cast<int>(all.size()); ++index) {
    const NonlinearConstraint& constraint = all[index];
    Function& function = constraint.function->serving("a constraint", estimate.size());
    // Equalities need no value to be chosen, if something else tells how many there are.
    const auto is_equality = [](Interval limits) { return limits.lower == limits.upper; };
    const bool is_known =
        constraint.limits.size() > 1 &&
        std::all_of(constraint.limits.begin(), constraint.limits.end(), is_equality);
    const Vector* value = is_known ? nullptr : &function.evaluate(estimate.x.data());
    const int size = is_known ? static_cast<int>(constraint.limits.size()) : value->size();
    if (!constraint.fits(size)) return false;
    sizes_.push_back(size);
    for (int row = 0; row < size; ++row) {
      const Interval limits = constraint.limit(row);
      const double excess = is_equality(limits) ? 0 : limits.excess((*value)[row]);
      if (excess == 0 && !is_equality(limits)) {
        has_others_ = true;
        continue;
      }
      if (members_.size() == kMaxMembers) return false;
      members_.push_back({index, row, excess < 0 ? limits.lower : limits.upper,
                          excess == 0 ? 0 : std::copysign(1.0, excess), constraint.variance(row)});
    }
  }
  return true;
}

bool NearlyLinearProjection::linearize(const Task& task, const Gaussian& estimate,
                                       const double* point, Matrix& slopes) {
  const Constraints& constraints = task.model.constraints;
  const AnySize shape{estimate.size()};
  const auto count = static_cast<int>(members_.size());
  slopes.resize(count, shape.n);
  for (int i = 0; i < count;) {
    const int index = members_[i].constraint;
    const Linearization linear =
        constraints.nonlinear[index].function->linearize(point, {estimate.P, constraints.hard});
    if (linear.value.size() != sizes_[index] || linear.jacobian.rows() != sizes_[index] ||
        linear.jacobian.cols() != shape.n)
      return false;
    for (; i < count && members_[i].constraint == index; ++i) {
      copy(shape, linear.jacobian.row(members_[i].row).values, slopes.row(i));
      if (&slopes == &slopes_)
        members_[i].residual = linear.value[members_[i].row] - members_[i].limit;
    }
  }
  return true;
}

// With the deviations D and a Hessian H, the bend is about |D H D|^2, which one probe samples.
bool NearlyLinearProjection::probe(const Task& task, const Gaussian& estimate) {
  const int n = estimate.size();
  const Polyhedron& domain = task.model.constraints.hard;
  for (int j = 0; j < n; ++j) {
    const double move = kProbeLength * probe_weight(j) * std::sqrt(estimate.P(j, j));
    const bool has_room = !domain.has_bounds() || domain.limits(j).excess(point_[j] + move) == 0;
    probe_[j] = point_[j] + (has_room ? move : -move);
  }
  if ((!domain.is_whole_space() && !domain.contains(probe_.data())) ||
      !linearize(task, estimate, probe_.data(), turned_))
    return false;
  const Matrix& prior = task.prediction->P;
  for (int i = 0; i < slopes_.rows(); ++i) {
    add_scaled(AnySize{n}, -1.0, slopes_.row(i), turned_.row(i));
    const Row turn = index_row(turned_.row(i), n, columns_.data());
    members_[i].bend =
        uncorrelated_variance(AnySize{n}, turn, prior.data()) / (kProbeLength * kProbeLength);
  }
  return true;
}

// The projection on the members as they are linearised, to next_point_ and next_pull_.
bool NearlyLinearProjection::solve(const Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  const int count = slopes_.rows();
  const double* P = estimate.P.data();
  spreads_.resize(count, shape.n);
  gram_.resize(count, count);
  copy(shape, estimate.x.data(), next_point_.data());
  add_scaled(shape, -1.0, point_.data(), next_point_.data());
  // gram_ = L D L', with L below its diagonal D.
  for (int i = 0; i < count; ++i) {
    Member& member = members_[i];
    const Row c = index_row(slopes_.row(i), shape.n, columns_.data());
    combine(shape, c, P, spreads_.row(i));
    double* own = gram_.row(i);
    own[i] = c.dot(spreads_.row(i)) + member.variance;
    member.multiplier = member.residual + c.dot(next_point_.data());
    for (int k = 0; k < i; ++k) {
      double shared = c.dot(spreads_.row(k));
      for (int l = 0; l < k; ++l) shared -= own[l] * gram_(k, l) * gram_(l, l);
      own[k] = shared / gram_(k, k);
      own[i] -= own[k] * shared;
      member.multiplier -= own[k] * members_[k].multiplier;
    }
    if (!(own[i] > kThinnest * uncorrelated_variance(shape, c, P))) return false;
  }
  copy(shape, estimate.x.data(), next_point_.data());
  fill_zero(shape, next_pull_.data());
  for (int i = count - 1; i >= 0; --i) {
    Member& member = members_[i];
    member.multiplier /= gram_(i, i);
    for (int k = i + 1; k < count; ++k) member.multiplier -= gram_(k, i) * members_[k].multiplier;
    if (!(member.multiplier * member.side >= 0)) return false;
    add_scaled(shape, -member.multiplier, spreads_.row(i), next_point_.data());
    add_scaled(shape, member.multiplier, slopes_.row(i), next_pull_.data());
  }
  return is_finite(shape, next_point_.data());
}

// Whether the equalities' bends are small beside their variances: see curvature.hpp. An update that
// has moved along a curve has turned its normal, and that variance is not a true one.
bool NearlyLinearProjection::is_gentle(const Task& task, const Gaussian& estimate) const {
  const Gaussian& prior = *task.prediction;
  for (int i = 0; i < slopes_.rows(); ++i) {
    const Member& member = members_[i];
    if (member.side != 0 || member.bend <= kSoftBend * member.variance) continue;
    double spread = 1;
    for (int j = 0; j < estimate.size(); ++j) {
      const double move = estimate.x[j] - prior.x[j];
      if (move != 0) spread += move * move / prior.P(j, j);
    }
    if (!(member.bend * spread <= kHardBend * gram_(i, i))) return false;
  }
  return true;
}

// At point_: the hard members to rounding, and the other rows outright.
bool NearlyLinearProjection::holds(const Task& task) const {
  const std::vector<NonlinearConstraint>& all = task.model.constraints.nonlinear;
  std::size_t next = 0;
  for (int index = 0; index < static_cast<int>(all.size()); ++index) {
    const Vector& value = all[index].function->evaluate(point_.data());
    if (value.size() != sizes_[index]) return false;
    for (int row = 0; row < value.size(); ++row) {
      double allowed = 0;
      if (next < members_.size() && members_[next].constraint == index &&
          members_[next].row == row) {
        const auto slope = slopes_.view().row(static_cast<Index>(next));
        allowed =
            8 * kRounding * (std::abs(value[row]) + slope.cwiseAbs().dot(point_.view().cwiseAbs()));
        if (members_[next++].variance > 0) continue;
      }
      if (std::abs(all[index].limit(row).excess(value[row])) > allowed) return false;
    }
  }
  return true;
}

// Moves to point_, and takes each equality for a measurement of P.
void NearlyLinearProjection::condition(Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  copy(shape, point_.data(), estimate.x.data());
  bool has_changed = false;
  for (int i = 0; i < slopes_.rows(); ++i) {
    if (members_[i].side != 0) continue;
    estimate.condition(index_row(slopes_.row(i), shape.n, columns_.data()), members_[i].variance);
    has_changed = true;
  }
  if (has_changed) estimate.tidy_covariance();
}

void NearlyLinearProjection::report(const Task& task, int iterations, Solution& solution) const {
  solution.clear();
  solution.iterations = iterations;
  for (const Member& member : members_) {
    const NonlinearConstraint& constraint = task.model.constraints.nonlinear[member.constraint];
    solution.active.push_back({kNoRow,
                               {constraint.index, constraint.first_row + member.row, 0},
                               member.multiplier,
                               member.side == 0});
  }
}

}  // namespace kalbound
