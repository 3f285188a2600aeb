#include "filter/truncator.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

// The factor a with c = a other, or zero if there is none.
double proportion(Row c, Row other) {
  if (c.count != other.count || !std::equal(c.columns, c.columns + c.count, other.columns))
    return 0;
  const double factor = c.values[c.columns[0]] / other.values[c.columns[0]];
  for (int e = 1; e < c.count; ++e) {
    const double entry = c.values[c.columns[e]];
    const double gap = entry - factor * other.values[c.columns[e]];
    if (std::abs(gap) > 16 * kEpsilon * std::abs(entry)) return 0;
  }
  return factor;
}

// A weighted sum of the entries' ratios to the first. A ratio's bits, read as an integer, grow as
// its logarithm does, so every entry counts whatever its units.
double direction_key(Row c) {
  double key = 0;
  for (int e = 0; e < c.count; ++e) {
    const double ratio = c.values[c.columns[e]] / c.values[c.columns[0]];
    std::int64_t pattern = 0;
    std::memcpy(&pattern, &ratio, sizeof ratio);
    key += static_cast<double>(pattern) * 0x1p-63 / (c.columns[e] + kPi);
  }
  return key;
}

// Below this share of its uncorrelated variance, the variance of a row is rounding.
double flatness(const Gaussian& estimate) {
  constexpr double kFlat = 10 * kRankTolerance;
  return estimate.is_square_root() ? kFlat * kFlat : kFlat;
}

}  // namespace

bool Truncator::truncate(const Polyhedron& set, Gaussian& estimate, const Polyhedron* soft,
                         const std::vector<double>* variances) {
  const int n = estimate.size();
  if (axes_.rows() != n) {
    axes_.edit().set_identity(n);
    axes_.index();
    for (Matrix* matrix : {&G_, &root_}) matrix->reset(n, n);
    for (Vector* vector : {&row_, &spread_, &prior_variances_}) vector->reset(n);
  }
  gather(set, soft, variances);
  propagation_.reset(n, static_cast<int>(limits_.capacity()));
  for (int j = 0; j < n; ++j) prior_variances_[j] = estimate.P(j, j);
  for (Limit& limit : limits_) {
    const double centre = limit.c.dot(estimate.x.data());
    limit.limits = {limit.limits.lower - centre, limit.limits.upper - centre};
    limit.scale = uncorrelated_variance(AnySize{n}, limit.c, estimate.P.data());
  }
  // Limits that were out of reach may be so no longer, once the others have moved the estimate.
  bool has_converged = true;
  while (admit_limits(estimate)) {
    take_out_directions(estimate);
    has_converged = propagation_.converge();
  }
  if (propagation_.size() > 0) put_back(estimate);
  return has_converged;
}

void Truncator::gather(const Polyhedron& set, const Polyhedron* soft,
                       const std::vector<double>* variances) {
  const int soft_rows = soft != nullptr ? soft->rows().rows() : 0;
  const int given = variances != nullptr ? static_cast<int>(variances->size()) : 0;
  if (given < soft_rows) throw_wrong_size("the soft rows' variances", given, soft_rows);
  limits_.clear();
  limits_.reserve(set.ids() + soft_rows);
  const auto add = [this](const Polyhedron& from, int id, double softness) {
    const int n = from.dimension();
    const Interval limits = from.limits(id);
    if (limits.lower == -kInfinity && limits.upper == kInfinity) return;
    if (id >= n && (from.is_equality(id) || from.label(id, 0).ahead != 0)) return;
    const Row c = id < n ? axes_.row(id) : from.rows().row(id - n);
    if (c.count > 0) limits_.push_back({c, limits, softness});
  };
  for (int id = 0; id < set.ids(); ++id) add(set, id, 0);
  for (int i = 0; i < soft_rows; ++i) add(*soft, soft->dimension() + i, (*variances)[i]);
  if (set.rows().rows() + soft_rows > 0) merge_parallel();
}

// Parallel hard rows make one limit. Two would count a repeated row twice, and approximate a band.
void Truncator::merge_parallel() {
  for (Limit& limit : limits_) limit.key = limit.softness > 0 ? kInfinity : direction_key(limit.c);
  std::sort(limits_.begin(), limits_.end(),
            [](const Limit& a, const Limit& b) { return a.key < b.key; });
  std::size_t kept = 0;
  const auto merge = [&](const Limit& limit) {
    const double least_key = limit.key - 16 * kEpsilon * limit.c.count;
    for (std::size_t i = kept; i > 0 && limits_[i - 1].key >= least_key; --i) {
      const double factor = proportion(limit.c, limits_[i - 1].c);
      if (factor == 0) continue;
      const auto [lower, upper] = limit.limits;
      Interval& own = limits_[i - 1].limits;
      own.lower = std::max(own.lower, (factor > 0 ? lower : upper) / factor);
      own.upper = std::min(own.upper, (factor > 0 ? upper : lower) / factor);
      own.upper = std::max(own.upper, own.lower);  // the caller has shown that they meet
      return true;
    }
    return false;
  };
  for (const Limit& limit : limits_) {
    if (limit.softness > 0 || !merge(limit)) limits_[kept++] = limit;
  }
  limits_.resize(kept);
}

// Returns c'Pc, and leaves P c in spread_. The square-root form expects its factor in root_, which
// knows variances that P has rounded away.
double Truncator::spread_along(Row c, Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  if (!estimate.is_square_root()) return variance_of(c, estimate.P, spread_);
  fill_zero(shape, spread_.data());
  double variance = 0;
  for (int i = 0; i < shape.n; ++i) {
    const double component = c.dot(root_.row(i));
    add_scaled(shape, component, root_.row(i), spread_.data());
    variance += component * component;
  }
  return variance;
}

// Hands the propagation the limits that have come within reach. False if there are none.
bool Truncator::admit_limits(Gaussian& estimate) {
  const int size = propagation_.size();
  bool has_root = false;
  bool has_admitted = false;
  double* a = row_.data();
  fill_zero(AnySize{estimate.size()}, a);
  for (Limit& limit : limits_) {
    if (limit.site >= 0) continue;
    if (estimate.is_square_root() && !has_root) estimate.cholesky(root_);
    has_root = true;
    const double unexplained = std::max(spread_along(limit.c, estimate), 0.0);
    double prior = unexplained;
    for (int k = 0; k < size; ++k) {
      a[k] = limit.c.dot(G_.row(k));
      prior += a[k] * a[k];
    }
    if (prior <= flatness(estimate) * limit.scale) continue;
    const Moments now = size > 0 ? propagation_.marginal(a) : Moments{0, 0};
    const double deviation = std::sqrt(now.variance + unexplained + limit.softness);
    const auto [lower, upper] = limit.limits;
    if (!is_within_reach({(lower - now.mean) / deviation, (upper - now.mean) / deviation}))
      continue;

    // No limit is sharper than its own rounding, so a set without volume has an answer too.
    const double blur = kEpsilon * (std::min(std::abs(lower), std::abs(upper)) + std::sqrt(prior));
    limit.site = propagation_.count();
    limit.scale = prior;
    limit.unexplained = unexplained;
    propagation_.add_limit(limit.limits, std::max(limit.softness, blur * blur));
    std::copy_n(a, size, propagation_.direction(limit.site));
    has_admitted = true;
  }
  return has_admitted;
}

// Conditions P on the admitted rows, the least explained first, as a pivoted Cholesky does. What a
// row has left after that is lost in c'Pc, but not in the variances of the states that it reads.
void Truncator::take_out_directions(Gaussian& estimate) {
  constexpr double kLeastPivot = 1e-4;
  const auto least_explained_row = [&] {
    Limit* pivot = nullptr;
    double best = kLeastPivot;
    for (Limit& limit : limits_) {
      if (limit.site < 0 || limit.unexplained <= best * limit.scale) continue;
      best = limit.unexplained / limit.scale;
      pivot = &limit;
    }
    return pivot;
  };
  while (Limit* pivot = least_explained_row()) {
    take_out(pivot->c, estimate);
    pivot->unexplained = 0;
    pivot->is_spanned = true;
  }
  const auto least_explained_state = [&] {
    int pivot = -1;
    double best = flatness(estimate) / 100;
    for (const Limit& limit : limits_) {
      for (int e = 0; limit.site >= 0 && !limit.is_spanned && e < limit.c.count; ++e) {
        const int j = limit.c.columns[e];
        if (estimate.P(j, j) <= best * prior_variances_[j]) continue;
        best = estimate.P(j, j) / prior_variances_[j];
        pivot = j;
      }
    }
    return pivot;
  };
  while (propagation_.size() < estimate.size()) {
    const int j = least_explained_state();
    if (j < 0 || !take_out(axes_.row(j), estimate)) return;
  }
}

// Gives y a coordinate for c'x. False if there is no variance to take.
bool Truncator::take_out(Row c, Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  const int k = propagation_.size();
  const double variance = spread_along(c, estimate);
  if (!(variance > 0) || k == shape.n) return false;
  propagation_.add_coordinate();
  set_scaled(shape, 1 / std::sqrt(variance), spread_.data(), G_.row(k));
  set_scaled(shape, 1 / variance, spread_.data(), spread_.data());
  fill_zero(shape, row_.data());
  for (int e = 0; e < c.count; ++e) row_[c.columns[e]] = c.values[c.columns[e]];
  estimate.deflate(row_.data(), spread_.data());
  if (estimate.is_square_root()) estimate.cholesky(root_);
  for (Limit& limit : limits_) {
    if (limit.site < 0) continue;
    const double component = limit.c.dot(G_.row(k));
    propagation_.direction(limit.site)[k] = component;
    limit.unexplained -= component * component;
  }
  return true;
}

void Truncator::put_back(Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  // What is left of a variance that cancelled is rounding, and may dwarf a thin set's own.
  for (int j = 0; j < shape.n; ++j) {
    const double left = estimate.P(j, j);
    if (left == 0 || left > flatness(estimate) / 100 * prior_variances_[j]) continue;
    estimate.deflate(axes_.row(j).values, axes_.row(j).values);
  }
  const auto to_state = [&](const double* y) {
    fill_zero(shape, spread_.data());
    for (int k = 0; k < propagation_.size(); ++k)
      add_scaled(shape, y[k], G_.row(k), spread_.data());
    return spread_.data();
  };
  add_scaled(shape, 1.0, to_state(propagation_.mean().data()), estimate.x.data());
  for (int k = 0; k < propagation_.size(); ++k) {
    estimate.add_outer(to_state(propagation_.root().row(k)), 1);
  }
}

}  // namespace kalbound
