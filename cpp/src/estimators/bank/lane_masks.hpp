// Sets of a bank's lanes: as the bits of an integer, and as a mask for select().
#pragma once

#include <array>

#include "kalbound/function.hpp"
#include "linalg/shape.hpp"

namespace kalbound {

using AnyLanes = Lanes<0>;
inline constexpr unsigned kAllLanes = (1U << kLanes) - 1;

template <class Body>
KALBOUND_INLINE void for_lanes(unsigned lanes, Body&& body) {
  for (; lanes != 0; lanes &= lanes - 1) body(lowest_bit(lanes));
}

// The same for a short body, unrolled for the usual case of all lanes.
template <class Body>
KALBOUND_INLINE void for_most_lanes(unsigned lanes, Body&& body) {
  if (lanes != kAllLanes) return for_lanes(lanes, body);
  KALBOUND_UNROLL
  for (int lane = 0; lane < kLanes; ++lane) body(lane);
}

inline LanePack mask_of(unsigned lanes) {
  std::array<double, kLanes> flags{};
  for_lanes(lanes, [&](int lane) { flags[lane] = 1; });
  return LanePack::load(flags.data()) == 1.0;
}

KALBOUND_INLINE LanePack is_not_finite(const LanePack& value) { return !(value * 0.0 == 0.0); }

KALBOUND_INLINE LanePack is_number(const LanePack& value) { return abs(value) <= kInfinity; }

// wrap_angle() on entry i of each lane's vector.
inline void wrap_lanes(double* vector, int i) {
  double* entries = vector + Index{i} * kLanes;
  for_lanes(bits(kPi < abs(LanePack::load(entries))),
            [entries](int lane) { entries[lane] = wrap_angle(entries[lane]); });
}

}  // namespace kalbound
