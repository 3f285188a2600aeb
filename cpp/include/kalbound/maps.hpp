// Maps as constraints. kalbound.hpp leaves these out, because programs have such names of their
// own.
//
//   model.constraints = {Corridor({line}, 2.0), Bounds(lower, upper)};
#pragma once

#include <array>
#include <vector>

#include "kalbound/constraints.hpp"

namespace kalbound {

// A line or a ring has a row of two coordinates for each point. `position` says which entries of
// the state those are. Copies share the map, which never changes.

// Within `half_width` of any of the lines.
struct Corridor : Constraint {
  Corridor(const std::vector<Eigen::MatrixXd>& lines, double half_width,
           std::array<int, 2> position = {0, 1});
};

// Inside the outline, and in none of the holes.
struct Area : Constraint {
  explicit Area(const Eigen::MatrixXd& outline, const std::vector<Eigen::MatrixXd>& holes = {},
                std::array<int, 2> position = {0, 1});
};

}  // namespace kalbound
