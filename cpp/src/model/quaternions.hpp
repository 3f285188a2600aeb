// Reading and writing a Space's quaternions, and the slopes between them and their coordinates.
#pragma once

#include "kalbound/space.hpp"
#include "linalg/rotation.hpp"

namespace kalbound {

inline Rotation rotation_in(const double* state, const Space::Quaternion& q) {
  return {state[q.entries[0]], state[q.entries[1]], state[q.entries[2]], state[q.entries[3]]};
}

inline void put(const Rotation& value, const Space::Quaternion& q, double* state) {
  state[q.entries[0]] = value.w;
  state[q.entries[1]] = value.x;
  state[q.entries[2]] = value.y;
  state[q.entries[3]] = value.z;
}

inline Triple delta_in(const double* coordinates, const Space::Quaternion& q) {
  const double* own = coordinates + q.coordinate;
  constexpr double kOrigin = Space::kRotationOrigin;
  return {own[0] - kOrigin, own[1] - kOrigin, own[2] - kOrigin};
}

// For each of w, x, y and z, its part in the three coordinates.
using QuaternionSlope = std::array<Triple, 4>;

// scale q * (0, M e), as a function of e.
inline QuaternionSlope slope_at(const Rotation& q, double scale, const Triples* M) {
  const auto [w, x, y, z] = q.scaled(scale);
  QuaternionSlope slope{{{-x, -y, -z}, {w, -z, y}, {z, w, -x}, {-y, x, w}}};
  if (M == nullptr) return slope;
  for (Triple& row : slope) {
    const auto [a, b, c] = row;
    for (int k = 0; k < 3; ++k) row[k] = a * (*M)[0][k] + b * (*M)[1][k] + c * (*M)[2][k];
  }
  return slope;
}

// Of the coordinates delta by their quaternion q, which need not be of unit length.
inline QuaternionSlope slope_of_coordinates(const Rotation& q, const Triple& delta) {
  if (squared_length(delta) == 0) return slope_at(q, 2 / q.squared_norm(), nullptr);
  const Triples transposed = inverse_right_jacobian({-delta[0], -delta[1], -delta[2]});
  return slope_at(q, 2 / q.squared_norm(), &transposed);
}

}  // namespace kalbound
