// What lives for one call: its keywords, laid over a filter's settings.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <vector>

#include "kalbound/filter.hpp"
#include "loan.hpp"
#include "settings.hpp"

namespace kalbound::python {

// Keywords from a dict, which must outlive the call.
class KeywordDict {
 public:
  explicit KeywordDict(const py::dict& keywords);
  Keywords get() const {
    return {names_.data(), values_.data(), static_cast<Index>(names_.size())};
  }

 private:
  std::vector<PyObject*> names_, values_;
};

// What a call is about to do.
struct Use {
  const char* name;  // for messages
  bool moves = false;
  bool measures = false;
  int size = -1;  // of the measurement; -1 if there is none
  Axes axes{};
  bool constrains = true;      // if not, it leaves out the constraints whose inputs it lacks
  bool shares_inputs = false;  // with other models, so that one which this lacks is no fault

  static Use of(Verb verb, int size, const Axes& axes = {}) {
    constexpr std::array kNames{"step", "predict", "update"};
    return {axes.steps >= 0 ? "run" : kNames[static_cast<int>(verb)], verb != Verb::kUpdate,
            verb != Verb::kPredict, size, axes};
  }
  static Use of_start() { return {"start", false, false, -1, {}, false}; }
};

// While it lives, the cache's model is this call's, and needs the GIL only if calls_python().
class Call {
 public:
  // `use` must outlive it.
  Call(const Settings& settings, ModelCache& cache, const Keywords& keywords, const Use& use);
  Call(const Settings& settings, ModelCache& cache, const Keywords& keywords, Use&& use) = delete;

  VaryingModel& model() { return cache_.model; }
  // For a call without axes.
  const Model& only_model();
  bool calls_python() const;
  // Whether the model has no use for this keyword, and the error for that.
  bool ignores(py::handle name) const;
  [[noreturn]] void throw_ignored(py::handle name) const;
  // Makes it the cache's routine, if it can be one.
  void teach(const Keywords& keywords, Verb verb);

 private:
  enum Key { kKeyf = VaryingModel::kParts, kKeyh, kKeyAngles, kKeyConstraints, kKeyAhead, kKeys };
  struct Ahead;
  struct Lists {
    Inputs inputs;
    std::vector<Input*> noisy;  // those of f
    Held held;
    std::array<StoredPart, kMatrices.size()> parts;  // the callbacks of held objects
    std::vector<InputNoise> input_noise;             // likewise
    ConstraintCallbacks constraint_callbacks;
    std::vector<std::shared_ptr<Ahead>> ahead;  // likewise

    bool tidy() {
      inputs.clear();
      if (!held.empty() || !constraint_callbacks.empty()) release();
      return true;
    }
    void release();
  };

  static constexpr unsigned bit(Part part) { return VaryingModel::bit(part); }
  py::handle given(Part part) const { return given_[static_cast<int>(part)]; }
  bool has_B() const {
    return given(Part::kB) || settings_.parts[static_cast<int>(Part::kB)].object;
  }
  Supply supply() const { return {lists_->inputs, use_.axes, lists_->held}; }
  void sort_keywords(const Keywords& keywords);
  void take_part(Part part);
  const Callback* callback(Part part) const;
  void replace_part(Part part, py::handle function);
  Series read_matrices(Part part, const Argument& argument);
  void check_sensor(Part part, const View& view) const;
  void take_control();
  void take_input_noise();
  const std::vector<InputNoise>& choose_input_noise();
  void take_angles();
  void take_constraints();
  void bind_constraint_functions();
  void take_ahead(const Keywords& keywords);
  bool is_complete() const;
  template <class Test>
  bool any_callback(Test&& test) const;

  const Settings& settings_;
  ModelCache& cache_;
  const Use& use_;
  bool moves_ = false;  // look-ahead does too
  bool has_keywords_;
  bool has_own_x_ = false;
  bool may_have_noise_ = false;       // on the inputs, now or in the call before
  unsigned given_bits_ = 0;           // by Key
  unsigned used_ = 0, replaced_ = 0;  // by Part
  std::array<py::handle, kKeys> given_;
  const ConstraintCallbacks* constraint_callbacks_ = nullptr;
  Loan<Lists> lists_;
};

// Null unless the part is a function in this call.
EIGEN_ALWAYS_INLINE const Callback* Call::callback(Part part) const {
  const int position = static_cast<int>(part);
  const StoredPart& own =
      ((replaced_ & bit(part)) != 0 ? lists_->parts : settings_.parts)[position];
  if (own.of_state && !has_own_x_) return &*own.of_state;
  return own.callback ? &*own.callback : nullptr;
}

template <class Test>
bool Call::any_callback(Test&& test) const {
  return std::any_of(
             kMatrices.begin(), kMatrices.end(),
             [&](Part part) { return callback(part) != nullptr && test(*callback(part)); }) ||
         std::any_of(constraint_callbacks_->begin(), constraint_callbacks_->end(),
                     [&](const ConstraintCallback& own) { return test(own.callback); }) ||
         std::any_of(lists_->ahead.begin(), lists_->ahead.end(),
                     [&](const auto& ahead) { return ahead->call.any_callback(test); });
}

}  // namespace kalbound::python
