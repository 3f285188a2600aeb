#include "model/traced_function.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// Returns zero, or NaN if an entry is not finite.
template <class Entries>
KALBOUND_INLINE double scatter(const Entries& entries, const double* registers, double* to) {
  const auto* entry = entries.data();
  const auto* end = entry + entries.size();
  const auto move = [&](int k) { return to[entry[k].offset] = registers[entry[k].source]; };
  std::array<double, 4> poison{};  // side by side, so that none waits for another
  for (; end - entry >= 4; entry += 4) {
    KALBOUND_UNROLL
    for (int k = 0; k < 4; ++k) poison[k] += 0 * move(k);
  }
  for (; entry != end; ++entry) poison[0] += 0 * move(0);
  return (poison[0] + poison[1]) + (poison[2] + poison[3]);
}

}  // namespace

TracedFunction::TracedFunction(std::string name, std::shared_ptr<const Program> program,
                               const View& shape, std::vector<Input> inputs)
    : Function(std::move(name), program->states()),
      program_(std::move(program)),
      shape_(shape.packed_at(nullptr)),
      inputs_(std::move(inputs)),
      registers_(program_->initial_registers()) {
  Index count = dimension();
  for (const Input& input : inputs_) {
    if (input.values == nullptr) continue;
    count += input.shape.size();
    input_extent_.include(input.values->extent());
  }
  if (program_->inputs() != count || shape.size() != program_->pattern().rows()) {
    throw std::invalid_argument("invalid operation list: " + this->name() +
                                " does not match its shapes");
  }
  taken_.resize(count);

  value_.reset(program_->pattern().rows());
  jacobian_ = program_->pattern();
  const auto enter = [this](Entry entry, double* to, std::vector<Entry>& entries) {
    to[entry.offset] = registers_[entry.source];
    if (!is_settled(entry.source)) entries.push_back(entry);
  };
  const int* sources = program_->derivatives().data();
  for (int i = 0; i < jacobian_.rows(); ++i, sources += dimension()) {
    enter({i, program_->outputs()[i]}, value_.data(), outputs_);
    const Row row = jacobian_.row(i);
    for (int e = 0; e < row.count; ++e) {
      enter({i * jacobian_.matrix().stride() + row.columns[e], sources[row.columns[e]]},
            jacobian_.edit().data(), derivatives_);
    }
  }
  const std::vector<int>& by_inputs = program_->input_derivatives();
  const int noisy = by_inputs.empty() ? 0 : static_cast<int>(by_inputs.size()) / value_.size();
  input_jacobian_.reset(value_.size(), noisy);
  for (int at = 0; at < static_cast<int>(by_inputs.size()); ++at)
    enter({at / noisy * padded(noisy) + at % noisy, by_inputs[at]}, input_jacobian_.data(),
          input_derivatives_);
  if (shape.ndim != 1 && shape.ndim != 2) return;
  const auto cols = static_cast<int>(shape.shape[shape.ndim - 1]);
  for (const Entry& entry : outputs_) {
    const int row = shape.ndim == 1 ? entry.offset : entry.offset / cols;
    in_matrix_.push_back({row * padded(cols) + entry.offset % cols, entry.source});
  }
}

FunctionHolder TracedFunction::with_parameters(std::string name,
                                               std::shared_ptr<const Program> program,
                                               const View& parameters) {
  const Series values(parameters);
  const View shape = View::of(Vector(program->pattern().rows()));
  auto function =
      std::make_unique<TracedFunction>(std::move(name), std::move(program), shape,
                                       std::vector<Input>{{"input", parameters, &values}});
  function->take_inputs({});
  function->inputs_.clear();
  return FunctionHolder(std::move(function));
}

void TracedFunction::keep_in(FunctionHolder& slot) const {
  auto* kept = dynamic_cast<TracedFunction*>(slot.get());
  if (kept == nullptr || kept->program_ != program_) {
    Function::keep_in(slot);
    kept = static_cast<TracedFunction*>(slot.get());
    kept->inputs_.clear();
  }
  std::copy(parameters(), registers_.data() + program_->inputs(),
            kept->registers_.data() + dimension());
  kept->is_linearized_ = false;
}

bool TracedFunction::is_settled(int source) const {
  return program_->is_constant(source) && std::isfinite(registers_[source]);
}

EIGEN_DONT_INLINE bool TracedFunction::read_array(const Input& input, Place place,
                                                  double*& parameter) {
  if (!input.values->at(place).copy_to(taken_.data())) kalbound::throw_not_finite(input.name);
  bool has_changed = false;
  for (Index i = 0, size = input.shape.size(); i < size; ++i)
    has_changed |= std::exchange(*parameter++, taken_[i]) != taken_[i];
  return has_changed;
}

KALBOUND_INLINE bool TracedFunction::read_inputs(Place place) {
  double* parameter = registers_.data() + dimension();
  bool has_changed = is_linearized_ = false;
  for (const Input& input : inputs_) {
    if (input.values == nullptr) continue;
    if (input.shape.ndim > 0) {
      has_changed |= read_array(input, place, parameter);
      continue;
    }
    const double value = *input.values->data(place);
    if (!std::isfinite(value)) kalbound::throw_not_finite(input.name);
    has_changed |= std::exchange(*parameter++, value) != value;
  }
  return has_changed;
}

bool TracedFunction::take_inputs(Place place) { return read_inputs(place); }

Function::Change TracedFunction::refresh(Place place, Matrix& matrix, bool is_covariance) {
  const bool is_diagonal = is_covariance && shape_.ndim == 1;
  if (shape_.shape[0] != matrix.rows() ||
      (!is_diagonal && (shape_.ndim != 2 || shape_.shape[1] != matrix.cols())))
    return Change::kUnknown;
  if (!read_inputs(place)) return Change::kNone;
  const double* registers = registers_.data();
  program_->run(registers_.data(), false);
  double* entries = matrix.data();
  double least = 1;  // of an entry's size before, times that now
  if (!is_covariance) {
    for (const Entry& entry : in_matrix_)
      least = std::min(least, std::abs(entries[entry.offset] * registers[entry.source]));
  }
  if (scatter(in_matrix_, registers, entries) != 0) throw_not_finite(name(), nullptr);
  if (is_diagonal) return Change::kDiagonal;
  return least > 0 ? Change::kValues : Change::kZeros;
}

KALBOUND_INLINE void TracedFunction::run(const double* x, bool with_jacobian) {
  double* registers = registers_.data();
  copy_exactly(x, dimension(), registers);
  is_linearized_ = false;
  program_->run(registers, with_jacobian);
  is_linearized_ = with_jacobian;
  if (scatter(outputs_, registers, value_.data()) != 0) throw_not_finite(name(), x);
}

void TracedFunction::check_time_steps(const double* x) {
  if (program_->time_steps().empty()) return;
  is_linearized_ = false;
  std::copy_n(x, dimension(), registers_.data());
  program_->run(registers_.data(), false);
}

const Matrix* TracedFunction::differentiate_inputs(const double* x, const Matrix& /*U*/,
                                                   const std::vector<int>* /*angles*/) {
  if (input_jacobian_.cols() == 0) return nullptr;
  if (!is_linearized_at(x)) run(x, true);
  if (scatter(input_derivatives_, registers_.data(), input_jacobian_.data()) != 0)
    throw_not_finite("the slope of " + name() + " by its noisy inputs", x);
  return &input_jacobian_;
}

bool TracedFunction::is_linearized_at(const double* x) const {
  return is_linearized_ && std::equal(x, x + dimension(), registers_.data());
}

const Vector& TracedFunction::evaluate(const double* x) {
  run(x, false);
  return value_;
}

View TracedFunction::evaluate_array(const double* x) {
  run(x, false);
  View view = shape_;
  view.data = value_.data();
  return view;
}

Linearization TracedFunction::linearize(const double* x, const Surroundings& /*around*/) {
  run(x, true);
  // The pattern stays, so the index does too.
  if (scatter(derivatives_, registers_.data(), jacobian_.edit().data()) != 0)
    throw_not_finite("the Jacobian of " + name(), x);
  return {value_, jacobian_};
}

}  // namespace kalbound
