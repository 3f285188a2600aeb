// What a projection found, beside the point itself.
#pragma once

#include <vector>

#include "kalbound/status.hpp"

namespace kalbound {

// The id of a row that no solver has, which is no hint to one.
inline constexpr int kNoRow = 200'000;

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

  // How many of the active rows are no equalities.
  int inequalities() const {
    int count = 0;
    for (const ActiveRow& row : active) count += row.is_equality ? 0 : 1;
    return count;
  }
  void clear() {
    active.clear();
    iterations = 0;
    status = kOk;
  }
};

}  // namespace kalbound
