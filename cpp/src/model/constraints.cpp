#include "kalbound/constraints.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

#include "linalg/pack.hpp"
#include "linalg/text.hpp"

namespace kalbound {
namespace {

// The entries of a vector at one place. A single one serves every row.
class RowValues {
 public:
  KALBOUND_INLINE RowValues(const Series& series, const char* name, Index rows, Place place,
                            const double& absent)
      : data_(&absent) {
    if (!series) return;
    series.check(place, name);
    data_ = series.data(place);
    const View& first = series.first();
    if (first.length() == 1) return;
    if (first.length() != rows) throw_wrong_length(name, rows, first);
    stride_ = first.strides[0];
  }
  double operator[](Index row) const { return data_[row * stride_]; }

 private:
  [[noreturn]] static void throw_wrong_length(const char* name, Index rows, const View& view) {
    throw_shape(name, "(" + std::to_string(rows) + ",)", view);
  }

  const double* data_;
  Index stride_ = 0;
};

// Calls body(row, limits, variance).
template <class Body>
KALBOUND_INLINE void for_limits(const Constraint& constraint, Index rows, Place place,
                                Body&& body) {
  static constexpr double kNoLower = -kInfinity;
  static constexpr double kHard = 0;
  const RowValues lower(constraint.lower, "lower", rows, place, kNoLower);
  const RowValues upper(constraint.upper, "upper", rows, place, kInfinity);
  const RowValues variance(constraint.variance, "variance", rows, place, kHard);
  for (int row = 0; row < rows; ++row) body(row, Interval{lower[row], upper[row]}, variance[row]);
}

Index most_limits(const Constraint& constraint) {
  Index count = 0;
  for (const Series* series : {&constraint.lower, &constraint.upper, &constraint.variance})
    count = std::max(count, *series ? series->first().length() : 0);
  return count;
}

[[noreturn]] void throw_bad_limit(double variance) {
  if (variance >= 0 && variance < kInfinity) throw std::invalid_argument("a limit must not be NaN");
  throw std::invalid_argument("variance must be finite and not negative, got " + to_text(variance));
}

KALBOUND_INLINE void check_limit(Interval limits, double variance) {
  if (std::isunordered(limits.lower, limits.upper) || !(variance >= 0 && variance < kInfinity))
    throw_bad_limit(variance);
}

void check_position(const MapConstraint& map, int n) {
  const auto [i, j] = map.position;
  if (i != j && std::min(i, j) >= 0 && (n == 0 || std::max(i, j) < n)) return;
  throw std::invalid_argument("a map's position must be two different entries of x" +
                              (n > 0 ? ", which has " + std::to_string(n) : "") + ", got (" +
                              std::to_string(i) + ", " + std::to_string(j) + ")");
}

}  // namespace

bool NonlinearConstraint::has_hard_equality() const {
  const auto rows = static_cast<int>(std::max(limits.size(), variances.size()));
  for (int i = 0; i < rows && fits(rows); ++i) {
    if (variance(i) == 0 && limit(i).lower == limit(i).upper) return true;
  }
  return false;
}

Constraints::Constraints(std::initializer_list<Constraint> constraints) {
  for (const Constraint& constraint : constraints) add(constraint);
}

Constraints::Constraints(const std::vector<Constraint>& constraints) {
  for (const Constraint& constraint : constraints) add(constraint);
}

void Constraints::add(const Constraint& constraint) {
  for (const Series* series :
       {&constraint.rows, &constraint.lower, &constraint.upper, &constraint.variance}) {
    if (series->extent().varies())
      throw std::invalid_argument("a constraint that varies belongs in a VaryingModel");
  }
  Constraints extended = *this;  // so that a fault changes nothing
  if (constraint.function) extended.nonlinear.push_back({constraint.function, {}, {}, added_});
  extended.load(constraint, extended.added_++, {});
  *this = std::move(extended);
}

void Constraints::reset_linear(int n) {
  hard.reset(n);
  if (!soft_variances.empty() || soft.dimension() != n) soft.reset(n);
  soft_variances.clear();
  waiting_.clear();
  added_ = 0;
}

void Constraints::take_size(int n) {
  if (!hard.is_whole_space() || !soft_variances.empty())
    throw_wrong_size("a bound or a constraint row", hard.dimension(), n);
  for (const MapConstraint& map : maps) check_position(map, n);
  Constraints sized(n);
  for (const WaitingBound& bound : waiting_) {
    for (int j = std::max(bound.j, 0); j < (bound.j < 0 ? n : bound.j + 1); ++j)
      sized.add_bound(j, bound.limits, bound.constraint, bound.variance);
  }
  hard = std::move(sized.hard);
  soft = std::move(sized.soft);
  soft_variances = std::move(sized.soft_variances);
  waiting_.clear();
}

void Constraints::add_bound(int j, Interval limits, int constraint, double variance) {
  const int n = hard.dimension();
  check_limit(limits, variance);
  if (j < 0)
    throw std::invalid_argument("a bound is on state " + std::to_string(j) + ", which is negative");
  if (j >= n && n > 0) {
    throw std::invalid_argument("a bound is on state " + std::to_string(j) + ", but x has " +
                                std::to_string(n) + " entries");
  }
  if (n == 0) {
    waiting_.push_back({j, limits, constraint, variance});
  } else if (variance == 0) {
    hard.add_bound(j, limits, constraint);
  } else if (limits.is_limited()) {
    row_.reset(n);
    row_[j] = 1;
    append_row(row_.data(), limits, {constraint, j, 0}, variance);
  }
}

void Constraints::add_row(const MatrixRef& c, Interval limits, Label label, double variance) {
  const int n = hard.dimension();
  read_vector(View::of(c), "a constraint row", n > 0 ? n : -1, row_);
  fit(row_.size());
  append_row(row_.data(), limits, label, variance);
}

void Constraints::append_row(const double* c, Interval limits, Label label, double variance) {
  check_limit(limits, variance);
  if (hard.dimension() == 0)
    throw std::invalid_argument("a pointer does not say how long a row is: call reset(n) first");
  if (!limits.is_limited()) return;
  if (limits.lower > limits.upper) throw std::invalid_argument("lower must not exceed upper");
  (variance == 0 ? hard : soft).add_row(c, limits, label);
  if (variance != 0) soft_variances.push_back(variance);
}

void Constraints::load(const Constraint& constraint, int index, Place place) {
  switch (constraint.kind) {
    case Constraint::Kind::kBounds:
      return load_bounds(constraint, index, place);
    case Constraint::Kind::kRows:
      return load_rows(constraint, index, place);
    case Constraint::Kind::kFunction:
      return load_limits(constraint, index, place);
    case Constraint::Kind::kMap:
      check_position(constraint.map, hard.dimension());
      return maps.push_back({constraint.map.map, constraint.map.position, index});
  }
}

void Constraints::load_bounds(const Constraint& constraint, int index, Place place) {
  if (hard.dimension() == 0 && most_limits(constraint) > 1)
    fit(checked_size(most_limits(constraint), "a bound"));
  const int n = hard.dimension();
  for_limits(constraint, std::max(n, 1), place, [&](int j, Interval limits, double variance) {
    if (n == 0) return waiting_.push_back({-1, limits, index, variance});
    if (variance == 0) return hard.add_bound(j, limits, index);
    add_bound(j, limits, index, variance);
  });
}

void Constraints::load_rows(const Constraint& constraint, int index, Place place) {
  const View& shape = constraint.rows.first();
  if (hard.dimension() == 0) fit(checked_size(shape.shape[1], "a constraint row"));
  const int n = hard.dimension();
  if (shape.shape[1] != n)
    throw_wrong_size("a constraint row", static_cast<int>(shape.shape[1]), n);
  constraint.rows.check(place, "a constraint's matrix");
  const double* first = constraint.rows.data(place);
  row_.resize(n);
  for_limits(constraint, shape.shape[0], place, [&](int row, Interval limits, double variance) {
    const double* c = first + row * shape.strides[0];
    double poison = 0;  // NaN if any entry is not finite
    for (int j = 0; j < n; ++j) poison += 0 * (row_[j] = c[j * shape.strides[1]]);
    if (poison != 0) throw_not_finite("a constraint row");
    append_row(row_.data(), limits, {index, row, 0}, variance);
  });
}

void Constraints::load_limits(const Constraint& constraint, int index, Place place) {
  for (NonlinearConstraint& own : nonlinear) {
    if (own.index != index) continue;
    own.limits.clear();
    own.variances.clear();
    for_limits(constraint, most_limits(constraint), place,
               [&](int /*row*/, Interval limits, double variance) {
                 check_limit(limits, variance);
                 own.limits.push_back(limits);
                 own.variances.push_back(variance);
               });
  }
}

bool Constraints::has_hard_inequality() const {
  bool found = !maps.empty() || hard.has_bounds() || hard.equalities() < hard.rows().rows();
  for (const NonlinearConstraint& constraint : nonlinear) {
    for (std::size_t i = 0; i < constraint.limits.size(); ++i) {
      const bool is_soft = i < constraint.variances.size() && constraint.variances[i] > 0;
      found |= !is_soft && constraint.limits[i].lower != constraint.limits[i].upper;
    }
  }
  return found;
}

}  // namespace kalbound
