#include "solvers/propagation.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

constexpr int kMaxSweeps = 300;
constexpr int kPatience = 12;  // sweeps in which to settle
// On the change of a row's mean and variance in one sweep, in its own standard deviations.
constexpr double kConverged = 1e-11;
constexpr double kGoodEnough = 1e-6;
constexpr double kSteady = 0.3;
// After a larger change, the rounding of the updates may show, and they are made afresh.
constexpr double kUpheaval = 100;
// A factor that leaves the others less of a row's precision cannot be taken out by subtraction.
constexpr double kLeastShare = 1e-4;

}  // namespace

void Propagation::reset(int coordinates, int limits) {
  size_ = 0;
  prior_deviation_ = 1;
  sites_.clear();
  sites_.reserve(limits);
  directions_.resize(limits, coordinates);
  root_.resize(coordinates, coordinates);
  information_.resize(coordinates, coordinates + 1);
  for (Vector* vector : {&mean_, &image_}) vector->reset(coordinates);
  gain_.resize(coordinates + 1);
}

void Propagation::add_coordinate() {
  fill_zero(AnySize{root_.cols()}, root_.row(size_));
  root_(size_, size_) = 1;
  ++size_;
}

void Propagation::add_limit(Interval limits, double softness) {
  fill_zero(AnySize{directions_.cols()}, direction(count()));
  sites_.push_back({limits, softness});
}

bool Propagation::converge() {
  double change = sweep();
  if (count() == 1) return true;
  double farthest = 0;
  for (int round = 0; round < kPatience && change > kSteady; ++round) {
    change = sweep();
    farthest = std::max(farthest, mean_.view().norm());
  }
  if (change > kSteady) change = anneal(farthest);
  for (int round = 0; round < kMaxSweeps && change > kConverged; ++round) {
    const double earlier = std::exchange(change, sweep());
    if (change < kGoodEnough && change >= earlier) break;  // only rounding is left
  }
  return change <= kGoodEnough;
}

// Far in a tail the factors are so sharp that the sweeps can cycle, as a careless active-set method
// does. So begin with a prior wide enough to reach the set, and narrow it by halves: the factors
// then follow a path, like that of an interior-point method.
double Propagation::anneal(double distance) {
  for (Site& site : sites_) site.precision = site.pull = 0;
  prior_deviation_ = std::clamp(2 * distance, 2.0, 1 / kEpsilon);
  double change = kInfinity;
  while (prior_deviation_ > 1) {
    prior_deviation_ = std::max(prior_deviation_ / 2, 1.0);
    rebuild(-1);
    change = sweep();
    for (int round = 0; round < kPatience && change > kSteady; ++round) change = sweep();
  }
  return change;
}

// Returns the largest change.
double Propagation::sweep() {
  double change = 0;
  for (int i = 0; i < count(); ++i) change = std::max(change, refine(i));
  if (change > kUpheaval) rebuild(-1);
  return change;
}

// Leaves S a in image_.
Moments Propagation::marginal(const double* a) {
  const AnySize shape{size_};
  double variance = 0;
  for (int k = 0; k < size_; ++k) {
    image_[k] = dot(shape, root_.row(k), a);
    variance += image_[k] * image_[k];
  }
  return {dot(shape, mean_.data(), a), variance};
}

// Returns how far the row's marginal moved, beyond its rounding.
double Propagation::refine(int index) {
  Site& site = sites_[index];
  const double* a = direction(index);
  const Moments before = marginal(a);
  if (!(before.variance > 0)) return 0;
  const double share = 1 - site.precision * before.variance;
  const bool is_sharp = share < kLeastShare;
  if (is_sharp) rebuild(index);
  const Moments cavity = is_sharp ? marginal(a)
                                  : Moments{(before.mean - site.pull * before.variance) / share,
                                            before.variance / share};

  const double total = cavity.variance + site.softness;
  const double deviation = std::sqrt(total);
  const Moments unit = truncated_moments({(site.limits.lower - cavity.mean) / deviation,
                                          (site.limits.upper - cavity.mean) / deviation});
  if (unit.variance == 1 && site.precision == 0) return 0;
  // No variance is subtracted from another.
  const double kept = site.softness + cavity.variance * unit.variance;
  site.precision = std::max(1 - unit.variance, 0.0) / kept;
  site.pull = site.precision * cavity.mean + deviation * unit.mean / kept;
  const Moments after{cavity.mean + cavity.variance / deviation * unit.mean,
                      cavity.variance * (kept / total)};
  const Moments held = is_sharp ? cavity : before;
  if (after.variance < kLeastShare * kLeastShare * held.variance) {
    rebuild(-1);
  } else {
    move_marginal(held, after);
  }

  const double narrower = std::min(before.variance, after.variance);
  const double spread = std::sqrt(narrower);
  const double change = std::max(std::abs(after.mean - before.mean) / spread,
                                 std::abs(after.variance - before.variance) / narrower);
  double terms = std::abs(cavity.mean);
  for (int k = 0; k < size_; ++k) terms += std::abs(a[k] * mean_[k]);
  return change - 64 * kEpsilon * terms / spread;
}

// Potter's update, for the row of the last marginal().
void Propagation::move_marginal(Moments from, Moments to) {
  const AnySize shape{size_};
  double* gain = gain_.data();
  fill_zero(shape, gain);
  const double inverse = 1 / from.variance;
  for (int k = 0; k < size_; ++k) add_scaled(shape, image_[k] * inverse, root_.row(k), gain);
  add_scaled(shape, to.mean - from.mean, gain, mean_.data());
  const double stretch = std::sqrt(to.variance * inverse) - 1;
  for (int k = 0; k < size_; ++k) add_scaled(shape, stretch * image_[k], gain, root_.row(k));
}

// The product of the prior and the factors, as least squares: rotations give [R, z], with the
// precision R'R and the mean R^-1 z. They keep each factor's digits, whatever the weights.
void Propagation::rebuild(int left_out) {
  const int n = size_;
  Matrix& R = information_;
  for (int k = 0; k < n; ++k) {
    std::fill_n(R.row(k), n + 1, 0.0);
    R(k, k) = 1 / prior_deviation_;
  }
  double* row = gain_.data();
  for (int i = 0; i < count(); ++i) {
    if (i == left_out || sites_[i].precision == 0) continue;
    const double weight = std::sqrt(sites_[i].precision);
    for (int k = 0; k < n; ++k) row[k] = weight * directions_(i, k);
    row[n] = sites_[i].pull / weight;
    for (int k = 0; k < n; ++k) {
      if (row[k] == 0) continue;
      const double length = quick_hypot(R(k, k), row[k]);
      const double cosine = R(k, k) / length;
      const double sine = row[k] / length;
      for (int j = k; j <= n; ++j) {
        const double upper = R(k, j);
        R(k, j) = cosine * upper + sine * row[j];
        row[j] = cosine * row[j] - sine * upper;
      }
    }
  }
  // S = R'^-1, a row at a time.
  const AnySize shape{n};
  for (int k = 0; k < n; ++k) {
    double* own = root_.row(k);
    fill_zero(shape, own);
    own[k] = 1;
    for (int j = 0; j < k; ++j) add_scaled(shape, -R(j, k), root_.row(j), own);
    set_scaled(shape, 1 / R(k, k), own, own);
  }
  for (int k = n - 1; k >= 0; --k) {
    double rest = R(k, n);
    for (int j = k + 1; j < n; ++j) rest -= R(k, j) * mean_[j];
    mean_[k] = rest / R(k, k);
  }
}

}  // namespace kalbound
