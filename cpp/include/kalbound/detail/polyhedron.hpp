// A set of linear constraints: lower <= x <= upper and lower_i <= c_i'x <= upper_i.
#pragma once

#include <cstdint>
#include <vector>

#include "kalbound/detail/storage.hpp"
#include "kalbound/status.hpp"

namespace kalbound {

inline constexpr int kMaxRows = 100'000;
inline constexpr std::int64_t kMaxRowEntries = 50'000'000;

struct Interval {
  double lower = -kInfinity;
  double upper = kInfinity;

  bool is_limited() const { return lower > -kInfinity || upper < kInfinity; }
  // How far `value` lies outside: positive above, negative below, zero inside.
  double excess(double value) const {
    return value > upper ? value - upper : (value < lower ? value - lower : 0);
  }
};

// Solvers number its limits by `id`: the n bounds first, then the rows.
class Polyhedron {
 public:
  Polyhedron() = default;
  explicit Polyhedron(int n) { reset(n); }
  // Throws std::invalid_argument beyond the limits above.
  static void check_size(std::int64_t rows, int n);
  // The whole space.
  void reset(int n);
  // Intersects with earlier bounds on x_j, and throws InfeasibleError if nothing is left.
  void add_bound(int j, Interval limits, int constraint) {
    if (j < 0 || j >= dimension()) throw_bad_bound(j);
    if (limits.lower > lower_[j]) {
      lower_[j] = limits.lower;
      lower_source_[j] = constraint;
      has_bounds_ = true;
    }
    if (limits.upper < upper_[j]) {
      upper_[j] = limits.upper;
      upper_source_[j] = constraint;
      has_bounds_ = true;
    }
    if (lower_[j] > upper_[j]) throw_bad_bound(j);
  }
  void add_row(const double* c, Interval limits, Label label);

  int dimension() const { return lower_.size(); }
  int ids() const { return dimension() + C_.rows(); }
  bool is_whole_space() const { return !has_bounds_ && C_.rows() == 0; }
  bool has_bounds() const { return has_bounds_; }
  int equalities() const { return equalities_; }
  const Vector& lower() const { return lower_; }
  const Vector& upper() const { return upper_; }
  const Rows& rows() const { return C_; }

  Interval limits(int id) const {
    return id < dimension() ? Interval{lower_[id], upper_[id]} : limits_[id - dimension()];
  }
  // `side` is positive for the upper limit.
  Label label(int id, double side) const {
    if (id >= dimension()) return labels_[id - dimension()];
    return {side > 0 ? upper_source_[id] : lower_source_[id], id, 0};
  }
  // Only these project the covariance: rows about the present whose two limits coincide.
  bool is_equality(int id) const {
    const int i = id - dimension();
    return i >= 0 && limits_[i].lower == limits_[i].upper && labels_[i].ahead == 0;
  }

  // With no tolerance.
  bool contains(const double* x) const;
  void clamp(double* x) const;

 private:
  [[noreturn]] void throw_bad_bound(int j) const;

  Vector lower_, upper_;
  std::vector<int> lower_source_, upper_source_;
  Rows C_;
  std::vector<Interval> limits_;
  std::vector<Label> labels_;
  int equalities_ = 0;
  bool has_bounds_ = false;
};

}  // namespace kalbound
