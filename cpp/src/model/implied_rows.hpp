// Equalities on rotations that follow from the others of their function.
//
// "This axis points up" is three rows, of which two are independent. Beside the solution the third
// has a slope as small as the miss, which would pass for a constraint of its own. Rotations have a
// scale, the radian, by which such a row can be told.
#pragma once

#include <vector>

#include "kalbound/constraints.hpp"
#include "kalbound/space.hpp"

namespace kalbound {

class ImpliedRows {
 public:
  // Zeroes those rows of J, which is by the coordinates, and gives them their limit for a value.
  void remove(const Space& space, const NonlinearConstraint& constraint, Vector& value, Matrix& J);

 private:
  bool gather(const Space& space, const NonlinearConstraint& constraint, const Vector& value,
              const Matrix& J);

  std::vector<int> rows_;  // the hard equalities that read nothing but rotations
  Matrix left_;            // of their slopes, and then of their residuals
};

}  // namespace kalbound
