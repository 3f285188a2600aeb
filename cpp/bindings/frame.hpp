// Turns a filter's settings and one call's keywords into the Model of each step.
//
// The Model persists, and a part is read again only if the call replaces it, the last call did, or
// it varies. So a plain step reads nothing, and one with new matrices allocates nothing.
#pragma once

#include <array>
#include <vector>

#include "constraint_list.hpp"
#include "kalbound/detail/bank.hpp"

namespace kalbound::python {

// As the vectorcall protocol passes them.
struct Keywords {
  PyObject* const* names = nullptr;
  PyObject* const* values = nullptr;
  Index count = 0;
};

// The same, from a dict. It must outlive the call.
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
  bool constrains = true;
};

class Frame final : public ModelSource {
 public:
  // `settings` maps F, B, Q, H, R, angles and constraints to values that never change. F and H may
  // be callbacks for f and h. The caller keeps it alive.
  Frame(int n, const py::dict& settings, const Options& options, bool is_nonlinear);

  Use use_for(Verb verb, int size, const Axes& axes = {}) const;
  // True if model() is ready as it is, for a call without keywords.
  bool is_ready(int size) const { return is_settled_ && (size < 0 || size == model_.R.size()); }
  const Model& model() const { return model_; }

  // Brackets a call. Between the two, at() needs the GIL only if calls_python().
  void begin(const Keywords& keywords, const Use& call);
  void end();
  // Instead of begin(): just the constraints that need no inputs.
  void begin_bare();

  bool calls_python() const;
  bool varies_by_track() const override { return varies_by_track_; }
  const Model& at(Index track, Index step) override {
    return is_loaded_ && !varies_ ? model_ : load(track, step);
  }
  // A stored matrix in full, or None if it is a function or its size is open.
  py::object stored_matrix(const std::string& name);

 private:
  enum Slot { kF, kB, kQ, kH, kR, kSlots };
  enum Key { kKeyf = kSlots, kKeyh, kKeyAngles, kKeyConstraints, kKeyAhead, kKeyU, kKeys };

  // A matrix, a function of the inputs that gives one, or a function of the state.
  struct Part {
    py::handle stored;
    bool is_replaced = false;  // by the call in progress
    bool is_adopted = false;
    bool is_loaded = false;
    bool is_used = false;
    bool takes_state = false;
    Series series;
    Binding binding;
    FunctionHolder matrix_function;
    std::vector<int> angles;  // that a ready-made sensor declares
  };

  void sort_keywords(const Keywords& keywords, const Use& use);
  void begin_part(Slot slot, const Use& use);
  void assign_series(Slot slot, Array array, const Axes& axes);
  void begin_control(const Use& use);
  void begin_angles(const Use& use);
  void begin_constraints(const Use& use, bool is_bare);
  void begin_ahead(const Keywords& keywords, const Use& use);
  void check_inputs(const Use& use) const;
  bool accepts(py::handle name) const;
  const Model& load(Index track, Index step);
  void load_part(Slot slot, Index track, Index step);
  void load_control(Index track, Index step);
  FunctionHolder& function_of(Slot slot);
  template <class Test>
  bool any_binding(Test&& test) const;

  int n_;
  bool is_nonlinear_;
  bool looks_ahead_;
  Model model_;
  std::array<Part, kSlots> parts_;
  py::handle stored_constraints_;
  std::vector<int> stored_angles_;
  int stored_size_ = -1;  // of the stored sensor, if that is known
  ConstraintList constraints_;
  bool has_stored_constraints_ = false, are_constraints_loaded_ = false;
  Matrix B_;
  Vector u_;
  bool is_settled_ = false;

  // Of the call in progress.
  std::array<py::handle, kKeys> given_;
  Inputs inputs_;
  Series control_;
  std::vector<py::object> held_;
  std::vector<Frame> ahead_;
  int size_ = -1;
  bool varies_ = false, varies_by_track_ = false, is_loaded_ = false;
};

// Ends a call however it ends.
class FrameCall {
 public:
  explicit FrameCall(Frame& frame) : frame_(frame) {}
  FrameCall(const FrameCall&) = delete;
  FrameCall& operator=(const FrameCall&) = delete;
  ~FrameCall() { frame_.end(); }

 private:
  Frame& frame_;
};

}  // namespace kalbound::python
