#include "estimators/bank/lane_equalities.hpp"

#include <numeric>

#include "linalg/kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

constexpr double kUnresolved = 1e3 * kResolved;  // of a value: a deviation that rounding blurs

LanePack terms_of(Row c, const double* x) {
  LanePack total = 0.0;
  for (int e = 0; e < c.count; ++e)
    total = total + abs(c.weight(c.columns[e]) * AnyLanes::at(x, c.columns[e]));
  return total;
}

}  // namespace

LaneEqualities::LaneEqualities(int n) : shape_{n}, columns_(n) {
  for (Buffer* vector : {&variances_, &g_, &k_, &residue_}) vector->resize(shape_.stride(), 0.0);
  std::iota(columns_.begin(), columns_.end(), 0);
}

LanePack LaneEqualities::misses(Row c, const LanePack& value, const double* x) {
  return !(abs(apply<AnyLanes>(c, x) - value) <= terms_of(c, x) * kConsistent);
}

// c'Pc without correlations, before the projection.
LanePack LaneEqualities::length_of(Row c) const {
  LanePack total = 0.0;
  for (int e = 0; e < c.count; ++e) {
    const int j = c.columns[e];
    total = madd(c.weight(j) * c.weight(j), shape_.at(variances_.data(), j), total);
  }
  return total;
}

LanePack LaneEqualities::project(const LaneLimits& limits, double* x, double* P) {
  const int n = shape_.n;
  const auto variance = [&](int j) { return shape_.at(P + shape_.place(j), j); };
  for (int j = 0; j < n; ++j) shape_.put(variances_.data(), j, variance(j));
  LanePack trouble = 0.0;
  LanePack has_flat = 0.0;
  for (const int i : limits.equalities()) {
    const Row c = limits.rows().row(i);
    trouble = trouble | condition(c, limits.upper(n + i), x, P, has_flat);
    if (c.count == 1) shape_.put(variances_.data(), c.columns[0], 0.0);  // it cancels exactly
  }
  for (int j = 0; j < n; ++j)
    trouble = trouble | (variance(j) < shape_.at(variances_.data(), j) * kCancelled);
  return any(has_flat) ? trouble | clean(limits, has_flat, x, P) : trouble;
}

LanePack LaneEqualities::condition(Row c, const LanePack& value, double* x, double* P,
                                   LanePack& has_flat) {
  double* g = g_.data();
  double* k = k_.data();
  combine(shape_, c, P, g);
  const LanePack s = apply<AnyLanes>(c, g);
  const LanePack length = length_of(c);
  const LanePack terms = terms_of(c, x);
  const LanePack residual = value - apply<AnyLanes>(c, x);
  const LanePack resolution = terms * kUnresolved;
  const LanePack is_ample = max(length * kCancelled, resolution * resolution) < s;
  const LanePack is_flat =
      (abs(s) <= length * kRankTolerance) & (abs(residual) <= terms * (4 * kRounding));
  has_flat = has_flat | is_flat;
  if (!any(is_ample)) return !is_flat;
  for (int j = 0; j < shape_.n; ++j) {
    shape_.put(g, j, is_ample & shape_.at(g, j));
    shape_.put(k, j, is_ample & (shape_.at(g, j) / s));
  }
  add_scaled(shape_, residual, k, x);
  joseph(shape_, c, 0.0, g, k, residue_.data(), P);
  for (int j = 0; c.count == 1 && j < shape_.n; ++j) {
    double* entry = P + shape_.place(c.columns[0], j * kLanes);
    unless(is_ample, LanePack::load(entry)).store(entry);
  }
  return !(is_ample | is_flat);
}

void LaneEqualities::floor_variances(Row c, const double* x) {
  const LanePack length = length_of(c);
  for (int e = 0; e < c.count; ++e) {
    const int j = c.columns[e];
    const LanePack floor = shape_.at(x, j) * kUnresolved;
    const LanePack is_lost = length < floor * floor * (c.weight(j) * c.weight(j));
    shape_.put(variances_.data(), j,
               select(is_lost, floor * floor, shape_.at(variances_.data(), j)));
  }
}

// As CovarianceProjector does: along the rows, made orthogonal in the metric of the variances.
LanePack LaneEqualities::clean(const LaneLimits& limits, const LanePack& lanes, const double* x,
                               double* P) {
  const int n = shape_.n;
  const std::vector<int>& equalities = limits.equalities();
  const auto count = static_cast<int>(equalities.size());
  for (Buffer* matrix : {&rows_, &gains_}) matrix->resize(shape_.stride() * count);
  for (const int i : equalities) floor_variances(limits.rows().row(i), x);
  LanePack trouble = 0.0;
  for (int i = 0; i < count; ++i) {
    const Row c = limits.rows().row(equalities[i]);
    double* u = rows_.data() + i * shape_.stride();
    double* k = gains_.data() + i * shape_.stride();
    const LaneRows::LaneRow row{u, columns_.data(), columns_.data(), n};
    for (int j = 0; j < n; ++j) shape_.put(u, j, c.weight(j));
    for (int earlier = 0; earlier < i; ++earlier) {
      const LanePack share = apply<AnyLanes>(row, gains_.data() + earlier * shape_.stride());
      add_scaled(shape_, -share, rows_.data() + earlier * shape_.stride(), u);
    }
    for (int j = 0; j < n; ++j) shape_.put(k, j, shape_.at(variances_.data(), j) * shape_.at(u, j));
    const LanePack pivot = apply<AnyLanes>(row, k);
    const LanePack length = length_of(c);
    const LanePack is_new = length * kCancelled < pivot;
    trouble = trouble | unless(is_new, length * kRankTolerance < pivot);
    set_scaled(shape_, lanes & (is_new & (1.0 / pivot)), k, k);
    combine(shape_, row, P, g_.data());
    set_scaled(shape_, lanes & (is_new & 1.0), g_.data(), g_.data());
    joseph(shape_, row, 0.0, g_.data(), k, residue_.data(), P);
  }
  return lanes & trouble;
}

}  // namespace kalbound
