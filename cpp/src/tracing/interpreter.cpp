// Running a Program. The build keeps the compiler from fusing this file's products and sums.
#include <stdexcept>
#include <type_traits>

#include "linalg/text.hpp"
#include "tracing/operations.hpp"
#include "tracing/program.hpp"

namespace kalbound {
namespace {

[[noreturn]] EIGEN_DONT_INLINE void throw_negative(double dt) {
  throw std::invalid_argument("dt must not be negative, got " + to_text(dt));
}

}  // namespace

// Where labels have addresses, each instruction jumps straight to the next.
#if defined(__GNUC__)
#define KALBOUND_LABEL(name, result) &&name,  // NOLINT(bugprone-macro-parentheses): a label
#define KALBOUND_DISPATCH goto* kLabels[static_cast<std::uint32_t>(next->kind)];
#define KALBOUND_CASE(name) \
  name:
#define KALBOUND_NEXT   \
  ++next, to += kWidth; \
  KALBOUND_DISPATCH
#else
#define KALBOUND_DISPATCH \
  for (;; ++next, to += kWidth) switch (next->kind)
#define KALBOUND_CASE(name) case Instruction::Kind::name:
#define KALBOUND_NEXT continue;
#endif
#define KALBOUND_QUICK(name, result)             \
  KALBOUND_CASE(name) Shape::put(to, 0, result); \
  KALBOUND_NEXT

template <class Shape>
void Program::interpret(double* registers, bool with_jacobian) const {
  using Scalar = typename Shape::Scalar;
  constexpr Index kWidth = std::is_same_v<Shape, AnySize> ? 1 : kLanes;
  const Instruction* next = code_.data();
  double* to = registers + first_result_ * kWidth;
  const auto read = [registers](int position) { return Shape::at(registers, position); };
  const auto a = [&] { return read(next->a); };
  const auto b = [&] { return read(next->b); };
  const auto c = [&] { return read(next->c); };
  const auto d = [&] { return read(next->d); };
  const Scalar zero = 0.0;
  // clang-format off
#if defined(__GNUC__)
  static const void* const kLabels[] = {
      KALBOUND_QUICK_KINDS(KALBOUND_LABEL) &&kOther, &&kEndOfValue, &&kEnd};
#endif
  KALBOUND_DISPATCH {
    KALBOUND_QUICK_KINDS(KALBOUND_QUICK)
    KALBOUND_CASE(kOther)
      Shape::put(to, 0, compute<Scalar>({static_cast<Op>(next->d), next->a, next->b, next->c}, read,
                                        tables_.data()));
      KALBOUND_NEXT
    KALBOUND_CASE(kEndOfValue)
      if (!with_jacobian) return;
      KALBOUND_NEXT
    KALBOUND_CASE(kEnd)
      return;
  }
  // clang-format on
}

void Program::run(double* registers, bool with_jacobian) const {
  interpret<AnySize>(registers, with_jacobian);
  for (const int step : time_steps_) {
    if (registers[step] < 0) throw_negative(registers[step]);
  }
}

void Program::run_lanes(double* registers, bool with_jacobian) const {
  interpret<Lanes<0>>(registers, with_jacobian);
}

}  // namespace kalbound
