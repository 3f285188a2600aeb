// The part of a Call that matches input_noise= to the inputs of f and B.
#include <algorithm>

#include "call.hpp"

namespace kalbound::python {

// The keyword is the filter's own unless a function names it.
const std::vector<InputNoise>& Call::choose_input_noise() {
  for (Input& input : lists_->inputs) {
    if (!is_named(input.name, "input_noise") || !use_.moves ||
        any_callback([&](const Callback& own) { return own.position_of(input.name) >= 0; }) ||
        (input.is_taken && !PyDict_Check(input.value.ptr())))
      continue;
    input.is_taken = true;
    return lists_->input_noise = read_input_noise(
               lists_->held.emplace_back(call_python(hook("as_input_noise"), input.value)));
  }
  return settings_.input_noise;
}

EIGEN_DONT_INLINE void Call::take_input_noise() {
  std::vector<VaryingModel::NoisyInput>& blocks = model().edit_input_noise();
  std::vector<Input*>& noisy = lists_->noisy;
  blocks.clear();
  noisy.clear();
  if (!moves_) return;
  const Callback* transition = callback(Part::kF);
  const Callback* f = transition != nullptr && transition->takes_state() ? transition : nullptr;
  for (const InputNoise& noise : choose_input_noise()) {
    const bool is_of_f = f != nullptr && f->accepts(noise.name);
    const bool is_control = has_B() && is_named(noise.name, "u");
    if (!is_of_f && !is_control) {
      throw py::type_error(
          noise.label + " is the noise of no input: it must be one that f takes, " + "or u with B");
    }
    Input* input = find_input(lists_->inputs, noise.name);
    if (input == nullptr || (!is_of_f && (used_ & bit(Part::kU)) == 0)) {
      throw py::type_error(noise.label + " needs its input: pass " + text_of(noise.name) +
                           "= to this call, or input_noise={} to leave the noise out");
    }
    const int size = checked_size(
        is_of_f ? f->size_of(*input, supply()) : model().values(Part::kU).first().size(),
        noise.label.c_str());
    const Argument covariance = read_argument(noise.covariance, noise.label.c_str(), lists_->held);
    const bool has_axes = !use_.axes.is_plain() && !lists_->input_noise.empty();
    // Those of f come first, in the order of its parameters.
    const auto is_later = [&](const Input* other) {
      return f->position_of(other->name) > f->position_of(noise.name);
    };
    const auto place = is_of_f ? std::find_if(noisy.begin(), noisy.end(), is_later) : noisy.end();
    blocks.insert(blocks.begin() + (place - noisy.begin()),
                  {noise.label.c_str(),
                   has_axes ? as_matrices(covariance, {size, size, true, false}, use_.axes,
                                          noise.label.c_str())
                            : as_series(covariance, 2, {}, noise.label.c_str()),
                   size, is_control && (used_ & bit(Part::kU)) != 0});
    input->has_noise = is_of_f;
    if (is_of_f) noisy.insert(place, input);
  }
  if (transition == nullptr) return;
  FunctionHolder& function = model().function(Part::kF, f != nullptr);
  if (f != nullptr ? f->bind(supply(), function, noisy) : transition->bind(supply(), function))
    model().reload(Part::kF);
}

}  // namespace kalbound::python
