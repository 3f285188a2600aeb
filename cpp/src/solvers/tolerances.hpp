// When a solver takes c'x <= d to hold. Each is a fraction of the row's scale, |c|'|x| + |d|.
#pragma once

#include "kalbound/detail/storage.hpp"

namespace kalbound {

// A smaller violation is rounding, and no row is made active for it.
inline constexpr double kRounding = 8 * kEpsilon;
// Rows that contradict each other by less than this are taken to meet.
inline constexpr double kConsistent = 1e-11;
// The promise to the caller, checked at the end wherever the above do not imply it.
inline constexpr double kPromised = 1e-9;
// A standard deviation below this is lost in the last digits.
inline constexpr double kResolved = 16 * kEpsilon;

// No fraction: a variance below this counts as none, as its inverse is about to overflow.
inline constexpr double kVanishedVariance = 1e-280;

}  // namespace kalbound
