// The dual active-set method (Goldfarb and Idnani, 1983).
//
// It starts at the unconstrained estimate and needs no feasible point. Each iterate is the
// projection on its own active rows, and the distance only grows, so no active set comes twice.
#include <algorithm>
#include <cmath>

#include "solvers/active_set_kernels.hpp"
#include "solvers/projector.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

constexpr int kPolishes = 3;

}  // namespace

// The largest violation so far: in standard deviations, so that the choice depends on no units.
struct Projector::Worst {
  Violation violation{-1, 0};
  double score = -1;

  void consider(int id, double outside, double variance) {
    const double own = outside * outside / variance;
    if (own <= score) return;
    score = own;
    violation = {id, std::copysign(1.0, outside)};
  }
};

// Among the bounds that are free, and violated by more than `rounding(offset)`.
template <class Shape, class Rounding, class IsFree>
KALBOUND_INLINE Projector::Worst Projector::worst_bound(Shape shape, const Problem& problem,
                                                        Rounding&& rounding, IsFree&& is_free) {
  using P = typename Shape::Pack;
  const double* lower = problem.set.lower().data();
  const double* upper = problem.set.upper().data();
  const double* G = problem.metric.G.data();
  Worst worst;
  for_packs(shape, [&](int at) KALBOUND_INLINE_LAMBDA {
    const P value = P::load(problem.x + at);
    const P outside = value - min(max(value, P::load(lower + at)), P::load(upper + at));
    unsigned violated = bits(rounding(at) < abs(outside));
    if (violated == 0) return;
    double distances[P::kWidth];
    outside.store(distances);
    for (; violated != 0; violated &= violated - 1) {
      const int lane = lowest_bit(violated);
      const int j = at + lane;
      if (is_free(j)) worst.consider(j, distances[lane], G[j * shape.stride() + j]);
    }
  });
  return worst;
}

// False if a row is out of reach: the set is empty, or G is singular in the way.
bool Projector::solve(const Problem& problem, const Solution* hint) {
  begin(problem);
  if (problem.set.equalities() > 0 && !hold_equalities(problem)) return false;
  const bool is_solved = with_shape(problem.set.dimension(),
                                    [&](auto shape) { return solve_dual(shape, problem, hint); });
  if (is_solved) finish(problem);
  return is_solved;
}

// The method's first iteration, for bounds alone, without the factor that later ones would need.
// It is usually the last. If not, this returns false and leaves x alone.
bool Projector::rests_on_one_bound(const Problem& problem) {
  const Polyhedron& set = problem.set;
  on_one_bound_.resize(set.dimension());
  return with_shape(set.dimension(), [&](auto shape) {
    using P = typename decltype(shape)::Pack;
    const double* G = problem.metric.G.data();
    double* x = problem.x;
    double* moved = on_one_bound_.data();
    const Violation violation =
        worst_bound(
            shape, problem, [](int /*at*/) { return P(0.0); }, [](int /*j*/) { return true; })
            .violation;
    const int j = violation.id;
    if (j < 0) return false;
    const double limit = violation.side > 0 ? set.upper()[j] : set.lower()[j];
    const double multiplier = (x[j] - limit) * (1 / G[j * shape.stride() + j]);
    unsigned outside = 0;
    for_packs(shape, [&](int at) {
      const P value = madd(P(-multiplier), P::load(G + j * shape.stride() + at), P::load(x + at));
      value.store(moved + at);
      const P is_inside =
          (P::load(set.lower().data() + at) <= value) & (value <= P::load(set.upper().data() + at));
      const bool holds_j = j >= at && j < at + P::kWidth;
      outside |= bits(!is_inside) & ~(holds_j ? 1U << (j - at) : 0U);
    });
    if (outside != 0 || !is_finite(shape, moved)) return false;
    copy(shape, moved, x);
    x[j] = limit;
    problem.solution.clear();
    problem.solution.iterations = 1;
    problem.solution.active.push_back({j, set.label(j, violation.side), multiplier, false});
    return true;
  });
}

template <class Shape>
bool Projector::solve_dual(Shape shape, const Problem& problem, const Solution* hint) {
  const int ids = problem.set.ids();
  // G changes with every step, so last step's factor is of no use. Its rows spare the searches.
  if (hint != nullptr && tries_hinted_rows(problem.set)) {
    for (const ActiveRow& earlier : hint->active) {
      if (earlier.id >= ids || marks_[earlier.id] != Mark::kFree) continue;
      const double outside = excess(problem, earlier.id);
      if (outside == 0) continue;
      if (!enter(shape, problem, {earlier.id, outside > 0 ? 1.0 : -1.0})) return false;
    }
  }
  int polishes = 0;
  int patience = 10 * ids + 50;
  for (int round = 0;; ++round) {
    const Violation violation = most_violated(shape, problem);
    if (violation.id >= 0) {
      if (!enter(shape, problem, violation)) return false;
    } else if (ids == shape.n || polishes++ == kPolishes || !polish(problem)) {
      return true;
    }
    // Only rounding can make the method cycle, among violations too small to matter.
    if (round == patience) {
      patience += 2 * ids;
      tolerance_ *= 10;
      if (tolerance_ > kPromised / 10) {
        throw NumericalError("the projection does not converge: the rows are nearly dependent");
      }
    }
  }
}

// Zero unless the row is violated by more than rounding.
KALBOUND_INLINE double Projector::excess(const Problem& problem, int id) const {
  const Row c = row(problem.set, id);
  const double value = c.dot(problem.x);
  const double outside = problem.set.limits(id).excess(value);
  return outside != 0 && std::abs(outside) > tolerance_ * scale(c, value) ? outside : 0;
}

template <class Shape>
KALBOUND_INLINE Projector::Violation Projector::most_violated(Shape shape,
                                                              const Problem& problem) const {
  const Polyhedron& set = problem.set;
  const double* G = problem.metric.G.data();
  const double* x = problem.x;
  Worst worst = worst_bound(
      shape, problem,
      [&](int at) { return Shape::Pack::load(reach_.data() + at) * (2 * tolerance_); },
      [&](int j) { return marks_[j] == Mark::kFree; });
  for (int id = shape.n; id < set.ids(); ++id) {
    if (marks_[id] != Mark::kFree) continue;
    const Row c = set.rows().row(id - shape.n);
    const double value = c.count > shape.packs() ? dot(shape, c.values, x) : c.dot(x);
    const double outside = set.limits(id).excess(value);
    if (outside != 0 && std::abs(outside) > tolerance_ * scale(c, value)) {
      worst.consider(id, outside, uncorrelated_variance(shape, c, G));
    }
  }
  return worst.violation;
}

// Raises the row's multiplier until the row holds, dropping each member whose own reaches zero.
template <class Shape>
KALBOUND_INLINE bool Projector::enter(Shape shape, const Problem& problem, Violation violation) {
  using P = typename Shape::Pack;
  const int id = violation.id;
  const double side = violation.side;
  const Row c = row(problem.set, id);
  const Interval limits = problem.set.limits(id);
  const double limit = side > 0 ? limits.upper : limits.lower;
  double* x = problem.x;
  double multiplier = 0;
  for (;;) {
    ++problem.solution.iterations;
    const bool can_move =
        active_.offer(shape, problem.metric, c) == ActiveSet::Candidate::kIndependent;
    ActiveSet::Member& member = active_.members[active_.count];
    double step =
        can_move ? std::max(side * (c.dot(x) - limit), 0.0) * member.inverse_pivot : kInfinity;

    int blocking = -1;
    const double noise_share = can_move ? 0 : kConsistent * kConsistent * member.length;
    for (int i = equalities_; i < active_.count; ++i) {
      const ActiveSet::Member& other = active_.members[i];
      const double rate = side * other.side * active_.shares[i];
      const double room = std::max(other.side * other.multiplier, 0.0);
      if (room < step * rate && rate * rate * other.length > noise_share) {
        step = room / rate;
        blocking = i;
      }
    }
    if (!can_move) {
      double noise = 0;
      const double outside = side * unexplained(problem, c, limit, noise);
      if (blocking < 0) noise = std::max(noise, kConsistent * scale(c, limit));
      if (outside <= noise && (multiplier == 0 || blocking < 0)) {
        marks_[id] = Mark::kImplied;
        has_implied_ = true;
        return true;
      }
      if (blocking < 0) {
        note_conflict(problem, violation);
        return false;
      }
    } else {
      const double* w = active_.W.data() + active_.count * shape.stride();
      double* reach = reach_.data();
      for_packs(shape, [&](int at) {
        const P moved = madd(P(-side * step), P::load(w + at), P::load(x + at));
        moved.store(x + at);
        max(P::load(reach + at), abs(moved)).store(reach + at);
      });
      distance_ += step * step * member.pivot;
    }
    for (int i = 0; i < active_.count; ++i) {
      active_.members[i].multiplier -= side * step * active_.shares[i];
    }
    multiplier += side * step;
    if (blocking < 0) {
      member.id = id;
      member.side = side;
      member.limit = limit;
      member.multiplier = multiplier;
      marks_[id] = Mark::kActive;
      ++active_.count;
      return true;
    }
    marks_[active_.members[blocking].id] = Mark::kFree;
    if (has_implied_) std::replace(marks_.begin(), marks_.end(), Mark::kImplied, Mark::kFree);
    active_.drop(shape, blocking);
  }
}

// One step of iterative refinement, if a member has slipped. x is then accurate on its own scale,
// which may be far smaller than the start's.
bool Projector::polish(const Problem& problem) {
  const int n = problem.set.dimension();
  if (active_.count == 0) return false;
  bool has_shrunk = false;
  for (int j = 0; j < n; ++j) {
    const double size = std::max(std::abs(problem.x[j]), 1e-4 * std::abs(start_[j]));
    has_shrunk |= 100 * size < reach_[j];
    reach_[j] = std::max(size, 1e-4 * reach_[j]);
  }
  load_residuals(problem, problem.x);
  bool has_slipped = false;
  for (int i = 0; i < active_.count; ++i) {
    const ActiveSet::Member& member = active_.members[i];
    has_slipped |=
        std::abs(active_.shares[i]) > kRounding * scale(row(problem.set, member.id), member.limit);
  }
  if (has_slipped) active_.correct(AnySize{n}, problem.x);
  return has_slipped || has_shrunk;
}

}  // namespace kalbound
