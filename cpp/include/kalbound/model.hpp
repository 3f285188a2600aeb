// What is known about one step: how the state moves, how it is measured, and where it may be.
#pragma once

#include <vector>

#include "kalbound/constraints.hpp"
#include "kalbound/detail/covariance.hpp"
#include "kalbound/function.hpp"

namespace kalbound {

// x+ = f(x) + offset + w, or F x + offset + w without f, with w ~ N(0, Q);
// z = h(x) + v, or H x + v without h, with v ~ N(0, R).
struct Model {
  Rows F;
  FunctionHolder f;
  Vector offset;  // B u; empty for none
  Covariance Q;
  // U adds G U G' to Q. G is `input_gain`, plus the slope of f by those of its inputs that have
  // noise.
  Covariance input_noise;
  Matrix input_gain;

  Rows H;
  FunctionHolder h;
  Covariance R;
  // If set, these give Q and R from the state that f or h sees. R still says how long z is.
  FunctionHolder Q_of_x, R_of_x;
  std::vector<int> angles;  // entries of z in radians, whose innovation wraps

  mutable Constraints constraints;  // a filter may have to tell them the size of the state
  // The models of the next steps, for look-ahead. The last one given, or else this one, repeats.
  std::vector<const Model*> ahead;

  bool has_plain_Q() const { return !Q_of_x && input_noise.size() == 0; }
  // The model of the step that is so many from now.
  const Model& after(int steps) const;
  // Whether, maps apart, the constraints are linear in the present state, so many steps ahead too.
  bool is_linear_for(int look_ahead) const;
  void check_angles() const;
  // G, for n states. `own` is null, or f's part of its leading columns.
  void sum_input_gains(const Matrix* own, int n, Matrix& G) const;
  void set_control(const Matrix& B, const Vector& u);
  // y = f(x) + offset or F x + offset. y must have the size of the state.
  void advance(const double* x, Vector& y) const;
  void add_offset(Vector& y) const;
};

}  // namespace kalbound
