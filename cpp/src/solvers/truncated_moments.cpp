#include <algorithm>
#include <array>
#include <cmath>

#include "solvers/propagation.hpp"

namespace kalbound {
namespace {

constexpr int kNodes = 32;
// Beyond exp(-kTail) of its peak, the density adds nothing in double precision.
constexpr double kTail = 42;

struct Quadrature {
  std::array<double, kNodes> nodes;  // on [0, 1]
  std::array<double, kNodes> weights;
};

// Gauss-Legendre, by Newton's method on the three-term recurrence.
Quadrature make_quadrature() {
  Quadrature rule{};
  for (int i = 0; i < kNodes; ++i) {
    double t = std::cos(kPi * (i + 0.75) / (kNodes + 0.5));
    double slope = 0;
    for (int newton = 0; newton < 6; ++newton) {
      double below = 1;
      double value = t;
      for (int degree = 2; degree <= kNodes; ++degree) {
        const double next = ((2 * degree - 1) * t * value - (degree - 1) * below) / degree;
        below = value;
        value = next;
      }
      slope = kNodes * (t * value - below) / (t * t - 1);
      t -= value / slope;
    }
    rule.nodes[i] = (t + 1) / 2;
    rule.weights[i] = 1 / ((1 - t * t) * slope * slope);
  }
  return rule;
}

// The closed form subtracts nearly equal numbers in a tail or on a narrow interval. This integrates
// from the limit that is nearer to the peak, a, and subtracts nothing.
Moments by_quadrature(double a, double b) {
  static const Quadrature rule = make_quadrature();
  const double width = std::min(b - a, 2 * kTail / (a + std::hypot(a, std::sqrt(2 * kTail))));
  std::array<double, kNodes> masses{};
  double total = 0;
  double mean = 0;
  for (int i = 0; i < kNodes; ++i) {
    const double t = width * rule.nodes[i];
    masses[i] = rule.weights[i] * std::exp(-t * (a + t / 2));
    total += masses[i];
    mean += masses[i] * t;
  }
  mean /= total;
  double variance = 0;
  for (int i = 0; i < kNodes; ++i) {
    const double deviation = width * rule.nodes[i] - mean;
    variance += masses[i] * deviation * deviation;
  }
  return {a + mean, variance / total};
}

Moments by_closed_form(double a, double b) {
  const auto density = [](double t) { return std::exp(-t * t / 2) / std::sqrt(2 * kPi); };
  const auto edge = [&](double t) { return std::isinf(t) ? 0 : t * density(t); };
  const double mass = (std::erfc(a / std::sqrt(2.0)) - std::erfc(b / std::sqrt(2.0))) / 2;
  const double mean = (density(a) - density(b)) / mass;
  return {mean, 1 + (edge(a) - edge(b)) / mass - mean * mean};
}

}  // namespace

bool is_within_reach(Interval limits) {
  return std::max(limits.lower, -limits.upper) >= -std::sqrt(2 * kTail);
}

Moments truncated_moments(Interval limits) {
  if (!is_within_reach(limits)) return {0, 1};
  const bool is_mirrored = -limits.lower > limits.upper;
  const double a = is_mirrored ? -limits.upper : limits.lower;
  const double b = is_mirrored ? -limits.lower : limits.upper;
  const Moments moments = a < 2 && b - a > 0.5 ? by_closed_form(a, b) : by_quadrature(a, b);
  return {is_mirrored ? -moments.mean : moments.mean, moments.variance};
}

}  // namespace kalbound
