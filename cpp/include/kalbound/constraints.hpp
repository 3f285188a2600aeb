// Where the state may be.
//
//   model.constraints = {Bounds(lower, upper), Equality(A, b, Variance(0.01))};
#pragma once

#include <array>
#include <initializer_list>
#include <memory>
#include <type_traits>
#include <utility>
#include <vector>

#include "kalbound/detail/polyhedron.hpp"
#include "kalbound/function.hpp"
#include "kalbound/series.hpp"

// Define KALBOUND_ALLOW_POINTER_ROWS to keep add_row() on a pointer without the warning.
#ifdef KALBOUND_ALLOW_POINTER_ROWS
#define KALBOUND_POINTER_ROW
#else
#define KALBOUND_POINTER_ROW                                                           \
  [[deprecated(                                                                        \
      "pass the Eigen row itself: the entries of A.row(i) do not lie side by side at " \
      "A.row(i).data()")]]
#endif

namespace kalbound {

// Makes a constraint soft: a violation v then costs v^2 / variance. One number, or one per row.
struct Variance {
  Variance() = default;
  explicit Variance(Series given) : values(std::move(given)) {}

  Series values;
};

namespace plane {
class Map;
}

// Two entries of the state lie on a map: see maps.hpp.
struct MapConstraint {
  std::shared_ptr<const plane::Map> map;
  std::array<int, 2> position{0, 1};
  int index = 0;  // for labels
};

// lower <= x, rows x or function(x) <= upper. A limit that is left out or infinite is none.
struct Constraint {
  enum class Kind { kBounds, kRows, kFunction, kMap };

  Kind kind = Kind::kBounds;
  Series rows, lower, upper, variance;
  FunctionHolder function;
  MapConstraint map{};
};

// Each checks its arguments, and copies them. For bounds and functions, a number serves every row.
struct Bounds : Constraint {
  Bounds(Series lowest, Series highest, Variance softness = {});
};
struct Equality : Constraint {
  Equality(Series A, const Series& b, Variance softness = {});
};
struct Inequality : Constraint {
  Inequality(Series C, Series d, Variance softness = {});
};
struct NonlinearEquality : Constraint {
  NonlinearEquality(FunctionHolder a, const Series& b, Variance softness = {});
};
struct NonlinearInequality : Constraint {
  NonlinearInequality(FunctionHolder c, Series d, Variance softness = {});
};

// limits_i.lower <= function(x)_i <= limits_i.upper. One interval or variance serves every row.
struct NonlinearConstraint {
  FunctionHolder function;
  std::vector<Interval> limits;
  std::vector<double> variances;  // empty or zero where hard
  int index = 0;                  // for labels
  int first_row = 0;              // likewise

  bool fits(int rows) const {
    const auto serves = [rows](std::size_t given) {
      return given <= 1 || static_cast<int>(given) == rows;
    };
    return serves(limits.size()) && serves(variances.size());
  }
  bool has_hard_equality() const;
  Interval limit(int row) const {
    return limits.empty() ? Interval{} : limits[limits.size() > 1 ? row : 0];
  }
  double variance(int row) const {
    return variances.empty() ? 0 : variances[variances.size() > 1 ? row : 0];
  }
};

// The constraints of one step, as the solvers read them. Until a row or reset() gives the size of
// the state, the filter that first uses them does.
struct Constraints {
  Polyhedron hard;
  Polyhedron soft;  // rows only
  std::vector<double> soft_variances;
  std::vector<NonlinearConstraint> nonlinear;
  std::vector<MapConstraint> maps;

  Constraints() = default;
  explicit Constraints(int n) { reset(n); }
  // NOLINTBEGIN(google-explicit-constructor): `model.constraints = ...`
  Constraints(const Constraint& constraint) { add(constraint); }
  Constraints(std::initializer_list<Constraint> constraints);
  Constraints(const std::vector<Constraint>& constraints);
  // NOLINTEND(google-explicit-constructor)

  // Labels number the constraints in the order of these calls.
  void add(const Constraint& constraint);
  // Removes them all. The memory stays, so the calls below allocate nothing the second time round.
  void reset(int n) {
    reset_linear(n);
    nonlinear.clear();
    maps.clear();
  }
  void reset_linear(int n);
  // Throws std::invalid_argument if they are for another size than n.
  void fit(int n) {
    if (hard.dimension() != n) take_size(n);
  }

  // A positive variance makes the limit soft. `constraint` and `label` are for reports.
  void add_bound(int j, Interval limits, int constraint = 0, double variance = 0);
  template <class Number, class = std::enable_if_t<std::is_floating_point_v<Number>>>
  void add_bound(int j, Interval limits, Number variance) {
    add_bound(j, limits, 0, variance);
  }
  void add_row(const MatrixRef& c, Interval limits, Label label = {}, double variance = 0);
  template <class Number, class = std::enable_if_t<std::is_floating_point_v<Number>>>
  void add_row(const MatrixRef& c, Interval limits, Number variance) {
    add_row(c, limits, Label{}, variance);
  }
  KALBOUND_POINTER_ROW void add_row(const double* c, Interval limits, Label label,
                                    double variance = 0) {
    append_row(c, limits, label, variance);
  }

  // The rest is for the core.
  void append_row(const double* c, Interval limits, Label label, double variance);
  // Adds the limits that constraint number `index` has at this place. A function is in `nonlinear`.
  void load(const Constraint& constraint, int index, Place place);
  bool is_polyhedron() const { return is_polyhedron_but_for_maps() && maps.empty(); }
  bool is_polyhedron_but_for_maps() const { return soft_variances.empty() && nonlinear.empty(); }
  bool is_polyhedron_without_equalities() const {
    return is_polyhedron() && hard.equalities() == 0;
  }
  bool is_linear() const { return nonlinear.empty() && maps.empty(); }
  bool has_hard_inequality() const;
  bool is_empty() const { return is_polyhedron() && hard.is_whole_space(); }

 private:
  struct WaitingBound {
    int j;  // -1 for every state
    Interval limits;
    int constraint;
    double variance;
  };

  void take_size(int n);
  void load_bounds(const Constraint& constraint, int index, Place place);
  void load_rows(const Constraint& constraint, int index, Place place);
  void load_limits(const Constraint& constraint, int index, Place place);

  std::vector<WaitingBound> waiting_;  // for the size of the state
  int added_ = 0;
  Vector row_;
};

}  // namespace kalbound
