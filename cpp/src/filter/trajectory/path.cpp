#include "filter/trajectory/path.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace kalbound {
namespace {

// On the largest change of a state in one iteration, in its own standard deviations.
constexpr double kArrived = 1e-7;
constexpr double kStagnant = 1e-5;  // once they no longer shrink
constexpr double kCoarsest = 1e-2;  // the same, where the last digits of a state are that large

}  // namespace

Path::Path(const Space& space)
    : space_(space),
      stride_(padded(space.size())),
      coordinates_(space.dimension()),
      near_(space.dimension()),
      state_(space.size()) {}

void Path::reserve(Index count) {
  const auto size = static_cast<std::size_t>(count * stride_);
  if (states_.size() < size) states_.resize(size, 0.0);
}

void Path::reset(Index count) {
  reserve(count);
  first_ = 0;
  steps_.clear();
  damping_ = 1;
}

void Path::find_coordinates(Index k, const double* anchor, double* coordinates) {
  space_.own_coordinates((*this)[k], coordinates);
  if (k > 0 || !space_.has_quaternions()) return;
  space_.own_coordinates((*this)[k], near_.data());
  space_.to_coordinates(anchor, (*this)[k], near_.data(), coordinates);
}

bool Path::is_at(const Chain& chain, const double* anchor, const double* P) {
  const int n = space_.dimension();
  std::swap(steps_, earlier_);
  steps_.clear();
  double largest = 0;
  double coarsest = 0;
  for (Index k = anchor != nullptr ? 0 : 1; k < chain.size(); ++k) {
    const double* target = chain[k].part(Link::kState);
    find_coordinates(k, anchor, coordinates_.data());
    for (int j = 0; j < n; ++j) {
      const double variance =
          P != nullptr && k > 0 ? P[((k - 1) * n + j) * n + j] : chain[k].part(Link::kVariances)[j];
      const double deviation = variance > 0 ? std::sqrt(variance) : 1;
      const double step = target[j] - coordinates_[j];
      steps_.push_back(step / (deviation + 1e-12 * std::abs(target[j])));
      largest = std::max(largest, std::abs(step) / (deviation + 1e-7 * std::abs(target[j])));
      coarsest = std::max(coarsest, std::abs(target[j]) / deviation);
    }
  }
  const double largest_before = std::exchange(largest_, largest);
  if (largest < kArrived) return true;
  if (earlier_.empty()) return false;
  using Steps = Eigen::Map<const Eigen::VectorXd>;
  const Steps now(steps_.data(), static_cast<Index>(steps_.size()));
  const Steps before(earlier_.data(), now.size());
  if (largest_before <= largest && largest < std::clamp(1e-12 * coarsest, kStagnant, kCoarsest))
    return true;
  // Aitken's estimate of the damping that ends an oscillation.
  damping_ *= -before.dot(now - before) / ((now - before).squaredNorm() + 1e-300);
  damping_ = damping_ > 0 ? std::clamp(damping_, 0.02, 1.0) : 1;
  return false;
}

void Path::move_towards(const Chain& chain, const double* anchor) {
  for (Index k = anchor != nullptr ? 0 : 1; k < chain.size(); ++k) {
    const double* target = chain[k].part(Link::kState);
    find_coordinates(k, anchor, coordinates_.data());
    for (int j = 0; j < coordinates_.size(); ++j)
      coordinates_[j] = target[j] + (1 - damping_) * (coordinates_[j] - target[j]);
    space_.to_state(k == 0 ? anchor : (*this)[k], coordinates_.data(), state_.data());
    space_.normalize(state_.data());
    for (const int index : space_.angles()) {  // the origin's whole turns are those of its mean
      if (k == 0) state_[index] = coordinates_[space_.coordinate(index)];
    }
    std::copy_n(state_.data(), state_.size(), (*this)[k]);
  }
}

}  // namespace kalbound
