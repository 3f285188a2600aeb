#include "estimators/bank/lane_values.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace kalbound {
namespace {

void list_offsets(const View& view, int axis, Index offset, std::vector<Index>& offsets) {
  if (axis == view.ndim) return offsets.push_back(offset);
  for (Index i = 0; i < view.shape[axis]; ++i)
    list_offsets(view, axis + 1, offset + i * view.strides[axis], offsets);
}

}  // namespace

bool LaneValues::take(const VaryingModel& source, Part part) {
  if (const Function* formula = source.function_of(part)) return take(*formula);
  take(source.values(part));
  return true;
}

bool LaneValues::take(const Function& function) {
  const auto* traced = dynamic_cast<const TracedFunction*>(&function);
  if (traced == nullptr) return false;
  if (program_ != traced->program()) {
    program_ = traced->program();
    sources_ = program_->outputs();
    varying_.clear();
    for (const int source : sources_) {
      if (!program_->is_constant(source) || !std::isfinite(program_->initial_registers()[source]))
        varying_.push_back(source);
    }
    std::sort(varying_.begin(), varying_.end());
    varying_.erase(std::unique(varying_.begin(), varying_.end()), varying_.end());
    pattern_.clear(0);
    registers_.clear();
    for (const double value : program_->initial_registers())
      registers_.insert(registers_.end(), kLanes, value);
  }
  shape_ = traced->shape();
  const int n = states();
  for (int i = n; i < program_->inputs(); ++i)
    AnyLanes::put(registers_.data(), i, traced->parameters()[i - n]);
  feeds_.clear();
  offsets_.clear();
  int first = n;
  for (const TracedFunction::Input& input : traced->inputs()) {
    if (input.values == nullptr) continue;
    if (input.values->extent().varies_by_track()) add_feed(*input.values, first);
    first += static_cast<int>(input.shape.size());
  }
  return true;
}

void LaneValues::take(const Series& values) {
  shape_ = values.first();
  const auto size = static_cast<std::size_t>(shape_.size());
  if (program_ || sources_.size() != size) {
    program_ = nullptr;
    sources_.resize(size);
    std::iota(sources_.begin(), sources_.end(), 0);
    pattern_.clear(0);
    registers_.resize(size * kLanes, 0.0);
  }
  feeds_.clear();
  offsets_.clear();
  add_feed(values, 0);
}

void LaneValues::add_feed(const Series& values, int first) {
  feeds_.push_back({&values, first, static_cast<int>(values.first().size())});
  list_offsets(values.first(), 0, 0, offsets_);
}

LanePack LaneValues::load(const LanePlaces& places, const double* x, bool with_jacobian) {
  double* registers = registers_.data();
  LanePack total = 0.0;  // a sum that overflows only costs time
  const Index* offset = offsets_.data();
  for (const Feed& feed : feeds_) {
    const LanePlaces::Pointers from = places.in(*feed.values);
    for (int e = 0; e < feed.count; ++e) {
      const LanePack value = LanePack::gather(from.data(), *offset++);
      AnyLanes::put(registers, feed.first + e, value);
      total = total + value;
    }
  }
  if (!program_) return is_not_finite(total);
  copy(AnyLanes{program_->states()}, x, registers);
  program_->run_lanes(registers, with_jacobian);
  for (const int output : varying_) total = total + AnyLanes::at(registers, output);
  LanePack trouble = is_not_finite(total);
  for (const int step : program_->time_steps())
    trouble = trouble | (AnyLanes::at(registers, step) < 0.0);
  return trouble;
}

bool LaneValues::is_always_zero(int entry) const {
  const int source = sources_[entry];
  return program_ && program_->is_constant(source) && program_->initial_registers()[source] == 0;
}

LaneRows LaneValues::as_matrix(int cols) {
  const auto size = static_cast<int>(sources_.size());
  if (pattern_.cols() != cols) {
    pattern_.edit().reset(size / cols, cols);
    for (int entry = 0; entry < size; ++entry)
      pattern_.edit()(entry / cols, entry % cols) = is_always_zero(entry) ? 0 : 1;
    pattern_.index();
  }
  return {registers_.data(), sources_.data(), &pattern_};
}

}  // namespace kalbound
