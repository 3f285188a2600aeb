// Gives each soft row of a stage a state of its own, as region.hpp describes.
#pragma once

#include <vector>

#include "filter/task.hpp"

namespace kalbound {

class SoftStates {
 public:
  // Returns the stage with those states. Its estimate lives here, until it is marginalised.
  Stage add_to(const Stage& stage);

 private:
  std::vector<double> variances_;
  Gaussian estimate_, prediction_;
  Matrix inverse_weight_;
  Vector point_, previous_;
};

}  // namespace kalbound
