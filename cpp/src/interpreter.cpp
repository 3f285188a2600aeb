// Running a Program.
#include <algorithm>
#include <type_traits>
#include <utility>

#include "kalbound/program.hpp"
#include "kalbound/text.hpp"
#include "operations.hpp"

namespace kalbound {

template <class Shape>
void Program::interpret(double* registers, bool with_jacobian) const {
  const auto read = [registers](int position) { return Shape::at(registers, position); };
  const double* tables = tables_.data();
  const Operation* end = code_.data() + (with_jacobian ? instructions() : value_instructions_);
  int result = static_cast<int>(registers_.size()) - instructions();
  for (const Operation* operation = code_.data(); operation != end; ++operation) {
    Shape::put(registers, result++, compute<typename Shape::Scalar>(*operation, read, tables));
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
      entries_.push_back(
          {i * jacobian_.matrix().stride() + row.columns[e], sources[row.columns[e]]});
    }
  }
}

void TracedFunction::run(const double* x, bool with_jacobian) {
  double* registers = registers_.data();
  for (int j = 0; j < dimension(); ++j) registers[j] = x[j];
  program_->run(registers, with_jacobian);
}

void TracedFunction::check_time_steps(const double* x) {
  if (!program_->time_steps().empty()) run(x, false);
}

void TracedFunction::read_value(const double* x) {
  const double* registers = registers_.data();
  const int* outputs = program_->outputs().data();
  bool is_finite = true;
  for (int i = 0; i < value_.size(); ++i) {
    value_[i] = registers[outputs[i]];
    is_finite &= std::isfinite(registers[outputs[i]]);
  }
  if (!is_finite) throw_not_finite(name(), x);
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
  bool is_finite = true;
  for (const Entry& entry : entries_) {
    J[entry.offset] = registers_[entry.source];
    is_finite &= std::isfinite(registers_[entry.source]);
  }
  if (!is_finite) throw_not_finite("the Jacobian of " + name(), x);
  return {value_, jacobian_};
}

}  // namespace kalbound
