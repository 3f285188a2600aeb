// Everything that constrains one estimate, as one polyhedron: the linear rows, the nonlinear ones
// linearised about a point (the paper's section 5.1), and the rows of the next steps (section 6).
//
// A soft row c'x becomes the hard row c'x - s on an extra state s that has the row's variance.
// That is a pseudo-measurement for an equality and a quadratic penalty for an inequality, and no
// solver needs to know.
#pragma once

#include <vector>

#include "kalbound/model.hpp"
#include "solvers/curved_set.hpp"

namespace kalbound {

class Walls;

// The least variance of a soft row, as a share of the row's own. Below it, rows that conflict would
// look hard, and rounding would pass for evidence.
inline constexpr double kLeastSoftness = 1e-20;

class Region final : public CurvedSet {
 public:
  // P sets the step of finite differences. Both it and the model must outlive the calls below.
  // `soft` has the linear soft rows, and is null to leave out all soft ones. `walls` stand for the
  // maps.
  void prepare(const Model& model, const Matrix& P, int look_ahead, const Constraints* soft,
               const Walls* walls = nullptr);
  // Gives the soft rows of the last linearize() their extra states, and lists the variances.
  void lift(const Matrix& G, std::vector<double>& variances);

  bool is_linear() const { return is_linear_; }
  bool has_soft_rows() const;
  // Whether the last linearize() met a soft equality that is too precise for the covariance form.
  bool has_precise_equality(const Matrix& P) const;
  bool has_curves() const;                   // nonlinear equalities
  int states() const { return P_->rows(); }  // without the extra ones
  // Whether the calls below leave those out.
  void omit_curves(bool omits) { omits_curves_ = omits; }

  void keep_linear() override;
  void evaluate(const double* x) override;
  void linearize(const double* x) override;
  bool has_equalities() const { return has_equalities_; }

 private:
  void visit(const double* x, bool with_rows);
  void visit_constraints(const Constraints& constraints, const double* state, int ahead);
  void visit_walls(const double* state, int ahead);
  void visit_nonlinear(const NonlinearConstraint& constraint, const double* state, int ahead);
  void advance(const Model& model);
  void add(Row gradient, double value, Interval limits, Label label, double variance,
           bool is_exact);
  bool repeats_earlier(double excess);
  void check_size() const;

  const Model* model_ = nullptr;
  const Matrix* P_ = nullptr;
  int look_ahead_ = 0;
  const Constraints* soft_ = nullptr;
  const Walls* walls_ = nullptr;
  bool omits_curves_ = false;
  bool is_linear_ = true;
  bool has_equalities_ = false;
  std::vector<char> is_kept_;  // by row: an equality ahead that the dynamics keep by themselves

  // Of the visit in progress.
  const double* x_ = nullptr;
  bool with_rows_ = false;
  int next_slack_ = 0;
  Vector state_, next_state_, row_, terms_, axis_, wall_;
  Matrix basis_;
  Matrix sensitivity_, next_sensitivity_;  // of the predicted state to x
};

}  // namespace kalbound
