#include "filter/methods/nearly_linear.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "filter/curvature.hpp"
#include "linalg/kernels.hpp"
#include "model/map/walls.hpp"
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
constexpr std::array kProbeWeights{1.09, -0.77, 0.91, -1.27, -0.83, 1.19, 0.73};
// A soft row that keeps this share of its variance is too blunt to need the Joseph form.
constexpr double kBlunt = 1e-2;

}  // namespace

bool NearlyLinearProjection::accepts(const Task& task, const Gaussian& estimate) {
  // The earlier point and active set are only for searches, and the NIS for the restricted gain.
  const auto& [model, method, look_ahead, with_soft, moves_covariance, minds_curvature, nis,
               prediction, previous, hint, follower, walls, is_hurried] = task;
  const auto& [kind, inverse_weight, feedback, relinearize, max_iterations, steps, iterations] =
      method;
  const Constraints& constraints = model.constraints;
  return !constraints.nonlinear.empty() && kind == Method::Kind::kProjection &&
         inverse_weight.rows() == 0 && relinearize && max_iterations == 0 && look_ahead == 0 &&
         with_soft && moves_covariance && prediction != nullptr && follower == nullptr &&
         (walls == nullptr || walls->size() == 0) && !estimate.is_square_root() &&
         constraints.soft_variances.empty() && constraints.hard.equalities() == 0 &&
         (constraints.hard.is_whole_space() || constraints.hard.contains(estimate.x.data()));
}

bool NearlyLinearProjection::apply(const Task& task, Gaussian& estimate, Solution& solution) {
  if (!accepts(task, estimate)) return false;
  try {
    if (!choose_members(task, estimate)) return false;
    if (members_.empty()) solution.clear();
    return members_.empty() || with_shape(estimate.size(), [&](auto shape) {
             return project(shape, task, estimate, solution);
           });
  } catch (const DomainError&) {
    return false;
  }
}

template <class Shape>
bool NearlyLinearProjection::project(Shape shape, const Task& task, Gaussian& estimate,
                                     Solution& solution) {
  const Polyhedron& domain = task.model.constraints.hard;
  if (point_.size() != shape.n) {
    for (Vector* vector : {&point_, &pull_, &next_point_, &next_pull_, &probe_, &weights_,
                           &variances_, &prior_variances_})
      vector->reset(shape.n);
    for (Matrix* matrix : {&turned_, &spreads_}) matrix->reset(kMaxMembers, shape.n);
    for (int j = 0; j < shape.n; ++j)
      weights_[j] = kProbeLength * kProbeWeights[j % kProbeWeights.size()];
  }
  copy(shape, estimate.x.data(), point_.data());
  fill_zero(shape, pull_.data());
  if (!probe(shape, task, estimate)) return false;
  const bool is_soft = std::all_of(members_.begin(), members_.end(),
                                   [](const Member& member) { return member.variance > 0; });
  double earlier = kInfinity;
  for (int round = 1; round <= kMostRounds; ++round) {
    if ((round > 1 && !linearize(task, estimate, point_.data())) || !solve(shape, estimate))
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
      turn += std::sqrt(members_[i].bend / gram_[i][i]);
    }
    // A hard row must hold to rounding, and P must lie flat on its very tangent.
    const double left = is_soft ? length * std::max(share, turn * turn) : length;
    if (left <= kNegligible) {
      if ((has_others_ || !is_soft) && !holds(task)) return false;
      condition(shape, estimate);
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
                                       const double* point) {
  const Constraints& constraints = task.model.constraints;
  for (auto member = members_.begin(); member != members_.end();) {
    const int index = member->constraint;
    const auto [value, J] =
        constraints.nonlinear[index].function->linearize(point, {estimate.P, constraints.hard});
    if (value.size() != sizes_[index] || J.rows() != value.size() || J.cols() != estimate.size())
      return false;
    for (; member != members_.end() && member->constraint == index; ++member) {
      member->c = J.row(member->row);
      member->residual = value[member->row] - member->limit;
    }
  }
  return true;
}

// With the deviations D and a Hessian H, the bend is about |D H D|^2, which one probe samples.
// Leaves the members linearised at the estimate.
template <class Shape>
bool NearlyLinearProjection::probe(Shape shape, const Task& task, const Gaussian& estimate) {
  using P = typename Shape::Pack;
  const Polyhedron& domain = task.model.constraints.hard;
  const double* own = estimate.P.data();
  const double* prior = task.prediction->P.data();
  for (int j = 0; j < shape.n; ++j, own += shape.stride() + 1, prior += shape.stride() + 1) {
    variances_[j] = *own;
    prior_variances_[j] = *prior;
  }
  for_packs(shape, [&](int at) {
    const P x = P::load(point_.data() + at);
    const P move = P::load(weights_.data() + at) * sqrt(P::load(variances_.data() + at));
    const P has_room = (P::load(domain.lower().data() + at) <= x + move) &
                       (x + move <= P::load(domain.upper().data() + at));
    select(has_room, x + move, x - move).store(probe_.data() + at);
  });
  if ((!domain.is_whole_space() && !domain.contains(probe_.data())) ||
      !linearize(task, estimate, probe_.data()))
    return false;
  const auto count = static_cast<int>(members_.size());
  for (int i = 0; i < count; ++i) copy(shape, members_[i].c.values, turned_.row(i));
  if (!linearize(task, estimate, point_.data())) return false;
  for (int i = 0; i < count; ++i) {
    P total = 0.0;
    for_packs(shape, [&](int at) {
      const P turn = P::load(turned_.row(i) + at) - P::load(members_[i].c.values + at);
      total = madd(turn * turn, P::load(prior_variances_.data() + at), total);
    });
    members_[i].bend = sum(total) / (kProbeLength * kProbeLength);
  }
  return true;
}

// The projection on the members as they are linearised, to next_point_ and next_pull_.
template <class Shape>
bool NearlyLinearProjection::solve(Shape shape, const Gaussian& estimate) {
  using P = typename Shape::Pack;
  const auto count = static_cast<int>(members_.size());
  const double* x = estimate.x.data();
  const double* point = point_.data();
  const auto spread = [&](int i) { return spreads_.data() + i * shape.stride(); };
  for (int i = 0; i < count; ++i) {
    Member& member = members_[i];
    const double* c = member.c.values;
    combine(shape, member.c, estimate.P.data(), spread(i));
    P uncorrelated = 0.0;
    P offset = 0.0;
    for_packs(shape, [&](int at) {
      const P entries = P::load(c + at);
      uncorrelated = madd(entries * entries, P::load(variances_.data() + at), uncorrelated);
      offset = madd(entries, P::load(x + at) - P::load(point + at), offset);
    });
    auto& own = gram_[i];
    own[i] = dot(shape, c, spread(i)) + member.variance;
    member.multiplier = member.residual + sum(offset);
    for (int k = 0; k < i; ++k) {
      double shared = dot(shape, c, spread(k));
      for (int l = 0; l < k; ++l) shared -= own[l] * gram_[k][l] * gram_[l][l];
      own[k] = shared / gram_[k][k];
      own[i] -= own[k] * shared;
      member.multiplier -= own[k] * members_[k].multiplier;
    }
    if (!(own[i] > kThinnest * sum(uncorrelated))) return false;
  }
  double* next_point = next_point_.data();
  double* next_pull = next_pull_.data();
  copy(shape, x, next_point);
  fill_zero(shape, next_pull);
  for (int i = count - 1; i >= 0; --i) {
    Member& member = members_[i];
    member.multiplier /= gram_[i][i];
    for (int k = i + 1; k < count; ++k) member.multiplier -= gram_[k][i] * members_[k].multiplier;
    if (!(member.multiplier * member.side >= 0)) return false;
    add_scaled(shape, -member.multiplier, spread(i), next_point);
    add_scaled(shape, member.multiplier, member.c.values, next_pull);
  }
  return is_finite(shape, next_point);
}

// Whether the equalities' bends are small beside their variances: see curvature.hpp. An update that
// has moved along a curve has turned its normal, and that variance is not a true one.
bool NearlyLinearProjection::is_gentle(const Task& task, const Gaussian& estimate) {
  const Gaussian& prior = *task.prediction;
  bool needs_noise = false;
  for (std::size_t i = 0; i < members_.size(); ++i) {
    const Member& member = members_[i];
    const double rounding =
        member.variance > 0 ? 0 : 1e3 * kResolved * member.c.terms(point_.data());
    if (gram_[i][i] <= rounding * rounding) return false;
    if (member.side != 0 || member.bend <= kSoftBend * member.variance) continue;
    double spread = 1;
    for (int j = 0; j < estimate.size(); ++j) {
      const double move = estimate.x[j] - prior.x[j];
      if (move != 0) spread += move * move / prior.P(j, j);
    }
    if (!(member.bend * spread <= kHardBend * gram_[i][i])) return false;
    needs_noise = true;
  }
  if (!needs_noise) return true;
  root_.compute(prior.P, kNearlyFlat);
  return root_.rank() == prior.size();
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
        allowed = 8 * kRounding * members_[next].c.terms(point_.data(), std::abs(value[row]));
        if (members_[next++].variance > 0) continue;
      }
      if (std::abs(all[index].limit(row).excess(value[row])) > allowed) return false;
    }
  }
  return true;
}

// Moves to point_, and takes each equality for a measurement of P.
template <class Shape>
void NearlyLinearProjection::condition(Shape shape, Gaussian& estimate) {
  const auto count = static_cast<int>(members_.size());
  copy(shape, point_.data(), estimate.x.data());
  bool is_blunt = true;
  for (int i = 0; i < count; ++i)
    is_blunt &= members_[i].side == 0 && members_[i].variance > kBlunt * gram_[i][i];
  if (is_blunt) {
    // The rows of D^-1/2 L^-1 C P are what P loses.
    for (int i = 0; i < count; ++i) {
      for (int k = 0; k < i; ++k) add_scaled(shape, -gram_[i][k], spreads_.row(k), spreads_.row(i));
    }
    for (int i = 0; i < count; ++i)
      set_scaled(shape, 1 / std::sqrt(gram_[i][i]), spreads_.row(i), spreads_.row(i));
    return estimate.subtract_outers(spreads_, count);
  }
  bool has_changed = false;
  for (const Member& member : members_) {
    if (member.side == 0) estimate.condition(member.c, member.variance);
    has_changed |= member.side == 0;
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
