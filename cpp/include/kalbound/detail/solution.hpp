// What a projection found, beside the point itself.
#pragma once

#include <vector>

#include "kalbound/status.hpp"

namespace kalbound {

struct ActiveRow {
  int id;
  Label label;
  double multiplier;  // W (x - start) + sum(multiplier c) = 0
  bool is_equality;
};

struct Solution {
  std::vector<ActiveRow> active;
  int iterations = 0;
  Status status = kOk;

  void clear() {
    active.clear();
    iterations = 0;
    status = kOk;
  }
};

}  // namespace kalbound
