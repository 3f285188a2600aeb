// A covariance given by the caller (Q, R or a starting P): checked once, factorised on demand.
#pragma once

#include <type_traits>

#include "kalbound/detail/factor.hpp"
#include "kalbound/detail/storage.hpp"

namespace kalbound {

// A negative eigenvalue of the correlations that is no larger is left as it is.
inline constexpr double kHarmless = 1e-13;

class Covariance {
 public:
  template <class Derived>
  Covariance& operator=(const Eigen::MatrixBase<Derived>& values) {
    given_ = values;
    accept_given();
    return *this;
  }
  template <class Derived>
  Covariance& operator=(const Eigen::DiagonalBase<Derived>& values) {
    given_.reset(static_cast<int>(values.rows()), static_cast<int>(values.rows()));
    given_.view().diagonal() = values.diagonal();
    accept_given();
    return *this;
  }
  // Of one entry.
  template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
  Covariance& operator=(Number variance) {
    return *this = Eigen::Matrix<double, 1, 1>(static_cast<double>(variance));
  }

  // Quicker than a copy, which takes the factors too.
  void assign(const Covariance& other);
  // Call accept() after writing to this.
  Matrix& edit() { return M_; }
  // Removes asymmetry and negative eigenvalues that rounding explains, in float32 or to the digits
  // typed. For any others it throws std::invalid_argument, naming `name`.
  void accept(const char* name);
  // The same, if all but the diagonal is known to be zero.
  void accept_diagonal(const char* name);
  // Whether accept() has left the entries as they were written.
  bool is_as_written() const { return is_as_written_; }
  // Instead of accept(), for a sum of outer products.
  void trust() { is_diagonal_ = has_eliminated_ = has_root_ = false; }

  int size() const { return M_.rows(); }
  const Matrix& matrix() const { return M_; }
  bool is_diagonal() const { return is_diagonal_; }
  // The upper triangle holds D L' of M = L D L'.
  const Matrix& eliminated() const;
  // B, with M = B'B.
  const Matrix& root() const;

 private:
  void accept_given();
  void examine(const char* name);
  void repair(const char* name);
  void drop_rounding_rows();

  Matrix M_;
  Matrix given_;  // in an assignment, until it is accepted
  bool is_diagonal_ = true;
  bool is_as_written_ = true;
  mutable Matrix eliminated_;
  mutable Vector scratch_;
  mutable Root root_;
  mutable bool has_eliminated_ = false;
  mutable bool has_root_ = false;
};

}  // namespace kalbound
