// Hamilton quaternions and rotation vectors.
#pragma once

#include <array>
#include <cmath>

#include "kalbound/detail/storage.hpp"

namespace kalbound {

using Triple = std::array<double, 3>;
using Triples = std::array<Triple, 3>;  // a matrix, by rows

inline double squared_length(const Triple& v) { return v[0] * v[0] + v[1] * v[1] + v[2] * v[2]; }

struct Rotation {
  double w = 1, x = 0, y = 0, z = 0;

  // exp(delta / 2).
  static Rotation of(const Triple& delta) {
    const double s = squared_length(delta) / 4;
    double cosine = 1 + s * (-1.0 / 2 + s * (1.0 / 24 + s * (-1.0 / 720 + s / 40320)));
    double sinc = 1 + s * (-1.0 / 6 + s * (1.0 / 120 + s * (-1.0 / 5040 + s / 362880)));
    if (s > 1e-3) {
      const double half = std::sqrt(s);
      cosine = std::cos(half);
      sinc = std::sin(half) / half;
    }
    return {cosine, sinc / 2 * delta[0], sinc / 2 * delta[1], sinc / 2 * delta[2]};
  }

  // Its inverse, for any length and either sign: of all the rotation vectors that turn alike, the
  // one nearest to `near`.
  Triple vector(const Triple& near) const {
    const double sine = std::sqrt(x * x + y * y + z * z);
    if (sine == 0) return {};
    const double angle = 2 * std::atan2(sine, std::abs(w)) * (w < 0 ? -1 : 1);
    const double along = (near[0] * x + near[1] * y + near[2] * z) / sine;
    const double scale = (angle + 2 * kPi * std::rint((along - angle) / (2 * kPi))) / sine;
    return {scale * x, scale * y, scale * z};
  }

  double squared_norm() const { return w * w + x * x + y * y + z * z; }
  Rotation conjugate() const { return {w, -x, -y, -z}; }
  Rotation scaled(double factor) const { return {factor * w, factor * x, factor * y, factor * z}; }
  Rotation operator*(const Rotation& b) const {
    return {w * b.w - x * b.x - y * b.y - z * b.z, w * b.x + x * b.w + y * b.z - z * b.y,
            w * b.y - x * b.z + y * b.w + z * b.x, w * b.z + x * b.y - y * b.x + z * b.w};
  }
};

// I + a [delta]x + b [delta]x^2.
inline Triples cross_series(const Triple& delta, double a, double b) {
  const auto [x, y, z] = delta;
  return {{{1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y},
           {b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x},
           {b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)}}};
}

// J, with exp(delta + e) = exp(delta) exp(J e) for a small e.
inline Triples right_jacobian(const Triple& delta) {
  const double s = squared_length(delta);
  if (s < 1e-2) {
    return cross_series(
        delta, -1.0 / 2 + s * (1.0 / 24 + s * (-1.0 / 720 + s * (1.0 / 40320 - s / 3628800))),
        1.0 / 6 + s * (-1.0 / 120 + s * (1.0 / 5040 - s / 362880)));
  }
  const double angle = std::sqrt(s);
  return cross_series(delta, (std::cos(angle) - 1) / s, (1 - std::sin(angle) / angle) / s);
}

inline Triples inverse_right_jacobian(const Triple& delta) {
  const double s = squared_length(delta);
  if (s < 1e-2)
    return cross_series(delta, 0.5, 1.0 / 12 + s * (1.0 / 720 + s * (1.0 / 30240 + s / 1209600)));
  const double half = std::sqrt(s) / 2;
  return cross_series(delta, 0.5, (1 - half / std::tan(half)) / s);
}

}  // namespace kalbound
