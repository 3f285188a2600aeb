// The member templates of ActiveSet.
#pragma once

#include <algorithm>
#include <cmath>

#include "kalbound/detail/factor.hpp"
#include "linalg/kernels.hpp"
#include "solvers/active_set.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {

// A row repeats the members if what is left of it is this fraction of the rows it was summed from.
inline constexpr double kDependent = 2e-14;

// shares = L'^-1 shares.
inline void ActiveSet::back_substitute() {
  for (int i = count - 1; i > 0; --i) {
    const double share = shares[i];
    if (share == 0) continue;
    const double* row = L.row(i);
    for (int j = 0; j < i; ++j) shares[j] -= share * row[j];
  }
}

// After cancellation u is not quite orthogonal, and w is not quite G u. Twice is enough.
template <class Shape>
void ActiveSet::reorthogonalize(Shape shape, const Metric& metric) {
  double* u = U.row(count);
  for (int i = 0; i < count; ++i) {
    const double part = dot(shape, u, W.row(i)) * members[i].inverse_pivot;
    add_scaled(shape, -part, U.row(i), u);
    L(count, i) += part;
  }
  combine(shape, index_row(u, shape.n, columns_.data()), metric.G.data(), W.row(count));
}

template <class Shape>
KALBOUND_INLINE ActiveSet::Candidate ActiveSet::offer(Shape shape, const Metric& metric, Row c) {
  const double* G = metric.G.data();
  const Index stride = shape.stride();
  double* u = U.data() + count * stride;
  double* w = W.data() + count * stride;
  double* parts = L.row(count);
  Member& member = members[count];
  copy(shape, c.values, u);
  combine(shape, c, G, w);
  member.length = uncorrelated_variance(shape, c, G);
  for (int i = 0; i < count; ++i) {
    const double part = c.dot(W.data() + i * stride) * members[i].inverse_pivot;
    parts[i] = part;
    if (part == 0) continue;
    add_scaled(shape, -part, U.data() + i * stride, u);
    add_scaled(shape, -part, W.data() + i * stride, w);
  }
  member.pivot = c.dot(w);
  const bool has_cancelled = !(member.pivot > 0.1 * member.length + kVanishedVariance);
  if (has_cancelled && count > 0) {
    reorthogonalize(shape, metric);
    member.pivot = dot(shape, u, w);
  }
  member.inverse_pivot = 1 / member.pivot;
  for (int i = 0; i < count; ++i) shares[i] = parts[i];
  back_substitute();
  if (!has_cancelled && count < shape.n) return Candidate::kIndependent;

  double summed = member.length;
  for (int i = 0; i < count; ++i) summed += shares[i] * shares[i] * members[i].length;
  const double left = uncorrelated_variance(shape, index_row(u, shape.n, columns_.data()), G);
  if (left <= kDependent * kDependent * summed || count == shape.n) return Candidate::kDependent;
  const double negligible = metric.is_definite ? kEpsilon : 10 * kRankTolerance;
  return member.pivot > negligible * left + (metric.is_definite ? 0 : kVanishedVariance)
             ? Candidate::kIndependent
             : Candidate::kNoVariance;
}

// The later rows lose the direction they were orthogonal to. Plane rotations, scaled to need no
// square root, fold it into each of them in turn.
template <class Shape>
void ActiveSet::drop(Shape shape, int position) {
  using P = typename Shape::Pack;
  double* spare_u = spare_u_.data();
  double* spare_w = spare_w_.data();
  copy(shape, U.row(position), spare_u);
  copy(shape, W.row(position), spare_w);
  double spare_pivot = members[position].pivot;
  for (int i = position + 1; i < count; ++i) shares[i] = L(i, position);

  for (int i = position + 1; i < count; ++i) {
    const double part = shares[i];
    const double pivot = members[i].pivot + part * part * spare_pivot;
    const double kept = members[i].pivot / pivot;
    const double moved = part * spare_pivot / pivot;
    const auto rotate = [&](Matrix& rows, double* spare) {
      const double* from = rows.row(i);
      double* to = rows.row(i - 1);
      for_packs(shape, [&](int at) {
        const P own = P::load(from + at);
        const P extra = P::load(spare + at);
        madd(P(part), extra, own).store(to + at);
        (extra * kept - own * moved).store(spare + at);
      });
    };
    rotate(U, spare_u);
    rotate(W, spare_w);
    spare_pivot *= kept;
    for (int later = i + 1; later < count; ++later) {
      const double own = L(later, i);
      L(later, i - 1) = own * kept + shares[later] * moved;
      shares[later] -= part * own;
    }
    std::copy_n(L.row(i), i - 1, L.row(i - 1));
    members[i - 1] = members[i];
    members[i - 1].pivot = pivot;
    members[i - 1].inverse_pivot = 1 / pivot;
  }
  --count;
}

template <class Shape>
void ActiveSet::correct(Shape shape, double* x) {
  for (int i = 0; i < count; ++i) {
    for (int j = 0; j < i; ++j) shares[i] -= L(i, j) * shares[j];
  }
  for (int i = 0; i < count; ++i) {
    shares[i] *= members[i].inverse_pivot;
    add_scaled(shape, -shares[i], W.row(i), x);
  }
  back_substitute();
  for (int i = 0; i < count; ++i) members[i].multiplier += shares[i];
}

}  // namespace kalbound
