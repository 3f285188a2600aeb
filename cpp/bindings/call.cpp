#include "call.hpp"

#include <algorithm>
#include <memory>
#include <optional>
#include <utility>

namespace kalbound::python {
namespace {

// In the order of Part and Call's Key.
constexpr std::array kKeyNames{"F", "B", "Q",      "H",           "R",    "u",
                               "f", "h", "angles", "constraints", "ahead"};
constexpr int kLetters = 8;  // the first ones

int find_long_key(py::handle name) {
  static const auto names = [] {
    std::array<PyObject*, kKeyNames.size()> interned{};
    std::transform(kKeyNames.begin(), kKeyNames.end(), interned.begin(),
                   PyUnicode_InternFromString);
    return interned;
  }();
  const auto is_it = [name](PyObject* own) { return is_same_name(name, own); };
  return static_cast<int>(std::find_if(names.begin() + kLetters, names.end(), is_it) -
                          names.begin());
}

// The key that has this name, or one past the last.
EIGEN_ALWAYS_INLINE int find_key(py::handle name) {
  static constexpr auto kByLetter = [] {
    std::array<char, 128> keys{};
    for (char& key : keys) key = kKeyNames.size();
    for (int key = 0; key < kLetters; ++key) keys[kKeyNames[key][0]] = static_cast<char>(key);
    return keys;
  }();
  const Py_ssize_t length = PyUnicode_GET_LENGTH(name.ptr());
  if (length > 2) return find_long_key(name);
  if (length != 1 || !PyUnicode_IS_ASCII(name.ptr())) return kKeyNames.size();
  return kByLetter[*PyUnicode_1BYTE_DATA(name.ptr())];
}

bool is_empty_list(py::handle value) {
  return (PyList_Check(value.ptr()) || PyTuple_Check(value.ptr())) && Py_SIZE(value.ptr()) == 0;
}

[[noreturn]] void throw_unexpected(const Use& use, const char* name, const char* reason) {
  throw py::type_error(std::string(use.name) + "() got an unexpected keyword argument '" + name +
                       "'" + reason);
}

[[noreturn]] void throw_absent(const Use& use, Part part) {
  throw py::type_error(std::string(use.name) + "() needs " + name_of(part) +
                       ": give it to the filter or to this call");
}

constexpr unsigned kMatrixBits = VaryingModel::bit(Part::kU) - 1;

}  // namespace

KeywordDict::KeywordDict(const py::dict& keywords) {
  for (const auto& [name, value] : keywords) {
    if (!PyUnicode_Check(name.ptr())) throw py::type_error("keywords must be strings");
    names_.push_back(name.ptr());
    values_.push_back(value.ptr());
  }
}

// The call of one of the next steps.
struct Call::Ahead {
  Ahead(const Settings& settings, const py::dict& keywords, const Axes& axes)
      : cache(settings),
        use{"ahead", true, false, -1, axes},
        call(settings, cache, KeywordDict(keywords).get(), use) {}

  ModelCache cache;
  Use use;
  Call call;
};

EIGEN_DONT_INLINE void Call::Lists::release() {
  ahead.clear();
  constraint_callbacks.clear();
  for (StoredPart& part : parts) part.callback = part.of_state = std::nullopt;
  input_noise.clear();
  held.clear();
}

Call::Call(const Settings& settings, ModelCache& cache, const Keywords& keywords, const Use& use)
    : settings_(settings), cache_(cache), use_(use), has_keywords_(keywords.count > 0) {
  cache.is_plain = false;
  cache.routine.forget();
  model().forget_ahead();
  may_have_noise_ = !settings.input_noise.empty() || model().has_input_noise();
  sort_keywords(keywords);
  // Without entries of its own, look-ahead repeats this call's transition.
  moves_ = use.moves || (settings.looks_ahead && use.measures && use.constrains &&
                         (!given_[kKeyAhead] || is_empty_list(given_[kKeyAhead])));
  used_ =
      (moves_ ? bit(Part::kF) | bit(Part::kQ) | (given_bits_ & bit(Part::kU) ? bit(Part::kB) : 0)
              : 0) |
      (use.size >= 0 ? bit(Part::kH) | bit(Part::kR) : 0);
  replaced_ = (given_bits_ & kMatrixBits) | (given_[kKeyf] ? bit(Part::kF) : 0) |
              (given_[kKeyh] ? bit(Part::kH) : 0);
  // A stored matrix that is in place, and fits the measurement, needs nothing.
  const unsigned settled = settings.fitting(use.size) & ~cache.foreign;
  const unsigned wanted = replaced_ | (used_ & ~settled);
  if ((wanted & bit(Part::kF)) != 0) take_part(Part::kF);
  if ((wanted & bit(Part::kB)) != 0) take_part(Part::kB);
  if ((wanted & bit(Part::kQ)) != 0) take_part(Part::kQ);
  if ((wanted & bit(Part::kH)) != 0) take_part(Part::kH);
  if ((wanted & bit(Part::kR)) != 0) take_part(Part::kR);
  if (given(Part::kU) || model().values(Part::kU)) take_control();
  take_angles();
  constraint_callbacks_ = &settings.constraint_callbacks;
  if (given_[kKeyConstraints] || (cache.foreign & ModelCache::kConstraints) != 0)
    take_constraints();
  if (!constraint_callbacks_->empty()) bind_constraint_functions();
  if (given_[kKeyAhead]) take_ahead(keywords);
  if (may_have_noise_) take_input_noise();
  for (const Input& input : lists_->inputs) {
    if (!input.is_taken && !use.shares_inputs && ignores(input.name)) throw_ignored(input.name);
  }
  model().use(used_, use.size);
}

EIGEN_ALWAYS_INLINE void Call::sort_keywords(const Keywords& keywords) {
  constexpr unsigned kOfSensor = bit(Part::kH) | bit(Part::kR) | 1U << kKeyh | 1U << kKeyAngles;
  constexpr unsigned kOfTransition = bit(Part::kF) | bit(Part::kB) | bit(Part::kQ) | 1U << kKeyf;
  const unsigned refused = (use_.measures ? 0 : kOfSensor) |
                           (use_.moves || settings_.looks_ahead ? 0 : kOfTransition) |
                           (settings_.is_nonlinear ? 0 : 1U << kKeyf | 1U << kKeyh);
  for (Index i = 0; i < keywords.count; ++i) {
    const py::handle name = keywords.names[i];
    const py::handle value = keywords.values[i];
    if (value.is_none()) continue;
    const int key = find_key(name);
    if (key == kKeys || key == static_cast<int>(Part::kU)) lists_->inputs.emplace_back(name, value);
    if (key == kKeys) {
      has_own_x_ |= is_named(name, "x");
      may_have_noise_ |= is_named(name, "input_noise");
      continue;
    }
    if ((refused >> key & 1U) != 0) throw_unexpected(use_, kKeyNames[key], "");
    given_[key] = value;
    given_bits_ |= 1U << key;
  }
}

// A part that the last call replaced is put back only when it is next used.
EIGEN_ALWAYS_INLINE void Call::take_part(Part part) {
  if ((replaced_ & bit(part)) != 0) {
    const py::handle function =
        part == Part::kF ? given_[kKeyf] : (part == Part::kH ? given_[kKeyh] : py::handle());
    cache_.foreign |= bit(part);
    Series& own = model().edit(part);
    if (function || !use_.axes.is_plain() || !borrow_directly(given(part), 2, own))
      replace_part(part, function);
    if ((used_ & bit(part)) == 0) return;
  } else if ((cache_.foreign & bit(part)) != 0) {
    model().set(part, settings_.parts[static_cast<int>(part)].values);
    cache_.foreign &= ~bit(part);
  }
  if (const Series& values = model().values(part)) {
    const View& view = values.first();
    if ((part == Part::kH || part == Part::kR) && (view.ndim != 2 || view.shape[0] != use_.size))
      check_sensor(part, view);
  } else if (const Callback* own = callback(part)) {
    if ((part == Part::kQ || part == Part::kR) && model().function(part, !own->takes_state()))
      model().edit(part);                             // Q(x) the other way
    if (part == Part::kF && may_have_noise_) return;  // take_input_noise() binds it
    if (own->bind(supply(), model().function(part, own->takes_state()))) model().reload(part);
  } else if (part == Part::kB) {
    used_ &= ~bit(part);
  } else {
    throw_absent(use_, part);
  }
}

EIGEN_DONT_INLINE void Call::replace_part(Part part, py::handle function) {
  const int position = static_cast<int>(part);
  const char* name = name_of(part);
  const py::handle matrix = given(part);
  if (function || PyCallable_Check(matrix.ptr()) != 0) {
    const auto or_none = [](py::handle handle) { return handle ? handle : py::none(); };
    const py::handle object = lists_->held.emplace_back(
        call_python(hook("replace_part"), or_none(function), or_none(matrix),
                    or_none(settings_.parts[position].object), name));
    lists_->parts[position].read_callback(object, part, settings_.n);
    model().set(part, {});
  } else {
    const Argument argument = read_argument(matrix, name, lists_->held);
    model().set(part, use_.axes.is_plain() || (used_ & bit(part)) == 0 || part == Part::kB
                          ? as_series(argument, 2, use_.axes, name)
                          : read_matrices(part, argument));
  }
}

// One track's bad value is its own affair, but a wrong shape is the caller's, and is refused here.
Series Call::read_matrices(Part part, const Argument& argument) {
  const bool is_sensor = part == Part::kH || part == Part::kR;
  const int n = part == Part::kQ ? settings_.space.dimension() : settings_.n;
  const Form form{is_sensor ? use_.size : n, part == Part::kR ? use_.size : n,
                  part == Part::kQ || part == Part::kR, is_sensor};
  Series series = as_matrices(argument, form, use_.axes, name_of(part));
  if (form.is_covariance && !argument.marks)
    check_diagonal(series, use_.axes, name_of(part),
                   cache_.known_diagonals[static_cast<int>(part)]);
  return series;
}

EIGEN_DONT_INLINE void Call::check_sensor(Part part, const View& view) const {
  if (part == Part::kH) {
    const auto rows = static_cast<int>(as_matrix(view, "H", -1, settings_.n).shape[0]);
    if (rows != use_.size)
      throw_wrong_size(use_.axes.is_plain() ? "z" : "each measurement", use_.size, rows);
  } else if (view.ndim > 0 && view.length() != use_.size) {
    throw std::invalid_argument("z has " + std::to_string(use_.size) +
                                " entries, but R has shape " + view.describe());
  }
}

EIGEN_DONT_INLINE void Call::take_control() {
  const bool is_empty = use_.axes.steps == 0 || use_.axes.tracks == 0;
  const bool is_function = callback(Part::kB) != nullptr;
  if ((used_ & bit(Part::kB)) == 0 || (is_function && is_empty)) {
    model().set(Part::kU, {});
    return;
  }
  const Index size =
      is_function ? model().load_B().cols()
                  : as_matrix(model().values(Part::kB).first(), "B", settings_.n, -1).shape[1];
  model().set(Part::kU,
              as_vectors(read_argument(given(Part::kU), "u", lists_->held), size, use_.axes, "u"));
  used_ |= bit(Part::kU);
}

// The stored angles describe the stored sensor, and one of another size is another sensor.
EIGEN_ALWAYS_INLINE void Call::take_angles() {
  std::vector<int>& angles = model().model().angles;
  if (given_[kKeyAngles]) {
    angles = read_angles(given_[kKeyAngles]);
    return;
  }
  const std::vector<int>& stored = settings_.angles;
  const Callback* sensor = callback(Part::kH);
  const auto is_other = [this] {
    return (given(Part::kH) || given_[kKeyh] || settings_.has_other_sensor) &&
           settings_.angles_size >= 0 && use_.size != settings_.angles_size;
  };
  if (!stored.empty() && !is_other()) {
    angles = stored;
  } else if (sensor != nullptr) {
    angles = sensor->angles();
  } else {
    angles.clear();
  }
}

EIGEN_DONT_INLINE void Call::take_constraints() {
  ConstraintCallbacks& own = lists_->constraint_callbacks;
  if (py::handle list = given_[kKeyConstraints]) {
    if (!is_constraint_list(list) && !is_constraint(list))
      list = lists_->held.emplace_back(call_python(hook("as_constraints"), list));
    cache_.foreign |= ModelCache::kConstraints;
    read_constraints(list, settings_.n, use_.axes, lists_->held, model().edit_constraints(), own);
    constraint_callbacks_ = &own;
  } else {
    model().edit_constraints() = settings_.constraints;
    cache_.foreign &= ~ModelCache::kConstraints;
  }
}

EIGEN_DONT_INLINE void Call::bind_constraint_functions() {
  ConstraintCallbacks& own = lists_->constraint_callbacks;
  const auto lacks_input = [this](const ConstraintCallback& constraint) {
    return static_cast<bool>(constraint.callback.first_missing(lists_->inputs));
  };
  if (!use_.constrains &&
      std::any_of(constraint_callbacks_->begin(), constraint_callbacks_->end(), lacks_input)) {
    own = *constraint_callbacks_;
    own.erase(std::remove_if(own.begin(), own.end(), lacks_input), own.end());
    constraint_callbacks_ = &own;
    cache_.foreign |= ModelCache::kConstraints;
    model().edit_constraints();
  }
  bind_constraints(*constraint_callbacks_, supply(), model().model().constraints.nonlinear);
}

// Each entry of `ahead` replaces some of this call's keywords for one of the next steps.
EIGEN_DONT_INLINE void Call::take_ahead(const Keywords& keywords) {
  if (!settings_.looks_ahead) throw std::invalid_argument("ahead= needs a filter with look_ahead");
  py::dict inherited;
  for (Index i = 0; i < keywords.count; ++i)
    inherited[keywords.names[i]] = py::handle(keywords.values[i]);
  const py::object entries =
      lists_->held.emplace_back(call_python(hook("as_ahead"), given_[kKeyAhead], inherited));
  for (const py::handle entry : entries) {
    const auto ahead = std::make_shared<Ahead>(settings_, entry.cast<py::dict>(), use_.axes);
    lists_->ahead.push_back(ahead);
    model().add_ahead(std::move(ahead->cache.model));
  }
}

EIGEN_DONT_INLINE bool Call::ignores(py::handle name) const {
  const Input* input = find_input(lists_->inputs, name);
  if (input == nullptr || input->is_taken) return false;
  const bool is_control = find_key(name) == static_cast<int>(Part::kU);
  if (is_control && has_B() && (moves_ || settings_.looks_ahead)) return false;
  return !any_callback([&](const Callback& own) { return own.accepts(name); });
}

void Call::throw_ignored(py::handle name) const {
  const bool is_control = find_key(name) == static_cast<int>(Part::kU);
  throw_unexpected(
      use_, text_of(name),
      is_control ? ": it needs B, or a function that takes u" : ": no model function takes it");
}

bool Call::calls_python() const {
  return any_callback([](const Callback& own) { return !own.is_traced(); });
}

void Call::teach(const Keywords& keywords, Verb verb) {
  if (!has_keywords_ || may_have_noise_ || (given_bits_ & ~kMatrixBits) != 0 || calls_python())
    return;
  Routine& routine = cache_.routine;
  routine.begin();
  for (int i = 0; i < keywords.count; ++i) {
    const int key = find_key(keywords.names[i]);
    const py::handle value = keywords.values[i];
    if (key == kKeys && PyFloat_Check(value.ptr())) {
      routine.add_number(i, keywords.names[i], PyFloat_AS_DOUBLE(value.ptr()));
    } else if (key < static_cast<int>(Part::kU) && Py_TYPE(value.ptr()) == numpy_types.array) {
      routine.add_matrix(i, keywords.names[i], static_cast<Part>(key));
    } else {
      return;
    }
  }
  const Supply own{routine.inputs(), use_.axes, lists_->held};
  for (const Part part : kMatrices) {
    const Callback* function = (used_ & bit(part)) != 0 ? callback(part) : nullptr;
    if (function != nullptr) function->bind(own, model().function(part, function->takes_state()));
  }
  bind_constraints(*constraint_callbacks_, own, model().model().constraints.nonlinear);
  routine.settle(keywords.count, verb, use_.size);
}

const Model& Call::only_model() {
  const Model& loaded = model().at(0, 0);
  cache_.is_plain = !has_keywords_ && is_complete();
  return loaded;
}

// Whether the model would serve any call without keywords. A function must have been bound to no
// inputs, and Python may give a new matrix every time.
bool Call::is_complete() const {
  for (const Part part : {Part::kF, Part::kQ, Part::kH, Part::kR}) {
    const Callback* own = callback(part);
    const bool is_ready = own != nullptr
                              ? (used_ & bit(part)) != 0 && (own->takes_state() || own->is_traced())
                              : cache_.model.is_loaded(part);
    if (!is_ready || (cache_.foreign & bit(part)) != 0) return false;
  }
  return (cache_.foreign & ModelCache::kConstraints) == 0;
}

}  // namespace kalbound::python
