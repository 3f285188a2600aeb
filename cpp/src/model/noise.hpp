// Noise that follows the state: Q(x), R(x), and what the noise of the inputs adds to Q.
#pragma once

#include "kalbound/model.hpp"

namespace kalbound {

// Each result is valid until the same call is made again.
class Noise {
 public:
  // For messages: the size of the state, which may exceed the n below.
  explicit Noise(int states) : states_(states) {}

  // Q(x) + G U G', at n coordinates.
  const Covariance& of_transition(const Model& model, const double* x, int n);
  const Covariance& of_sensor(const Model& model, const double* x, int n);

 private:
  int states_;
  Covariance Q_, R_, total_;
  Matrix G_;
  Vector column_;
};

}  // namespace kalbound
