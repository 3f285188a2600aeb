// Running a Program.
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

template <class Shape>
KALBOUND_INLINE void Program::interpret(double* registers, bool with_jacobian) const {
  const auto read = [registers](int position) { return Shape::at(registers, position); };
  const double* tables = tables_.data();
  const Operation* end = code_.data() + (with_jacobian ? instructions() : value_instructions_);
  constexpr Index kWidth = std::is_same_v<Shape, AnySize> ? 1 : kLanes;
  double* result = registers + (registers_.size() - code_.size()) * kWidth;
  for (const Operation* operation = code_.data(); operation != end; ++operation, result += kWidth) {
    Shape::put(result, 0, compute<typename Shape::Scalar>(*operation, read, tables));
  }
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
