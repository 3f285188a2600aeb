// How a filter treats its model. Unlike the model, these do not change from step to step.
#pragma once

#include "kalbound/space.hpp"

namespace kalbound {

struct Method {
  enum class Kind { kProjection, kRestrictedGain, kTruncation, kMovingHorizon };
  static constexpr int kMaxSteps = 10'000;

  Kind kind = Kind::kProjection;
  // W^-1. Empty for W = P^-1. The restricted gain needs the identity here.
  Matrix inverse_weight;
  // Whether the filter goes on from the constrained estimate.
  bool feedback = true;
  // False for the paper's single linearisation of nonlinear constraints, at the prediction.
  bool relinearize = true;
  // If positive, the budget of the anytime solver.
  int max_iterations = 0;
  // Of the moving horizon, which reads none of the above: the steps in its window, and how often
  // a call linearises them.
  int steps = 10;
  int iterations = 1;

  static Method moving_horizon(int steps = 10, int iterations = 1);
  // Throws std::invalid_argument unless W is symmetric and positive definite.
  void set_weight(const MatrixRef& W);
  void set_weight(const Matrix& W, const char* name = "weight");
};

// The scaled sigma points of van der Merwe.
struct SigmaPoints {
  double alpha = 1;
  double beta = 2;
  double kappa = 0;
  // Project each point on the constraints before a model function sees it.
  bool feasible = false;
};

struct Options {
  enum class Prediction { kFree, kProject, kTransition };
  enum class Linearization { kEstimate, kMidpoint, kUnscented };

  Method method;
  Prediction prediction = Prediction::kFree;
  Method prediction_method;  // a projection
  int look_ahead = 0;

  Linearization linearization = Linearization::kEstimate;
  SigmaPoints sigma_points;
  int iterations = 1;  // of the update, with h linearised anew each time

  // If positive, skip a measurement whose NIS exceeds the chi-square quantile of this probability.
  double gate = 0;
  bool square_root = false;

  Space space;
};

}  // namespace kalbound
