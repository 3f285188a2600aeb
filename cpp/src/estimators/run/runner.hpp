// A filter's steps over a whole sequence.
//
// Stretches that a BlockStepper accepts go through it. The Filter takes the last step of each, and
// every step in doubt, so that it is left as its own steps would have left it.
#pragma once

#include <memory>

#include "estimators/run/block_stepper.hpp"
#include "kalbound/filter.hpp"

namespace kalbound {

class Runner {
 public:
  Runner(Filter& filter, const Course& course) : filter_(filter), course_(course) {}

  // Records the steps until `end`, or a few more. After an exception, `step` is the one that
  // failed.
  void advance(Index& step, Index end);

 private:
  void take_steps(Index& step, Index end);
  void take_stretch(Index& step, Index end);
  bool load_blocks();

  Filter& filter_;
  Course course_;
  Vector z_;
  std::unique_ptr<BlockStepper> blocks_;
  Index pause_ = 0;     // grows while the stretches are too short to pay
  Index next_try_ = 1;  // the first step checks the model
};

}  // namespace kalbound
