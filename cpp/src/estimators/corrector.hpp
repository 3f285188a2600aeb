// The constrain stage on its own, for estimates that come from elsewhere.
#pragma once

#include "filter/constrainer.hpp"

namespace kalbound {

class Corrector {
 public:
  // `start` is null, or an earlier feasible state. The results are below.
  void constrain(const Model& model, const Method& method, const View& x, const View& P,
                 const View* start);
  const Gaussian& estimate() const { return estimate_; }
  const Solution& solution() const { return solution_; }

 private:
  Constrainer constrainer_;
  Gaussian estimate_;
  Covariance covariance_;
  Solution solution_;
  Vector start_;
};

}  // namespace kalbound
