#include "kalbound/covariance.hpp"

#include <algorithm>
#include <cmath>
#include <string>

#include "kalbound/status.hpp"
#include "kalbound/text.hpp"

namespace kalbound {
namespace {

// All on the scale of a correlation matrix.
constexpr double kHarmless = 1e-13;       // left as it is
constexpr double kDoubleRounding = 1e-8;  // repaired
constexpr double kSingleRounding = 2e-6;  // repaired if the matrix came as float32

bool came_as_float32(const Matrix& M) {
  const auto fits = [](double entry) {
    return std::abs(entry) < 1e38 && static_cast<double>(static_cast<float>(entry)) == entry;
  };
  for (int i = 0; i < M.rows(); ++i) {
    if (!std::all_of(M.row(i), M.row(i) + M.cols(), fits)) return false;
  }
  return true;
}

std::string entry(const char* name, const Matrix& M, int i, int j) {
  return name + ("[" + std::to_string(i) + ", " + std::to_string(j) + "] = ") + to_text(M(i, j));
}

}  // namespace

void Covariance::accept(const char* name) {
  const int n = M_.rows();
  if (M_.cols() != n) throw_wrong_shape(name, n, M_.cols(), n, n);
  has_eliminated_ = has_root_ = false;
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
  repair(name);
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
  const double rounding = came_as_float32(M_) ? kSingleRounding : kDoubleRounding;
  const auto find_fault = [&]() -> std::string {
    eliminated_.resize(n, n);
    for (int i = 0; i < n; ++i) {
      if (M_(i, i) < 0) return " must be positive semidefinite, but " + entry(name, M_, i, i);
      for (int j = 0; j <= i; ++j) {
        const double scale = std::sqrt(M_(i, i)) * std::sqrt(M_(j, j));
        if (std::abs(M_(i, j) - M_(j, i)) > rounding * scale) {
          return " must be symmetric, but " + entry(name, M_, j, i) + " and " +
                 entry(name, M_, i, j);
        }
        eliminated_(i, j) = eliminated_(j, i) = (M_(i, j) + M_(j, i)) / 2;
      }
    }
    if (is_definite_when_shifted(eliminated_, rounding)) return {};
    return " must be positive semidefinite, but it has a negative eigenvalue";
  };
  const std::string fault = find_fault();
  if (!fault.empty()) {
    drop_rounding_rows();
    if (!find_fault().empty()) throw std::invalid_argument(name + fault);
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) M_(i, j) = M_(j, i) = (M_(i, j) + M_(j, i)) / 2;
  }
  eliminated_ = M_;
  if (is_definite_when_shifted(eliminated_, kHarmless)) return;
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
