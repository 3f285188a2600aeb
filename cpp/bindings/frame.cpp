#include "frame.hpp"

#include <algorithm>
#include <utility>

namespace kalbound::python {
namespace {

// In the order of Frame's Slot and Key.
constexpr std::array kKeyNames{"F", "B",      "Q",           "H",     "R", "f",
                               "h", "angles", "constraints", "ahead", "u"};

// The key that has this name, or one past the last.
int find_key(py::handle name) {
  static const auto names = [] {
    std::array<PyObject*, kKeyNames.size()> interned{};
    std::transform(kKeyNames.begin(), kKeyNames.end(), interned.begin(),
                   PyUnicode_InternFromString);
    return interned;
  }();
  const auto is_it = [name](PyObject* own) { return is_same_name(name, own); };
  const auto* found = PyUnicode_CHECK_INTERNED(name.ptr()) != 0
                          ? std::find(names.data(), names.data() + names.size(), name.ptr())
                          : std::find_if(names.data(), names.data() + names.size(), is_it);
  return static_cast<int>(found - names.data());
}

bool is_own_constraint_list(py::handle value) {
  static PyObject* base = nullptr;
  if (base == nullptr) base = hook("Constraint").release().ptr();
  if (!PyList_CheckExact(value.ptr()) && !PyTuple_CheckExact(value.ptr())) return false;
  PyObject** items = PySequence_Fast_ITEMS(value.ptr());
  return std::all_of(items, items + PySequence_Fast_GET_SIZE(value.ptr()), [](PyObject* item) {
    return PyObject_TypeCheck(item, reinterpret_cast<PyTypeObject*>(base)) != 0;
  });
}

// The collector cannot see what a Python function holds here.
void clear_inputs(const FunctionHolder& holder) {
  if (auto* function = dynamic_cast<PythonFunction*>(holder.get())) function->clear_inputs();
}

std::vector<int> read_angles(py::handle value) {
  std::vector<int> angles;
  for (const py::handle entry : call_python(hook("as_angles"), value))
    angles.push_back(entry.cast<int>());
  return angles;
}

}  // namespace

KeywordDict::KeywordDict(const py::dict& keywords) {
  for (const auto& [name, value] : keywords) {
    if (!PyUnicode_Check(name.ptr())) throw py::type_error("keywords must be strings");
    names_.push_back(name.ptr());
    values_.push_back(value.ptr());
  }
}

Frame::Frame(int n, const py::dict& settings, const Options& options, bool is_nonlinear)
    : n_(n),
      is_nonlinear_(is_nonlinear),
      looks_ahead_(options.look_ahead > 0),
      stored_constraints_(settings["constraints"].ptr()),
      stored_angles_(read_angles(settings["angles"])) {
  // Reads every stored matrix once, so that a fault shows where it was made.
  for (const Slot slot : {kF, kB, kQ, kH, kR}) {
    const py::handle value = settings[kKeyNames[slot]].ptr();
    if (value.is_none()) continue;
    Part& part = parts_[slot];
    part.stored = value;
    if (!py::isinstance<py::array>(value)) continue;
    part.series.assign(read_array(value, kKeyNames[slot]), 2, {}, kKeyNames[slot]);
    const View& view = part.series.first();
    if (slot == kR)
      size_ = view.ndim > 0 ? checked_size(view.length(), "R") : std::max(stored_size_, 1);
    load_part(slot, 0, 0);
    if (slot == kH) stored_size_ = model_.H.rows();
    if (slot == kR && view.ndim > 0 && stored_size_ < 0) stored_size_ = size_;
  }
}

py::object Frame::stored_matrix(const std::string& name) {
  const auto slot = static_cast<Slot>(std::find(kKeyNames.begin(), kKeyNames.begin() + kR, name) -
                                      kKeyNames.begin());
  const py::handle value = parts_[slot].stored;
  if (!value || !py::isinstance<py::array>(value)) return py::none();
  const Array array = read_array(value, kKeyNames[slot]);
  if (slot == kQ || slot == kR) {
    const int size =
        slot == kQ ? n_
                   : (array.view.ndim > 0 ? static_cast<int>(array.view.length()) : stored_size_);
    if (size < 0) return py::none();
    Covariance covariance;
    read_covariance(array.view, kKeyNames[slot], size, covariance);
    return to_array(covariance.matrix());
  }
  Matrix matrix;
  read_matrix(array.view, kKeyNames[slot], slot == kH ? -1 : n_, slot == kB ? -1 : n_, matrix);
  return to_array(matrix);
}

Use Frame::use_for(Verb verb, int size, const Axes& axes) const {
  const char* name = verb == Verb::kStep ? "step" : (verb == Verb::kPredict ? "predict" : "update");
  return {axes.steps >= 0 ? "run" : name, verb != Verb::kUpdate, verb != Verb::kPredict, size,
          axes};
}

void Frame::begin(const Keywords& keywords, const Use& call) {
  is_settled_ = is_loaded_ = varies_ = varies_by_track_ = false;
  Use use = call;
  sort_keywords(keywords, use);
  use.moves |= looks_ahead_ && use.measures && use.constrains && !given_[kKeyAhead];
  if (use.size >= 0 && use.size != size_) parts_[kR].is_loaded = false;
  if (use.size >= 0) size_ = use.size;
  for (const Slot slot : {kF, kB, kQ, kH, kR}) begin_part(slot, use);
  begin_control(use);
  begin_angles(use);
  begin_constraints(use, !use.constrains);
  if (given_[kKeyAhead]) begin_ahead(keywords, use);
  check_inputs(use);
}

void Frame::begin_bare() {
  is_settled_ = is_loaded_ = varies_ = varies_by_track_ = false;
  for (Part& part : parts_) part.is_used = false;
  begin_constraints({"start"}, true);
}

void Frame::sort_keywords(const Keywords& keywords, const Use& use) {
  const bool takes_transition = use.moves || looks_ahead_;
  for (Index i = 0; i < keywords.count; ++i) {
    const py::handle name = keywords.names[i];
    const py::handle value = keywords.values[i];
    if (value.is_none()) continue;
    const int key = find_key(name);
    if (key == kKeys || key == kKeyU) inputs_.push_back({name, value, {}, {}, false, false});
    if (key == kKeys) continue;
    const bool is_sensor = key == kH || key == kR || key == kKeyh || key == kKeyAngles;
    const bool is_transition = key == kF || key == kB || key == kQ || key == kKeyf;
    if ((is_sensor && !use.measures) || (is_transition && !takes_transition) ||
        ((key == kKeyf || key == kKeyh) && !is_nonlinear_)) {
      throw py::type_error(std::string(use.name) + "() got an unexpected keyword argument '" +
                           kKeyNames[key] + "'");
    }
    given_[key] = value;
  }
}

FunctionHolder& Frame::function_of(Slot slot) {
  if (!parts_[slot].takes_state) return parts_[slot].matrix_function;
  return slot == kF ? model_.f : model_.h;
}

void Frame::begin_part(Slot slot, const Use& use) {
  Part& part = parts_[slot];
  const char* name = kKeyNames[slot];
  const py::handle function =
      slot == kF ? given_[kKeyf] : (slot == kH ? given_[kKeyh] : py::handle());
  part.is_used = slot >= kH ? use.size >= 0 : use.moves && (slot != kB || given_[kKeyU]);
  part.is_replaced = function || given_[slot];
  if (part.is_replaced || !part.is_adopted) {
    part.is_adopted = part.is_loaded = part.takes_state = false;
    part.series.release();
    part.binding.drop();
    part.angles.clear();
    if (slot == kF) model_.f = {};
    if (slot == kH) model_.h = {};
    py::handle value = part.is_replaced ? given_[slot] : part.stored;
    bool is_callback = value && !part.is_replaced && !py::isinstance<py::array>(value);
    if (function || (given_[slot] && PyCallable_Check(value.ptr()) != 0)) {
      const auto or_none = [](py::handle handle) { return handle ? handle : py::none(); };
      value = held_.emplace_back(call_python(hook("replace_part"), or_none(function),
                                             or_none(value), or_none(part.stored), name));
      is_callback = true;
    }
    if (is_callback) {
      part.takes_state = value.attr("takes_state").cast<bool>();
      for (const py::handle entry : value.attr("angles")) part.angles.push_back(entry.cast<int>());
      part.binding.adopt(value, part.takes_state ? kKeyNames[slot == kF ? kKeyf : kKeyh] : name,
                         part.takes_state ? n_ : 0);
    } else if (value) {
      assign_series(slot, read_argument(value, name), use.axes);
    }
    part.is_adopted = true;
  }
  if (!part.is_used) return;
  if (part.binding) {
    part.is_loaded &= !part.binding.bind(inputs_, use.axes, function_of(slot));
    varies_ |= part.binding.varies();
    varies_by_track_ |= part.binding.varies_by_track();
  } else if (part.series) {
    varies_ |= part.series.varies();
    varies_by_track_ |= part.series.varies_by_track();
    const View& view = part.series.first();
    if (slot == kH && as_matrix(view, name, -1, n_).shape[0] != size_) {
      throw_wrong_size(use.axes.is_plain() ? "z" : "each measurement", size_,
                       static_cast<int>(as_matrix(view, name, -1, n_).shape[0]));
    }
    if (slot == kR && view.ndim > 0 && view.length() != size_) {
      throw std::invalid_argument("z has " + std::to_string(size_) + " entries, but R has shape " +
                                  view.describe());
    }
  } else if (slot == kB) {
    part.is_used = false;
  } else {
    throw py::type_error(std::string(use.name) + "() needs " + name +
                         ": give it to the filter or to this call");
  }
}

// One track's bad value is its own affair, but a wrong shape is the caller's, and is refused here.
void Frame::assign_series(Slot slot, Array array, const Axes& axes) {
  Part& part = parts_[slot];
  if (axes.is_plain() || !part.is_replaced || !part.is_used || slot == kB)
    return part.series.assign(std::move(array), 2, axes, kKeyNames[slot]);
  const bool is_sensor = slot == kH || slot == kR;
  const Form form{is_sensor ? size_ : n_, slot == kR ? size_ : n_, slot == kQ || slot == kR,
                  is_sensor};
  part.series.assign_matrix(std::move(array), form, axes, kKeyNames[slot]);
}

void Frame::begin_control(const Use& use) {
  Part& part = parts_[kB];
  model_.offset.resize(part.is_used ? n_ : 0);
  if (!part.is_used) return;
  if (part.binding) load_part(kB, 0, 0);
  const Index size =
      part.binding ? B_.cols() : as_matrix(part.series.first(), "B", n_, -1).shape[1];
  control_.assign_vector(read_argument(given_[kKeyU], "u"), size, use.axes, "u");
  varies_ |= control_.varies();
  varies_by_track_ |= control_.varies_by_track();
}

// The stored angles describe the stored sensor, and one of another size is another sensor.
void Frame::begin_angles(const Use& use) {
  if (given_[kKeyAngles]) {
    model_.angles = read_angles(given_[kKeyAngles]);
    return;
  }
  const bool is_other = parts_[kH].is_replaced && stored_size_ >= 0 && use.size != stored_size_;
  const std::vector<int>& angles =
      is_other || stored_angles_.empty() ? parts_[kH].angles : stored_angles_;
  if (!angles.empty() || !model_.angles.empty()) model_.angles = angles;
}

void Frame::begin_constraints(const Use& use, bool is_bare) {
  py::handle given = given_[kKeyConstraints];
  if (given || !has_stored_constraints_ || is_bare) {
    has_stored_constraints_ = are_constraints_loaded_ = false;
    if (given) {
      // A tuple of our own: a callback could otherwise empty the caller's list under us.
      given = held_.emplace_back(is_own_constraint_list(given)
                                     ? py::tuple(py::reinterpret_borrow<py::object>(given))
                                     : call_python(hook("as_constraints"), given));
    }
    // The stored ones outlast this call, so none of their axes may be taken for its own.
    constraints_.adopt(given ? given : stored_constraints_, n_, given ? use.axes : Axes{},
                       model_.constraints);
    if (is_bare) constraints_.drop_unbindable(inputs_, model_.constraints);
    has_stored_constraints_ = !given && !is_bare;
  }
  constraints_.bind(inputs_, use.axes, model_.constraints);
  if (use.axes.is_plain()) return;
  varies_ |= constraints_.varies();
  varies_by_track_ |= constraints_.varies_by_track();
}

// Each entry of `ahead` replaces some of this call's keywords for one of the next steps.
void Frame::begin_ahead(const Keywords& keywords, const Use& use) {
  if (!looks_ahead_) throw std::invalid_argument("ahead= needs a filter with look_ahead");
  py::dict inherited;
  for (Index i = 0; i < keywords.count; ++i)
    inherited[keywords.names[i]] = py::handle(keywords.values[i]);
  const py::object entries =
      held_.emplace_back(call_python(hook("as_ahead"), given_[kKeyAhead], inherited));
  std::vector<Frame> frames(py::len(entries), *this);
  for (std::size_t i = 0; i < frames.size(); ++i) {
    frames[i].end();
    frames[i].begin(KeywordDict(entries[py::int_(i)]).get(), {"ahead", true, false, -1, use.axes});
    varies_ |= frames[i].varies_;
    varies_by_track_ |= frames[i].varies_by_track_;
  }
  ahead_ = std::move(frames);
}

template <class Test>
bool Frame::any_binding(Test&& test) const {
  const std::vector<Binding>& others = constraints_.bindings();
  return std::any_of(parts_.begin(), parts_.end(),
                     [&](const Part& part) { return part.binding && test(part.binding); }) ||
         std::any_of(others.begin(), others.end(), test);
}

bool Frame::accepts(py::handle name) const {
  return any_binding([name](const Binding& binding) { return binding.accepts(name); }) ||
         std::any_of(ahead_.begin(), ahead_.end(),
                     [name](const Frame& frame) { return frame.accepts(name); });
}

void Frame::check_inputs(const Use& use) const {
  for (const Input& input : inputs_) {
    const bool is_control = given_[kKeyU] && find_key(input.name) == kKeyU;
    const bool has_B = parts_[kB].series || parts_[kB].binding;
    if ((is_control && has_B && (use.moves || looks_ahead_)) || accepts(input.name)) continue;
    const std::string name = py::str(input.name);
    throw py::type_error(
        std::string(use.name) + "() got an unexpected keyword argument '" + name + "': " +
        (is_control ? "it needs B, or a function that takes u" : "no model function takes it"));
  }
}

bool Frame::calls_python() const {
  return any_binding([](const Binding& binding) { return !binding.is_traced(); }) ||
         std::any_of(ahead_.begin(), ahead_.end(),
                     [](const Frame& frame) { return frame.calls_python(); });
}

const Model& Frame::load(Index track, Index step) {
  for (const Slot slot : {kF, kB, kQ, kH, kR}) {
    const Part& part = parts_[slot];
    if (part.is_used && (!part.is_loaded || part.binding || part.series.varies()))
      load_part(slot, track, step);
  }
  if (parts_[kB].is_used) load_control(track, step);
  const bool is_first = !std::exchange(are_constraints_loaded_, false);
  constraints_.load(inputs_, track, step, is_first, model_.constraints);
  are_constraints_loaded_ = true;
  model_.ahead.clear();
  for (Frame& frame : ahead_) model_.ahead.push_back(&frame.at(track, step));
  is_loaded_ = true;
  return model_;
}

void Frame::load_part(Slot slot, Index track, Index step) {
  Part& part = parts_[slot];
  const char* name = kKeyNames[slot];
  const bool was_loaded = std::exchange(part.is_loaded, false);
  Array keep;
  View view;
  if (part.binding) {
    const bool has_changed = part.binding.load(inputs_, track, step, *function_of(slot));
    part.is_loaded = part.takes_state || (was_loaded && !has_changed);
    if (part.is_loaded) return;
    view = part.binding.matrix(*part.matrix_function, keep);
  } else {
    view = part.series.at(track, step);
  }
  if (slot == kQ || slot == kR) {
    read_covariance(view, name, slot == kQ ? n_ : size_, slot == kQ ? model_.Q : model_.R);
  } else if (slot == kB) {
    read_matrix(view, name, n_, -1, B_);
  } else {
    Rows& rows = slot == kF ? model_.F : model_.H;
    read_matrix(view, name, slot == kF ? n_ : -1, n_, rows.edit());
    rows.index();
  }
  part.is_loaded = true;
}

void Frame::load_control(Index track, Index step) {
  read_vector(control_.at(track, step), "u", B_.cols(), u_);
  model_.set_control(B_, u_);
}

void Frame::end() {
  bool is_plain = is_loaded_ && has_stored_constraints_ && inputs_.empty();
  for (const Slot slot : {kF, kB, kQ, kH, kR}) {
    Part& part = parts_[slot];
    // A function must have been bound to no inputs, and Python may give a new matrix every time.
    const bool is_fixed = part.binding
                              ? part.is_used && (part.takes_state || part.binding.is_traced())
                              : part.is_loaded;
    is_plain &= slot == kB || (is_fixed && part.is_adopted);
    if (part.binding && !part.binding.is_traced() && part.is_used) clear_inputs(function_of(slot));
    if (!std::exchange(part.is_replaced, false)) continue;
    part.is_adopted = false;
    part.series.release();
    part.binding.drop();
  }
  if (!inputs_.empty()) {
    for (const NonlinearConstraint& constraint : model_.constraints.nonlinear)
      clear_inputs(constraint.function);
  }
  if (!has_stored_constraints_) constraints_.release();
  is_settled_ = is_plain && std::none_of(given_.begin(), given_.end(),
                                         [](py::handle value) { return static_cast<bool>(value); });
  given_.fill({});
  inputs_.clear();
  control_.release();
  model_.ahead.clear();
  ahead_.clear();
  held_.clear();
}

}  // namespace kalbound::python
