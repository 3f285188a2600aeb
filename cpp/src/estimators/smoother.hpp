// The Rauch-Tung-Striebel smoother.
//
// Given all measurements the states form a Markov chain that runs backwards:
//   x_k - mean_k = J_k (x_{k+1} - mean_{k+1}) + B_k' w_k,   w_k ~ N(0, I).
// Equalities enter the forward pass as measurements, so the chain holds them. The most probable
// trajectory that also meets the inequalities minimises |w|^2 on this chain. That sparse QP is left
// to the caller, who gets the chain and the rows from here. State 0 precedes the first step.
#pragma once

#include <cstddef>
#include <vector>

#include "kalbound/detail/constrainer.hpp"
#include "kalbound/detail/stages.hpp"
#include "kalbound/report.hpp"

namespace kalbound {

// The caller's memory, for steps + 1 states. Matrices are dense and row-major.
struct Chain {
  double* mean;
  double* P;
  double* J;
  double* B;
};

// limits.lower <= c'x_state <= limits.upper, with c in Smoother::coefficients().
struct TrajectoryRow {
  std::ptrdiff_t state;
  Interval limits;
  double variance;
};

class Smoother {
 public:
  // `about` is null, or steps + 1 states to linearise nonlinear models and constraints about.
  // `outputs` receives the diagnostics of the forward pass.
  Smoother(const Filter& filter, std::ptrdiff_t steps, const Chain& chain, const double* about,
           const Outputs& outputs);

  // Call for each step in turn, then backward() for each from the last to the first.
  void forward(std::ptrdiff_t step, const Model& model, const double* z);
  void backward(std::ptrdiff_t step);

  const std::vector<TrajectoryRow>& rows() const { return rows_; }
  const std::vector<double>& coefficients() const { return coefficients_; }

 private:
  void link(std::ptrdiff_t state, const LinearPart& transition);
  void link_covariances(const LinearPart& transition);
  void link_roots(const LinearPart& transition);
  LinearPart predict(std::ptrdiff_t step, const Model& model);
  void constrain(std::ptrdiff_t state, const Model& model);
  void add_row(std::ptrdiff_t state, const double* c, Interval limits, double variance);
  void store(std::ptrdiff_t state, const Gaussian& estimate) const;
  void store_root(std::ptrdiff_t state, const Matrix& covariance);
  const double* about(std::ptrdiff_t state);
  Eigen::Map<Matrix::Dense> block(double* matrices, std::ptrdiff_t state) const {
    return {matrices + state * n_ * n_, n_, n_};
  }

  int n_;
  std::ptrdiff_t steps_;
  Chain chain_;
  const double* about_;
  Outputs outputs_;
  std::vector<double> predictions_, coefficients_;
  std::vector<TrajectoryRow> rows_;

  Stages stages_;
  Constrainer constrainer_;
  Region region_;
  Curvature curvature_;
  bool is_thin_ = false;  // across a curve, at the last step
  Model equalities_;
  Method projection_;
  Snapshot next_;
  Gaussian previous_, smoothed_, later_;
  Root root_;
  Matrix scale_, factor_, stacked_, shares_;
  Rows gain_, complement_, map_, transition_;
  Covariance spread_, noise_, no_noise_;
  Vector point_;
};

}  // namespace kalbound
