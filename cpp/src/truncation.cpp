#include "kalbound/truncation.hpp"

#include <algorithm>
#include <cmath>

#include "kernels.hpp"

namespace kalbound {
namespace {

constexpr int kMaxSweeps = 200;
// On the change of a row's mean and variance in one sweep, in its own standard deviations.
constexpr double kConverged = 1e-11;
constexpr double kGoodEnough = 1e-6;

// The factor a with c = a other, or zero if there is none.
double proportion(const double* c, Row other, int n) {
  if (other.count == 0) return 0;
  const double factor = c[other.columns[0]] / other.values[other.columns[0]];
  for (int j = 0; j < n; ++j) {
    if (std::abs(c[j] - factor * other.values[j]) > 16 * kEpsilon * std::abs(c[j])) return 0;
  }
  return factor;
}

}  // namespace

bool Truncator::truncate(const Polyhedron& set, Gaussian& estimate) {
  gather(set);
  for (int i = 0; i < rows_.rows(); ++i) sites_[i].centre = rows_.row(i).dot(estimate.x.data());
  double change = 0;
  for (int sweep = 0; sweep < kMaxSweeps; ++sweep) {
    const double earlier = sweep == 0 ? kInfinity : change;
    change = 0;
    for (int i = 0; i < rows_.rows(); ++i) change = std::max(change, refine(i, estimate));
    const bool is_at_noise = change < kGoodEnough && change >= earlier;
    if (change <= kConverged || is_at_noise || rows_.rows() == 1) return true;
  }
  return change <= kGoodEnough;
}

void Truncator::gather(const Polyhedron& set) {
  const int n = set.dimension();
  rows_.clear(n);
  sites_.clear();
  for (int id = 0; id < set.ids(); ++id) {
    const Interval limits = set.limits(id);
    if (limits.lower == -kInfinity && limits.upper == kInfinity) continue;
    if (id < n) {
      gain_.reset(n);
      gain_[id] = 1;
      rows_.append(gain_.data());
      sites_.push_back({limits});
    } else if (!set.is_equality(id) && set.label(id, 0).ahead == 0) {
      add_site(set.rows().row(id - n).values, limits);
    }
  }
  gain_.resize(n);
}

// Parallel rows make one site. Two would count a repeated row twice, and approximate a band.
void Truncator::add_site(const double* c, Interval limits) {
  for (int i = 0; i < rows_.rows(); ++i) {
    const double factor = proportion(c, rows_.row(i), rows_.cols());
    if (factor == 0) continue;
    Interval& own = sites_[i].limits;
    own.lower = std::max(own.lower, (factor > 0 ? limits.lower : limits.upper) / factor);
    own.upper = std::min(own.upper, (factor > 0 ? limits.upper : limits.lower) / factor);
    own.upper = std::max(own.upper, own.lower);  // the caller has shown that they meet
    return;
  }
  rows_.append(c);
  sites_.push_back({limits});
}

// Takes the site's factor out, truncates exactly, and puts the matching factor in.
double Truncator::refine(int index, Gaussian& estimate) {
  const AnySize shape{estimate.size()};
  const Row c = rows_.row(index);
  Site& site = sites_[index];
  double* k = gain_.data();
  combine(shape, c, estimate.P.data(), k);
  const double variance = c.dot(k);
  if (variance <= 10 * kRankTolerance * uncorrelated_variance(shape, c, estimate.P.data()))
    return 0;
  const double mean = c.dot(estimate.x.data()) - site.centre;
  const double cavity_precision = 1 / variance - site.precision;
  // A site this sharp cannot be taken out again in double precision, and has nothing to gain by it.
  if (cavity_precision <= 1e-9 * site.precision) return 0;
  const double cavity_pull = mean / variance - site.pull;
  const double cavity_mean = cavity_pull / cavity_precision;
  const double deviation = 1 / std::sqrt(cavity_precision);

  const Moments unit =
      truncated_moments({(site.limits.lower - site.centre - cavity_mean) / deviation,
                         (site.limits.upper - site.centre - cavity_mean) / deviation});
  if (unit.variance == 1 && site.precision == 0) return 0;
  const double new_mean = cavity_mean + deviation * unit.mean;
  const double new_variance = std::max(unit.variance, kEpsilon * kEpsilon) / cavity_precision;
  site.precision = 1 / new_variance - cavity_precision;
  site.pull = new_mean / new_variance - cavity_pull;

  // Condition on c'x, then give it its new spread: no variance is ever subtracted.
  set_scaled(shape, 1 / variance, k, k);
  add_scaled(shape, new_mean - mean, k, estimate.x.data());
  estimate.deflate(c.values, k);
  estimate.add_outer(k, new_variance);
  return std::max(std::abs(new_mean - mean) / std::sqrt(variance),
                  std::abs(new_variance / variance - 1));
}

}  // namespace kalbound
