#include "filter/gate.hpp"

#include <cmath>

namespace kalbound {
namespace {

// The probability that a chi-square variable exceeds x, which is a finite sum for whole degrees.
double chi_square_tail(double x, int degrees) {
  constexpr double kLogGammaThreeHalves = -0.12078223763524522;
  const double half = x / 2;
  const bool is_odd = degrees % 2 == 1;
  double tail = is_odd ? std::erfc(std::sqrt(half)) : 0;
  double log_term = is_odd ? std::log(half) / 2 - half - kLogGammaThreeHalves : -half;
  for (int i = 0; i < degrees / 2; ++i) {
    tail += std::exp(log_term);
    log_term += std::log(half / (i + (is_odd ? 1.5 : 1)));
  }
  return tail;
}

}  // namespace

double Gate::threshold(int degrees) {
  if (degrees >= static_cast<int>(thresholds_.size())) thresholds_.resize(degrees + 1, 0.0);
  double& above = thresholds_[degrees];
  if (above > 0) return above;
  double below = 0;
  above = 3.0 * degrees + 200;  // the tail here is below any 1 - probability in double precision
  for (int halving = 0; halving < 80; ++halving) {
    const double middle = (below + above) / 2;
    (chi_square_tail(middle, degrees) > 1 - probability_ ? below : above) = middle;
  }
  return above;
}

}  // namespace kalbound
