// What each operation of a Program computes, on a number or on a bank's lanes.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "linalg/shape.hpp"
#include "tracing/program.hpp"

namespace kalbound {

inline constexpr std::array kOperandCounts {
#define KALBOUND_COUNT(code, name, operands) operands,
  KALBOUND_OPERATIONS(KALBOUND_COUNT)
#undef KALBOUND_COUNT
};

inline int operand_count(Op op) { return kOperandCounts[static_cast<std::size_t>(op)]; }

inline bool is_lookup(Op op) { return op == Op::kInterp || op == Op::kInterpSlope; }

// A table is `size` abscissae, then as many ordinates. Beyond its ends the value is constant. At an
// end the slope is the inner one, so that an estimate on a bound there stays observable.
inline double interpolate(double x, const double* table, int size, bool wants_slope) {
  const double* values = table + size;
  if (std::isnan(x)) return x;
  if (x < table[0] || x > table[size - 1] || size == 1) {
    return wants_slope ? 0 : values[x < table[0] ? 0 : size - 1];
  }
  const auto i = std::upper_bound(table + 1, table + size - 1, x) - table - 1;
  if (table[i + 1] == table[i]) return wants_slope ? 0 : values[i + 1];
  const double slope = (values[i + 1] - values[i]) / (table[i + 1] - table[i]);
  if (wants_slope) return slope;
  if (x == table[i] || x == table[i + 1]) return values[x == table[i] ? i : i + 1];
  // As NumPy does: beside an infinite knot or value, measure from the other end.
  double value = values[i] + slope * (x - table[i]);
  if (std::isnan(value)) value = values[i + 1] + slope * (x - table[i + 1]);
  return std::isnan(value) && values[i] == values[i + 1] ? values[i] : value;
}

inline double floored_remainder(double a, double b) {
  const double rest = std::fmod(a, b);
  return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

template <class Body>
KALBOUND_INLINE double lane_by_lane(double a, double b, Body&& body) {
  return body(a, b);
}

template <class Body>
KALBOUND_INLINE LanePack lane_by_lane(const LanePack& a, const LanePack& b, Body&& body) {
  std::array<double, kLanes> first{};
  std::array<double, kLanes> second{};
  a.store(first.data());
  b.store(second.data());
  for (int lane = 0; lane < kLanes; ++lane) first[lane] = body(first[lane], second[lane]);
  return LanePack::load(first.data());
}

// `read(position)` gives an operand. NaN spreads as it does in NumPy.
template <class T, class Read>
KALBOUND_INLINE T compute(const Operation& operation, Read&& read, const double* tables) {
  using std::abs;
  using std::sqrt;
  const T a = read(operation.a);
  const auto b = [&] { return read(operation.b); };
  const auto unary = [&](double (*function)(double)) {
    return lane_by_lane(a, a, [&](double value, double /*unused*/) { return function(value); });
  };
  const auto lookup = [&](bool wants_slope) {
    return lane_by_lane(a, a, [&](double value, double /*unused*/) {
      return interpolate(value, tables + operation.b, operation.c, wants_slope);
    });
  };
  const T zero = 0.0;
  const T one = 1.0;
  // clang-format off
  switch (operation.op) {
    case Op::kAdd: return a + b();
    case Op::kSubtract: return a - b();
    case Op::kMultiply: return a * b();
    case Op::kDivide: return a / b();
    case Op::kNegative: return -a;
    case Op::kPower: return lane_by_lane(a, b(), [](double x, double y) { return std::pow(x, y); });
    case Op::kSqrt: return sqrt(a);
    case Op::kCbrt: return unary(std::cbrt);
    case Op::kExp: return unary(std::exp);
    case Op::kExpm1: return unary(std::expm1);
    case Op::kLog: return unary(std::log);
    case Op::kLog1p: return unary(std::log1p);
    case Op::kSin: return unary(std::sin);
    case Op::kCos: return unary(std::cos);
    case Op::kTan: return unary(std::tan);
    case Op::kArcsin: return unary(std::asin);
    case Op::kArccos: return unary(std::acos);
    case Op::kArctan: return unary(std::atan);
    case Op::kSinh: return unary(std::sinh);
    case Op::kCosh: return unary(std::cosh);
    case Op::kTanh: return unary(std::tanh);
    case Op::kArcsinh: return unary(std::asinh);
    case Op::kArccosh: return unary(std::acosh);
    case Op::kArctanh: return unary(std::atanh);
    case Op::kArctan2: return lane_by_lane(a, b(), [](double y, double x) { return std::atan2(y, x); });
    case Op::kHypot: return lane_by_lane(a, b(), quick_hypot);
    case Op::kAbsolute: return abs(a);
    case Op::kSign: return select(zero < a, one, select(a < zero, -one, a));
    case Op::kFloor: return unary(std::floor);
    case Op::kRemainder: return lane_by_lane(a, b(), floored_remainder);
    case Op::kMinimum: return select(a <= b(), a, select(b() < a, b(), a + b()));
    case Op::kMaximum: return select(b() <= a, a, select(a < b(), b(), a + b()));
    case Op::kLess: return select(a < b(), one, zero);
    case Op::kLessEqual: return select(a <= b(), one, zero);
    case Op::kEqual: return select(a == b(), one, zero);
    case Op::kWhere: return select(a == zero, read(operation.c), b());
    case Op::kInterp: return lookup(false);
    case Op::kInterpSlope: return lookup(true);
    // A product in which a zero first factor wins, even against infinity.
    case Op::kScale: return select(a == zero, zero, a * b());
    case Op::kInput:
    case Op::kConstant: return a;
  }
  // clang-format on
  KALBOUND_UNREACHABLE;  // every Program is validated, and the switch needs no range check
}

}  // namespace kalbound
