// What the interpreter runs. A dispatch costs more than an addition, so a sum takes its products
// in.
#pragma once

#include <cstdint>

namespace kalbound {

// Name, and the result from the operands a() to d(). None is fused: each rounds as its parts would.
#define KALBOUND_QUICK_KINDS(X)                   \
  X(kAdd, a() + b())                              \
  X(kSubtract, a() - b())                         \
  X(kMultiply, a() * b())                         \
  X(kDivide, a() / b())                           \
  X(kScale, select(a() == zero, zero, a() * b())) \
  X(kNegative, -a())                              \
  X(kWhere, select(a() == zero, c(), b()))        \
  X(kProductPlus, a() * b() + c())                \
  X(kProductMinus, a() * b() - c())               \
  X(kMinusProduct, c() - a() * b())               \
  X(kProductPlusProduct, a() * b() + c() * d())   \
  X(kProductMinusProduct, a() * b() - c() * d())  \
  X(kSumTimes, (a() + b()) * c())                 \
  X(kDifferenceTimes, (a() - b()) * c())

struct Instruction {
  enum class Kind : std::int32_t {
#define KALBOUND_KIND(name, result) name,
    KALBOUND_QUICK_KINDS(KALBOUND_KIND)
#undef KALBOUND_KIND
        kOther,   // its `d` is an Op
    kEndOfValue,  // the rest is for the Jacobian
    kEnd,
  };

  Kind kind;
  std::int32_t a = 0, b = 0, c = 0, d = 0;  // registers
};

}  // namespace kalbound
