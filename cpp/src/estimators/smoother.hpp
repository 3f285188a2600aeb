// The Rauch-Tung-Striebel smoother.
//
// Given all measurements the states form a Markov chain that runs backwards:
//   x_k - mean_k = J_k (x_{k+1} - mean_{k+1}) + B_k' w_k,   w_k ~ N(0, I).
// Equalities enter the forward pass as measurements, so the chain holds them. The most probable
// trajectory that also meets the inequalities minimises |w|^2 on this chain. That sparse QP is left
// to the caller, who gets the chain and the rows from here. State 0 precedes the first step.
#pragma once

#include <memory>
#include <vector>

#include "filter/constrainer.hpp"
#include "filter/stages.hpp"
#include "kalbound/filter.hpp"
#include "model/chart.hpp"

namespace kalbound {

// The caller's memory, for steps + 1 states. Matrices are dense and row-major.
struct Chain {
  double* mean;
  double* P;
  double* J;
  double* B;
  // The states that the means are coordinates about. Null in a flat space.
  double* anchors;
};

// limits.lower <= c'x_state <= limits.upper, with c in Smoother::coefficients().
struct TrajectoryRow {
  Index state;
  Interval limits;
  double variance;
};

class Smoother {
 public:
  // `about` is null, or steps + 1 states to linearise nonlinear models and constraints about. They
  // are coordinates about the chain's anchors, which are otherwise written: the predictions.
  // `outputs` receives the diagnostics of the forward pass.
  Smoother(const Filter& filter, Index steps, const Chain& chain, const double* about,
           const Outputs& outputs);

  // Call for each step in turn, then backward() for each from the last to the first.
  void forward(Index step, const Model& given, const double* z);
  void backward(Index step);

  const std::vector<TrajectoryRow>& rows() const { return rows_; }
  const std::vector<double>& coefficients() const { return coefficients_; }

 private:
  // Returns an estimate whose P is M P M' + noise, until the next call.
  template <class Dense>
  Gaussian& transform(const Dense& P, const Rows& M, const Covariance& noise);
  void link(Index state, const LinearPart& transition);
  Gaussian& link_covariances(const LinearPart& transition);
  Gaussian& link_roots(const LinearPart& transition);
  const Model& open_chart(Index step, const Model& model, const double* z);
  void arrive(Index state);
  LinearPart predict(Index step, const Model& model);
  void constrain(Index state, const Model& model);
  void add_row(Index state, const double* c, Interval limits, double variance);
  void store(Index state, const Gaussian& estimate) const;
  void store_root(Index state, const Matrix& covariance);
  const double* about(Index state);
  Eigen::Map<Matrix::Dense> block(double* matrices, Index state) const {
    return {matrices + state * n_ * n_, n_, n_};
  }

  int n_;
  Index steps_;
  Chain chain_;
  const double* about_;
  Outputs outputs_;
  std::vector<double> predictions_, coefficients_;
  std::vector<TrajectoryRow> rows_;

  std::unique_ptr<Chart> chart_;
  Stages stages_;
  Constrainer constrainer_;
  Region region_;
  Curvature curvature_;
  bool is_thin_ = false;  // across a curve, at the last step
  Model equalities_;
  Method projection_;
  Snapshot next_;
  Gaussian previous_;
  Gaussian from_, to_;  // of transform()
  Root root_;
  Matrix scale_, factor_, stacked_, shares_, product_;
  Rows gain_, complement_, map_, transition_;
  Covariance left_open_, noise_, no_noise_;
  Vector about_point_, axis_, offset_, on_tangent_, surprise_;
};

}  // namespace kalbound
