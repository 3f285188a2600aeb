#include "model/implied_rows.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// At the solution, a slope below this share of the largest is none.
constexpr double kNoSlope = 1e-7;

bool reads_only_rotations(const Space& space, const double* c) {
  return std::all_of(space.runs().begin(), space.runs().end(), [c](const Space::Run& run) {
    return std::all_of(c + run.coordinate, c + run.coordinate + run.count,
                       [](double entry) { return entry == 0; });
  });
}

}  // namespace

bool ImpliedRows::gather(const Space& space, const NonlinearConstraint& constraint,
                         const Vector& value, const Matrix& J) {
  const int n = J.cols();
  rows_.clear();
  left_.reset(0, n + 1);
  for (int i = 0; i < J.rows() && constraint.fits(J.rows()); ++i) {
    const Interval limits = constraint.limit(i);
    if (limits.lower != limits.upper || constraint.variance(i) > 0 ||
        !reads_only_rotations(space, J.row(i)))
      continue;
    rows_.push_back(i);
    double* row = left_.append_row();
    std::copy_n(J.row(i), n, row);
    row[n] = value[i] - limits.upper;
  }
  return rows_.size() > 1;
}

// Gram-Schmidt, with the longest row first. If the rows so far miss by an angle e, one that they
// imply has a slope of the order of e left, and a residual of the order of its square.
void ImpliedRows::remove(const Space& space, const NonlinearConstraint& constraint, Vector& value,
                         Matrix& J) {
  if (!gather(space, constraint, value, J)) return;
  const int n = J.cols();
  const int count = left_.rows();
  const auto product = [&](int i, int k) {
    return left_.view().row(i).head(n).dot(left_.view().row(k).head(n));
  };
  const auto length = [&](int i) { return left_.view().row(i).head(n).norm(); };
  double largest = 0;
  double miss = 0;
  for (int i = 0; i < count; ++i) {
    for (int k = i + 1; k < count; ++k) {
      if (length(k) <= length(i)) continue;
      std::swap_ranges(left_.row(i), left_.row(i) + n + 1, left_.row(k));
      std::swap(rows_[i], rows_[k]);
    }
    const double slope = length(i);
    const double residual = std::abs(left_(i, n));
    largest = std::max(largest, slope);
    const double rounding = 64 * kEpsilon * (largest + std::abs(value[rows_[i]]));
    if (slope < std::min(4 * miss + kNoSlope, 0.5) * largest &&
        residual <= (4 * miss + kNoSlope) * miss * largest + rounding) {
      fill_zero(AnySize{n}, J.row(rows_[i]));
      value[rows_[i]] = constraint.limit(rows_[i]).upper;
      continue;
    }
    if (slope == 0) return;
    miss = std::max(miss, residual / largest);
    for (int k = i + 1; k < count; ++k)
      add_scaled(AnySize{n + 1}, -product(i, k) / (slope * slope), left_.row(i), left_.row(k));
  }
}

}  // namespace kalbound
