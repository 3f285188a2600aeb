// What Fusion's add(), set() and at() run.
#include <string>
#include <utility>

#include "fusion_core.hpp"
#include "raw_methods.hpp"

namespace kalbound::python {
namespace {

struct Names {
  PyObject* dt = PyUnicode_InternFromString("dt");
  PyObject* time = PyUnicode_InternFromString("time");
  PyObject* z = PyUnicode_InternFromString("z");
};

const Names& names() {
  static const Names known;
  return known;
}

bool is_among(py::handle name, py::handle set) {
  return set.is_none() || PySet_Contains(set.ptr(), name.ptr()) == 1;
}

// A call's keywords. Of two with the same name, the first counts.
class KeywordList {  // NOLINT(*-member-init): the arrays are filled as it grows
 public:
  void add(PyObject* name, PyObject* value) {
    for (Index i = 0; i < count_; ++i) {
      if (is_same_name(names_[i], name)) return;
    }
    if (count_ == kMaxKeywords) throw py::type_error("a call takes at most 64 keywords");
    names_[count_] = name;
    values_[count_++] = value;
  }
  EIGEN_ALWAYS_INLINE void add_all(py::handle dict, py::handle only = Py_None) {
    if (dict && PyDict_GET_SIZE(dict.ptr()) > 0) add_each(dict, only);
  }
  Keywords get() const { return {names_.data(), values_.data(), count_}; }

 private:
  void add_each(py::handle dict, py::handle only) {
    PyObject* name = nullptr;
    PyObject* value = nullptr;
    for (Py_ssize_t place = 0; PyDict_Next(dict.ptr(), &place, &name, &value) != 0;) {
      if (is_among(name, only)) add(name, value);
    }
  }

  std::array<PyObject*, kMaxKeywords> names_, values_;
  Index count_ = 0;
};

// A copy of a float or of a float64 array, if all is finite. Otherwise null.
py::object copy_numbers(py::handle value) {
  View view;
  if (!view_directly(value, view)) return {};
  if (PyFloat_Check(value.ptr()))
    return std::isfinite(*view.data) ? py::reinterpret_borrow<py::object>(value) : py::object();
  double* entries = nullptr;
  py::object copy = new_array(view.ndim, view.shape.data(), entries);
  return view.copy_to(entries) ? copy : py::object();
}

EIGEN_ALWAYS_INLINE Stamp read_stamp(const FusionCore& core, PyObject* self, py::handle value) {
  Stamp stamp;
  if (core.stamps.read(value, stamp)) return stamp;
  std::tie(stamp.nanoseconds, stamp.seconds) =
      call_python(py::handle(self).attr("_stamp"), value).cast<std::pair<std::int64_t, double>>();
  return stamp;
}

struct Arguments {
  PyObject* const* values;
  Index positional;
  PyObject* keywords;

  Index count() const { return keywords != nullptr ? PyTuple_GET_SIZE(keywords) : 0; }
  py::handle name(Index i) const { return PyTuple_GET_ITEM(keywords, i); }
  py::handle value(Index i) const { return values[positional + i]; }
  // The argument at this position or of this name. Null if it is absent or None.
  py::handle find(Index position, py::handle own) const {
    py::handle found = position < positional ? values[position] : nullptr;
    for (Index i = 0; i < count() && position >= positional; ++i) {
      if (is_same_name(name(i), own)) found = value(i);
    }
    return found && !found.is_none() ? found : py::handle();
  }
};

// The first stamp starts the clock, which Python takes back if the call fails.
EIGEN_DONT_INLINE py::object start_and_repeat(PyObject* self, const char* verb, py::handle time,
                                              const Arguments& given) {
  py::list positional;
  py::dict keywords;
  for (Index i = 0; i < given.positional; ++i) positional.append(given.values[i]);
  for (Index i = 0; i < given.count(); ++i) keywords[given.name(i)] = given.value(i);
  return call_python(py::handle(self).attr("_start_with"), verb, time, positional, keywords);
}

EIGEN_DONT_INLINE int look_up_sensor(const FusionCore& core, py::handle name) {
  if (PyObject* channel = PyDict_GetItem(core.sensors.ptr(), name.ptr()))
    return static_cast<int>(PyLong_AsLong(channel));
  throw py::value_error(
      "there is no sensor " + std::string(py::repr(name)) + ": this Fusion has " +
      std::string(py::repr(py::list(py::reinterpret_borrow<py::object>(core.sensors)))));
}

// A name in source code is the very object that the sensor was given.
int find_sensor(const FusionCore& core, py::handle name) {
  const auto count = std::min<std::size_t>(core.sensor_names.size(), 8);
  for (std::size_t i = 0; i < count; ++i) {
    if (name.is(core.sensor_names[i])) return static_cast<int>(i) + 1;
  }
  return look_up_sensor(core, name);
}

PyObject* add_measurement(PyObject* self, PyObject* const* values, Py_ssize_t positional,
                          PyObject* keywords) {
  return with_core<FusionCore>(self, [&](FusionCore& core) {
    const Arguments given{values, positional, keywords};
    const py::handle time = given.find(2, names().time);
    if (positional < 1 || positional > 3 || !time)
      throw py::type_error("add() takes a sensor's name, its measurement, and time=");
    if (!core.has_clock) return start_and_repeat(self, "add", time, given);
    const int channel = find_sensor(core, values[0]);
    const Occupancy::Guard guard(core.occupancy);
    const Stamp stamp = read_stamp(core, self, time);
    Sample& sample = core.begin(channel);
    sample.measures = read_measurement(given.find(1, names().z), sample.z) != nullptr;
    for (Index i = 0; i < given.count(); ++i) {
      const py::handle name = given.name(i);
      if (!(positional < 3 && is_same_name(name, names().time)) &&
          !(positional < 2 && is_same_name(name, names().z)))
        core.keep_keyword(sample, name, given.value(i));
    }
    core.add(stamp, nullptr, 0);
    return core.results.make(core.samples().filter().x());
  });
}

PyObject* set_inputs(PyObject* self, PyObject* const* values, Py_ssize_t positional,
                     PyObject* keywords) {
  return with_core<FusionCore>(self, [&](FusionCore& core) {
    const Arguments given{values, positional, keywords};
    if (positional > 1) throw py::type_error("set() takes time= and the inputs by keyword");
    const py::handle time = given.find(0, names().time);
    if (time && !core.has_clock) return start_and_repeat(self, "set", time, given);
    const Occupancy::Guard guard(core.occupancy);
    const Stamp stamp = time ? read_stamp(core, self, time) : core.samples().newest().time;
    Sample& sample = core.begin(0);
    for (Index i = 0; i < given.count(); ++i) {
      if (positional > 0 || !is_same_name(given.name(i), names().time))
        core.keep_keyword(sample, given.name(i), given.value(i));
    }
    core.add(stamp, nullptr, 0);
    return core.results.make(core.samples().filter().x());
  });
}

PyObject* look_ahead(PyObject* self, PyObject* const* values, Py_ssize_t positional,
                     PyObject* keywords) {
  return with_core<FusionCore>(self, [&](FusionCore& core) {
    const Arguments given{values, positional, keywords};
    const py::handle time = given.find(0, names().time);
    if (!time || positional + given.count() != 1) throw py::type_error("at() takes a time alone");
    if (!core.has_clock)
      throw py::value_error("at() needs a start: give the Fusion time=, or a sample");
    const Occupancy::Guard guard(core.occupancy);
    return core.results.make(core.foresee(read_stamp(core, self, time)).x());
  });
}

constexpr const char* kAddDoc = R"(add($self, sensor, /, z=None, time=None, **keywords)
--

Predict to `time`, and update with the sensor's measurement z. Return the newest state.

The keywords are those of a filter's update(), and hold for this sample only. A late
sample gives what it would have given in order. One that is later than max_delay is
skipped: see `skipped` and `report`.)";

constexpr const char* kSetDoc = R"(set($self, /, time=None, **inputs)
--

Step to `time` without a measurement, and hold these inputs from then on.

By default the time is the present. Return the newest state. It may be late, as in add().)";

constexpr const char* kAtDoc = R"(at($self, /, time)
--

Return the constrained prediction for a later time. Nothing changes.)";

}  // namespace

Sample& FusionCore::begin(int channel) {
  Sample& sample = samples().next_sample();
  sample.channel = channel;
  sample.measures = false;
  if (sample.keywords) sample.keywords = {};
  return sample;
}

void FusionCore::keep_keyword(Sample& sample, py::handle name, py::handle value) const {
  const bool is_held = sample.channel == 0;
  if (is_same_name(name, names().dt) || is_same_name(name, names().time))
    throw py::type_error(std::string(text_of(name)) + " comes from the time stamp, and only once");
  if (is_held && !is_among(name, holdable)) {
    throw py::type_error(
        std::string(text_of(name)) +
        " is no input: no model function takes it, and u needs B or such a function");
  }
  py::object kept = copy_numbers(value);
  if (!kept) kept = call_python(hook(is_held ? "held_input" : "kept_keyword"), name, value);
  if (kept.is_none()) return;
  if (!sample.keywords) sample.keywords = py::dict();
  if (PyDict_SetItem(sample.keywords.ptr(), name.ptr(), kept.ptr()) < 0)
    throw py::error_already_set();
}

EIGEN_ALWAYS_INLINE void FusionCore::take(Samples::Entry& entry, bool moves, Filter& filter) {
  const Sample& sample = entry.sample;
  const bool is_input = sample.channel == 0;
  if (moves || !is_input) {
    Channel& channel = *channels[sample.channel];
    Channel::Way& way = channel.ways[moves ? 0 : 1];
    if (entry.dt == 0 && channel.needs_dt && sample.measures) {
      throw py::value_error(
          "this sensor takes dt, but no time has passed: give the Fusion a time= before its first "
          "sample");
    }
    const py::float_ dt(entry.dt);
    const py::object time =
        channel.takes_time ? py::float_(entry.time.since(origin)) : py::object();
    KeywordList keywords;
    keywords.add(names().dt, dt.ptr());
    if (time) keywords.add(names().time, time.ptr());
    if (!is_input) keywords.add_all(sample.keywords);
    keywords.add_all(channel.inputs);
    keywords.add_all(entry.held, way.takes);
    try {
      advance(channel.settings, way.cache, filter, moves ? Verb::kStep : Verb::kUpdate,
              sample.measures ? sample.z.data() : nullptr, sample.measures ? sample.z.size() : -1,
              keywords.get());
    } catch (const py::type_error& error) {
      const std::string text = error.what();
      if (text.find("needs the input") == std::string::npos) throw;
      throw py::type_error(text.substr(0, text.find(": pass")) +
                           ": set() it before the first step, or start at its first sample");
    }
  }
  if (!is_input || !sample.keywords) return;
  entry.held = owned_or_throw(PyDict_Copy(entry.held.ptr()));
  if (PyDict_Update(entry.held.ptr(), sample.keywords.ptr()) < 0) throw py::error_already_set();
}

void FusionCore::add(Stamp time, const Outputs* outputs, Index row) {
  Samples& all = samples();
  const bool is_input = all.next_sample().channel == 0;
  bool has_stepped = false;  // the last sample that was taken
  bool was_stepped = false;  // this one
  const Samples::Arrival arrival = all.add(
      time,
      [&](Samples::Entry& entry, bool moves, Filter& filter) {
        take(entry, moves, filter);
        has_stepped = moves || !is_input;
      },
      [&](const Filter& filter) {
        was_stepped = has_stepped;
        if (outputs != nullptr) outputs->record(row, filter.snapshot());
        if (&filter != &all.filter() && was_stepped) late_record.take(filter);
      });
  if (was_stepped) {
    const bool is_late = arrival == Samples::Arrival::kLate;
    if (is_late) std::swap(record, late_record);
    reported = is_late ? Source::kRecord : Source::kFilter;
    return;
  }
  const bool is_skipped = arrival == Samples::Arrival::kSkipped;
  skipped += static_cast<int>(is_skipped);
  record.take_nothing(all.filter(), is_skipped ? kTooLate : kNoMeasurement);
  reported = Source::kRecord;
  if (outputs == nullptr) return;
  if (is_skipped) outputs->record(row, all.filter().snapshot());
  outputs->record_nothing(row, record.status);
}

const Filter& FusionCore::foresee(Stamp time) {
  const double elapsed = time.since(samples().newest().time);
  if (elapsed < 0) {
    throw py::value_error("at() looks ahead, but that time is " +
                          std::string(py::str(py::float_(-elapsed))) + " s before the Fusion's");
  }
  begin(0);
  return samples().foresee(time, [this](Samples::Entry& entry, bool moves, Filter& filter) {
    take(entry, moves, filter);
  });
}

void bind_fusion_verbs(py::handle type) {
  static std::array methods{define("add", &add_measurement, kWithKeywords, kAddDoc),
                            define("set", &set_inputs, kWithKeywords, kSetDoc),
                            define("at", &look_ahead, kWithKeywords, kAtDoc)};
  add_methods(type, methods);
}

}  // namespace kalbound::python
