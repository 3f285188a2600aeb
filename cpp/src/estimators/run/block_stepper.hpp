// Many steps of a constant linear model whose blocks are small, with the blocks in the lanes.
#pragma once

#include <memory>

#include "kalbound/detail/bank.hpp"

namespace kalbound {

// One call of run().
struct Course {
  VaryingModel& model;
  Measurements measurements;
  Index steps;
  Outputs outputs;
};

class BlockStepper {
 public:
  // The model must have served a step, so that its shapes are known to fit.
  static bool accepts(const Options& options, const Course& course);
  // Null if a block is too large. The options must outlive it.
  static std::unique_ptr<BlockStepper> make(const Options& options, const Course& course,
                                            const Matrix& P);

  BlockStepper() = default;
  BlockStepper(const BlockStepper&) = delete;
  BlockStepper& operator=(const BlockStepper&) = delete;
  virtual ~BlockStepper() = default;

  // False if P does not have this stepper's blocks.
  virtual bool load(const Snapshot& snapshot) = 0;
  // Records steps until `end`, or until one that needs a Filter.
  virtual void advance(Index& step, Index end) = 0;
  // What a Filter reads of the last step, to take the next.
  virtual const Snapshot& reached() = 0;
};

}  // namespace kalbound
