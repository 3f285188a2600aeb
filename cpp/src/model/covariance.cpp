#include "kalbound/detail/covariance.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <utility>

#include "kalbound/status.hpp"
#include "linalg/shape.hpp"
#include "linalg/text.hpp"

namespace kalbound {
namespace {

// All on the scale of a correlation matrix.
constexpr double kDoubleRounding = 1e-8;  // dropped with the pivots that it spoils
constexpr double kSingleRounding = 2e-6;  // repaired: any matrix may have been float32 once
constexpr double kTypedEntry = 5e-3;      // the most that typing explains in one entry
constexpr double kTypedRow = 2e-2;        // and in one row
// With fewer significant digits a matrix is meant exactly, and with more it was computed.
constexpr int kLeastDigits = 3;
constexpr int kMostDigits = 8;

// The fewest significant digits that give `value`, or its float32, back. kMostDigits + 1 if none
// do.
int digits_of(double value) {
  int digits = 1;
  for (; digits <= kMostDigits; ++digits) {
    std::array<char, 32> text{};
    std::snprintf(text.data(), text.size(), "%.*e", digits - 1, value);
    if (std::strtod(text.data(), nullptr) == value || std::strtof(text.data(), nullptr) == value)
      break;
  }
  return digits;
}

// How far below zero an eigenvalue of the correlations can be because M was typed or printed, with
// a fixed number of digits or of decimals. Trailing zeros do not show, so the longest entry counts.
double typing_error(const Matrix& M) {
  const int n = M.rows();
  const auto decade = [](double value) { return std::floor(std::log10(std::abs(value)) + 1e-7); };
  int digits = 0;
  double last_decimal = kInfinity;
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) {
      if (M(i, j) == 0) continue;
      const int own = digits_of(M(i, j));
      if (own > kMostDigits) return 0;
      digits = std::max(digits, own);
      last_decimal = std::min(last_decimal, decade(M(i, j)) + 1 - own);
    }
  }
  double worst = 0;
  for (int i = 0; i < n && digits >= kLeastDigits; ++i) {
    double total = 0;
    for (int j = 0; j < n; ++j) {
      if (M(i, j) == 0 || !(M(i, i) > 0 && M(j, j) > 0)) continue;
      const double unit = std::pow(10.0, std::max(decade(M(i, j)) + 1 - digits, last_decimal));
      total += std::min(unit / 2 / std::sqrt(M(i, i)) / std::sqrt(M(j, j)), kTypedEntry);
    }
    worst = std::max(worst, total);
  }
  return 0.99 * std::min(worst, kTypedRow);  // an error of exactly half a unit is no rounding
}

// What accept() asks of most matrices, unrolled: symmetric, finite, and definite when shifted.
template <int N>
KALBOUND_INLINE bool is_plainly_definite(const Matrix& M, bool& is_diagonal) {
  constexpr int kStride = padded(N);
  const double* entries = M.data();
  double lower[N][N];
  double asymmetry = 0;
  double coupling = 0;
  KALBOUND_UNROLL
  for (int i = 0; i < N; ++i) {
    lower[i][i] = entries[i * kStride + i] * (1 + kHarmless);
    KALBOUND_UNROLL
    for (int j = 0; j < i; ++j) {
      lower[i][j] = entries[i * kStride + j];
      asymmetry += std::abs(lower[i][j] - entries[j * kStride + i]);
      coupling += std::abs(lower[i][j]);
    }
  }
  is_diagonal = coupling == 0;
  KALBOUND_UNROLL
  for (int k = 0; k < N; ++k) {
    if (!(lower[k][k] > 0 && lower[k][k] < kInfinity)) return false;
    if (is_diagonal) continue;
    const double inverse = 1 / lower[k][k];
    KALBOUND_UNROLL
    for (int i = k + 1; i < N; ++i) {
      const double share = lower[i][k] * inverse;
      KALBOUND_UNROLL
      for (int j = k + 1; j <= i; ++j) lower[i][j] -= share * lower[j][k];
    }
  }
  return asymmetry == 0;
}

std::string entry(const char* name, const Matrix& M, int i, int j) {
  return name + ("[" + std::to_string(i) + ", " + std::to_string(j) + "] = ") + to_text(M(i, j));
}

}  // namespace

void Covariance::assign(const Covariance& other) {
  if (is_diagonal_ && other.is_diagonal_ && size() == other.size()) {
    const Index step = M_.stride() + 1;
    for (Index at = 0, end = size() * step; at < end; at += step)
      M_.data()[at] = other.M_.data()[at];
  } else {
    copy(other.M_, M_);
  }
  is_diagonal_ = other.is_diagonal_;
  has_eliminated_ = has_root_ = false;
}

void Covariance::accept(const char* name) {
  const int n = M_.rows();
  if (M_.cols() != n) throw_wrong_shape(name, n, M_.cols(), n, n);
  has_eliminated_ = has_root_ = false;
  is_as_written_ = true;
  bool is_plain = false;
  with_constant<6>(n, [&](auto size) KALBOUND_INLINE_LAMBDA {
    is_plain = is_plainly_definite<decltype(size)::value>(M_, is_diagonal_);
  });
  if (!is_plain) examine(name);
}

void Covariance::accept_diagonal(const char* name) {
  has_eliminated_ = has_root_ = false;
  is_as_written_ = is_diagonal_ = true;
  double least = 0;
  double total = 0;
  const Index step = M_.stride() + 1;
  for (Index at = 0, end = size() * step; at < end; at += step) {
    least = std::min(least, M_.data()[at]);
    total += M_.data()[at];
  }
  if (!(least == 0 && total < kInfinity)) examine(name);
}

EIGEN_DONT_INLINE void Covariance::examine(const char* name) {
  const int n = M_.rows();
  bool is_symmetric = true;
  bool is_positive = true;
  bool is_diagonal = true;
  double poison = 0;  // NaN if any entry is not finite
  for (int i = 0; i < n; ++i) {
    is_positive &= M_(i, i) >= 0;
    poison += 0 * M_(i, i);
    for (int j = 0; j < i; ++j) {
      is_symmetric &= M_(i, j) == M_(j, i);
      is_diagonal &= M_(i, j) == 0;
    }
  }
  is_diagonal_ = is_diagonal && is_symmetric;
  if (is_symmetric && is_positive && poison == 0) {
    if (is_diagonal_) return;
    eliminated_ = M_;
    if (is_definite_when_shifted(eliminated_, kHarmless)) return;
  }
  is_as_written_ = false;
  repair(name);
}

// A matrix that is refused leaves the earlier one in place.
void Covariance::accept_given() {
  const bool was_diagonal = is_diagonal_;
  std::swap(M_, given_);
  try {
    accept("covariance");
  } catch (const std::invalid_argument&) {
    std::swap(M_, given_);
    is_diagonal_ = was_diagonal;
    throw;
  }
  given_.resize(M_.rows(), M_.cols());  // so that the next assignment allocates nothing
}

// Another library's perfect measurement leaves a row of rounding residue, which looks like any
// other row in its own units. It gives itself away by being coupled to a far larger variance.
void Covariance::drop_rounding_rows() {
  const int n = size();
  for (int i = 0; i < n; ++i) {
    double coupled = 0;
    double largest = 0;
    for (int j = 0; j < n; ++j) {
      const double magnitude = std::max(std::abs(M_(i, j)), std::abs(M_(j, i)));
      largest = std::max(largest, magnitude);
      if (magnitude > 0 && j != i) coupled = std::max(coupled, M_(j, j));
    }
    if (largest > 1e-14 * coupled) continue;
    for (int j = 0; j < n; ++j) M_(i, j) = M_(j, i) = 0;
  }
}

void Covariance::repair(const char* name) {
  const int n = size();
  if (!M_.view().allFinite()) throw std::invalid_argument(std::string(name) + " must be finite");
  const auto find_fault = [&](double rounding) -> std::string {
    eliminated_.resize(n, n);
    for (int i = 0; i < n; ++i) {
      if (M_(i, i) < 0) return " must be positive semidefinite, but " + entry(name, M_, i, i);
      for (int j = 0; j <= i; ++j) {
        const double scale = std::sqrt(M_(i, i)) * std::sqrt(M_(j, j));
        if (std::abs(M_(i, j) - M_(j, i)) > kSingleRounding * scale) {
          return " must be symmetric, but " + entry(name, M_, j, i) + " and " +
                 entry(name, M_, i, j);
        }
        eliminated_(i, j) = eliminated_(j, i) = (M_(i, j) + M_(j, i)) / 2;
      }
    }
    if (is_definite_when_shifted(eliminated_, rounding)) return {};
    return " must be positive semidefinite, but it has a negative eigenvalue";
  };
  const std::string fault = find_fault(kSingleRounding);
  if (!fault.empty()) {
    drop_rounding_rows();
    if (!find_fault(std::max(kSingleRounding, typing_error(M_))).empty()) {
      throw std::invalid_argument(name + fault);
    }
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) M_(i, j) = M_(j, i) = (M_(i, j) + M_(j, i)) / 2;
  }
  eliminated_ = M_;
  if (is_definite_when_shifted(eliminated_, kHarmless)) return;
  eliminated_ = M_;
  if (!is_definite_when_shifted(eliminated_, kDoubleRounding)) {
    clip_eigenvalues(M_);
    return;
  }
  root_.compute(M_);
  const auto B = root_.rows().view();
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) M_(i, j) = M_(j, i) = B.col(i).dot(B.col(j));
  }
}

const Matrix& Covariance::eliminated() const {
  if (!has_eliminated_) {
    eliminated_ = M_;
    eliminate(eliminated_, scratch_);
    has_eliminated_ = true;
  }
  return eliminated_;
}

const Matrix& Covariance::root() const {
  if (!has_root_) {
    root_.compute(M_);
    has_root_ = true;
  }
  return root_.rows();
}

}  // namespace kalbound
