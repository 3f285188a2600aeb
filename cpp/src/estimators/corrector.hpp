// The constrain stage on its own, for estimates that come from elsewhere.
#pragma once

#include "filter/constrainer.hpp"
#include "model/chart.hpp"

namespace kalbound {

class Corrector {
 public:
  // `start` is null, or an earlier feasible state. The results are below.
  void constrain(const Model& model, const Method& method, const View& x, const View& P,
                 const View* start);
  const Gaussian& estimate() const { return estimate_; }
  const Solution& solution() const { return solution_; }

  // Makes a smoothed state exactly feasible. x has n entries, and P is dense.
  void settle(const Model& model, int n, double* x, const double* P);
  // The same for coordinates about `state`, which becomes the result. P is reset to it.
  void settle(const Model& model, Chart& chart, double* x, double* P, double* state);

 private:
  void settle(const Model& model, double* x);

  Constrainer constrainer_;
  Gaussian estimate_;
  Covariance covariance_;
  Solution solution_;
  Vector start_;
  Method projection_;
};

}  // namespace kalbound
