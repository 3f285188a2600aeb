// What is known about one step: how the state moves, how it is measured, and where it may be.
#pragma once

#include <vector>

#include "kalbound/detail/covariance.hpp"
#include "kalbound/detail/polyhedron.hpp"
#include "kalbound/function.hpp"

namespace kalbound {

// limits_i.lower <= function(x)_i <= limits_i.upper. One interval or variance serves every row.
struct NonlinearConstraint {
  FunctionHolder function;
  std::vector<Interval> limits;
  std::vector<double> variances;  // empty or zero where hard
  int index = 0;                  // for labels
};

struct Constraints {
  Polyhedron hard;
  Polyhedron soft;  // rows only
  std::vector<double> soft_variances;
  std::vector<NonlinearConstraint> nonlinear;

  Constraints() = default;
  explicit Constraints(int n) { reset(n); }
  void reset(int n) {
    reset_linear(n);
    nonlinear.clear();
  }
  void reset_linear(int n);
  // A positive variance makes the limit soft.
  void add_bound(int j, Interval limits, int constraint, double variance = 0);
  void add_row(const double* c, Interval limits, Label label, double variance = 0);

  bool is_polyhedron() const { return soft_variances.empty() && nonlinear.empty(); }
  bool has_hard_inequality() const;
  bool is_empty() const { return is_polyhedron() && hard.is_whole_space(); }

 private:
  Vector axis_;
};

// x+ = f(x) + offset + w, or F x + offset + w without f, with w ~ N(0, Q);
// z = h(x) + v, or H x + v without h, with v ~ N(0, R).
struct Model {
  Rows F;
  FunctionHolder f;
  Vector offset;  // B u; empty for none
  Covariance Q;

  Rows H;
  FunctionHolder h;
  Covariance R;
  std::vector<int> angles;  // entries of z in radians, whose innovation wraps

  Constraints constraints;
  // The models of the next steps, for look-ahead. The last one given, or else this one, repeats.
  std::vector<const Model*> ahead;

  void check_angles() const;
  void set_control(const Matrix& B, const Vector& u);
  // y = f(x) + offset or F x + offset. y must have the size of the state.
  void advance(const double* x, Vector& y) const;
  void add_offset(Vector& y) const;
};

}  // namespace kalbound
