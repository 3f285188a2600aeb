// The independent blocks of a linear model: sets of states that F, Q, H and P do not tie to others.
#pragma once

#include <vector>

#include "kalbound/model.hpp"

namespace kalbound {

struct Partition {
  struct Seat {
    int block;
    int position;  // within the block, where the order is that of the model
  };

  Partition(const Model& model, const Matrix& P);
  // Whether P is zero between any two blocks.
  bool separates(const Matrix& P) const;

  std::vector<Seat> states;
  std::vector<Seat> entries;  // of z
  int blocks = 0;
  int largest = 0;  // the most states in a block
};

}  // namespace kalbound
