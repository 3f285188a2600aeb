// Running a Program.
#include <algorithm>
#include <type_traits>
#include <utility>

#include "linalg/text.hpp"
#include "tracing/operations.hpp"
#include "tracing/program.hpp"

namespace kalbound {

template <class Shape>
void Program::interpret(double* registers, bool with_jacobian) const {
  const auto read = [registers](int position) { return Shape::at(registers, position); };
  const double* tables = tables_.data();
  const Operation* end = code_.data() + (with_jacobian ? instructions() : value_instructions_);
  constexpr std::ptrdiff_t kWidth = std::is_same_v<Shape, AnySize> ? 1 : kLanes;
  double* result = registers + (registers_.size() - code_.size()) * kWidth;
  for (const Operation* operation = code_.data(); operation != end; ++operation, result += kWidth) {
    Shape::put(result, 0, compute<typename Shape::Scalar>(*operation, read, tables));
  }
}

void Program::run(double* registers, bool with_jacobian) const {
  interpret<AnySize>(registers, with_jacobian);
  for (const int step : time_steps_) {
    if (registers[step] < 0) {
      throw std::invalid_argument("dt must not be negative, got " + to_text(registers[step]));
    }
  }
}

void Program::run_lanes(double* registers, bool with_jacobian) const {
  interpret<Lanes<0>>(registers, with_jacobian);
}

TracedFunction::TracedFunction(std::string name, std::shared_ptr<const Program> program)
    : Function(std::move(name), program->states()),
      program_(std::move(program)),
      registers_(program_->initial_registers()) {
  value_.reset(static_cast<int>(program_->outputs().size()));
  jacobian_ = program_->pattern();
  const int* sources = program_->derivatives().data();
  for (int i = 0; i < jacobian_.rows(); ++i, sources += dimension()) {
    const Row row = jacobian_.row(i);
    for (int e = 0; e < row.count; ++e) {
      const Entry entry{i * jacobian_.matrix().stride() + row.columns[e], sources[row.columns[e]]};
      jacobian_.edit().data()[entry.offset] = registers_[entry.source];
      if (!program_->is_constant(entry.source) || !std::isfinite(registers_[entry.source]))
        entries_.push_back(entry);
    }
  }
}

KALBOUND_INLINE void TracedFunction::run(const double* x, bool with_jacobian) {
  double* registers = registers_.data();
  for (int j = 0; j < dimension(); ++j) registers[j] = x[j];
  program_->run(registers, with_jacobian);
}

void TracedFunction::check_time_steps(const double* x) {
  if (!program_->time_steps().empty()) run(x, false);
}

KALBOUND_INLINE void TracedFunction::read_value(const double* x) {
  const double* registers = registers_.data();
  const int* outputs = program_->outputs().data();
  double* value = value_.data();
  double poison = 0;  // NaN if any entry is not finite
  for (int i = 0, size = value_.size(); i < size; ++i)
    poison += 0 * (value[i] = registers[outputs[i]]);
  if (poison != 0) throw_not_finite(name(), x);
}

const Vector& TracedFunction::evaluate(const double* x) {
  run(x, false);
  read_value(x);
  return value_;
}

Linearization TracedFunction::linearize(const double* x, const Surroundings& /*around*/) {
  run(x, true);
  read_value(x);
  double* J = jacobian_.edit().data();  // the pattern stays, so the index does too
  const double* registers = registers_.data();
  double poison = 0;
  for (const Entry& entry : entries_) poison += 0 * (J[entry.offset] = registers[entry.source]);
  if (poison != 0) throw_not_finite("the Jacobian of " + name(), x);
  return {value_, jacobian_};
}

}  // namespace kalbound
