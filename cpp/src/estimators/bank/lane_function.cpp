#include "estimators/bank/lane_function.hpp"

namespace kalbound {

bool LaneFunction::accepts(const Function& function, int n, int outputs) {
  const auto* traced = dynamic_cast<const TracedFunction*>(&function);
  return traced != nullptr && traced->dimension() == n &&
         traced->program()->pattern().rows() == outputs;
}

void LaneFunction::prepare(const Function& function) {
  const auto* traced = static_cast<const TracedFunction*>(&function);
  const int n = function.dimension();
  if (program_ != traced->program()) {
    program_ = traced->program();
    registers_.clear();
    for (const double value : program_->initial_registers())
      registers_.insert(registers_.end(), kLanes, value);
  }
  for (int i = n; i < program_->inputs(); ++i)
    AnyLanes::put(registers_.data(), i, traced->parameters()[i - n]);
}

LanePack LaneFunction::run(const double* x, bool with_jacobian) {
  copy(AnyLanes{program_->states()}, x, registers_.data());
  program_->run_lanes(registers_.data(), with_jacobian);
  LanePack poison = 0.0;
  for (const int output : program_->outputs())
    poison = madd(AnyLanes::at(registers_.data(), output), 0.0, poison);
  LanePack trouble = is_not_finite(poison);
  for (const int step : program_->time_steps())
    trouble = trouble | (AnyLanes::at(registers_.data(), step) < 0.0);
  return trouble;
}

}  // namespace kalbound
