// step(), predict() and update(), for any class that has them.
//
// Advance(core, verb, measurement, keywords) does the work. A Core has `occupancy`, `results` and
// state().
#pragma once

#include <array>

#include "raw_methods.hpp"

namespace kalbound::python {

// For a call that may have z among its keywords.
template <auto Advance, class Core>
EIGEN_DONT_INLINE void advance_by_name(Core& core, Verb verb, const Keywords& all) {
  static PyObject* const z_name = PyUnicode_InternFromString("z");
  std::array<PyObject*, kMaxKeywords> names;   // NOLINT(*-member-init): filled below
  std::array<PyObject*, kMaxKeywords> values;  // NOLINT(*-member-init)
  Keywords others{names.data(), values.data(), 0};
  py::handle measurement;
  for (Index i = 0; i < all.count; ++i) {
    if (is_same_name(all.names[i], z_name)) {
      measurement = all.values[i];
    } else {
      names[others.count] = all.names[i];
      values[others.count++] = all.values[i];
    }
  }
  Advance(core, verb, measurement, others);
}

template <class Core, auto Advance, Verb TheVerb>
PyObject* call_verb(PyObject* self, PyObject* const* arguments, Py_ssize_t positional,
                    PyObject* names) {
  return with_core<Core>(self, [&](Core& core) {
    if (positional > (TheVerb == Verb::kPredict ? 0 : 1)) {
      throw py::type_error(TheVerb == Verb::kPredict
                               ? "predict() takes keywords only, such as u="
                               : "only z is positional: pass the rest by keyword");
    }
    const Occupancy::Guard guard(core.occupancy);
    Keywords keywords;
    if (names != nullptr)
      keywords = {PySequence_Fast_ITEMS(names), arguments + positional, PyTuple_GET_SIZE(names)};
    if (keywords.count > kMaxKeywords) throw py::type_error("a call takes at most 64 keywords");
    if (TheVerb != Verb::kPredict && positional == 0) {
      advance_by_name<Advance>(core, TheVerb, keywords);
    } else {
      Advance(core, TheVerb, positional > 0 ? arguments[0] : nullptr, keywords);
    }
    return core.results.make(core.state());
  });
}

inline constexpr const char* kStepDoc = R"(step($self, /, z=None, **keywords)
--

Predict, update with the measurement z, and constrain. Return the new state.

z has shape (m,). None, NaN or a mask marks it, or single entries, as missing.
Keywords hold for this call only: those of predict() and of update().)";

inline constexpr const char* kPredictDoc = R"(predict($self, /, **keywords)
--

Move the estimate one step on, and return the constrained prediction.

Keywords hold for this call only: u, F, B, Q, constraints, f (nonlinear filters),
and any input that a model function names, such as dt.)";

inline constexpr const char* kUpdateDoc = R"(update($self, /, z=None, **keywords)
--

Update with the measurement z, constrain, and return the new state.

z has shape (m,). None, NaN or a mask marks it, or single entries, as missing.
Keywords hold for this call only: H, R, angles, constraints, ahead, h (nonlinear
filters), and any input that a model function names. The sensor may have any size.)";

template <class Core, auto Advance>
void add_verbs(py::handle type) {
  static std::array methods{
      define("step", &call_verb<Core, Advance, Verb::kStep>, kWithKeywords, kStepDoc),
      define("predict", &call_verb<Core, Advance, Verb::kPredict>, kWithKeywords, kPredictDoc),
      define("update", &call_verb<Core, Advance, Verb::kUpdate>, kWithKeywords, kUpdateDoc)};
  add_methods(type, methods);
}

}  // namespace kalbound::python
