// The native base of Python's InteractingModels.
#include <algorithm>
#include <deque>
#include <optional>
#include <vector>

#include "collector.hpp"
#include "estimators/interacting.hpp"
#include "kalbound/report.hpp"
#include "pacing.hpp"
#include "verbs.hpp"

namespace kalbound::python {
namespace {

std::vector<FilterCore*> cores_of(const py::tuple& filters) {
  std::vector<FilterCore*> cores;
  for (const py::handle filter : filters) cores.push_back(&filter.cast<FilterCore&>());
  const auto differs = [&](const FilterCore* core) {
    return core->filter.size() != cores[0]->filter.size() ||
           core->filter.P().rows() != cores[0]->filter.P().rows();
  };
  if (cores.empty() || std::any_of(cores.begin(), cores.end(), differs))
    throw std::invalid_argument("the filters must share a state");
  return cores;
}

std::vector<Filter*> filters_of(const std::vector<FilterCore*>& cores) {
  std::vector<Filter*> filters(cores.size());
  std::transform(cores.begin(), cores.end(), filters.begin(),
                 [](FilterCore* core) { return &core->filter; });
  return filters;
}

// It steps the filters' own cores, with the settings that they have at each call.
struct InteractingCore {
  explicit InteractingCore(const py::tuple& given)
      : filters(given),
        cores(cores_of(given)),
        estimator(filters_of(cores)),
        models(cores.size()),
        guards(cores.size()) {}

  int count() const { return static_cast<int>(models.size()); }
  const InteractingModels::Outcome& outcome() const {
    occupancy.check_readable();
    return estimator.outcome();
  }
  const Vector& state() const { return estimator.outcome().estimate.state(); }
  std::uint64_t calls_of_filters() const {
    std::uint64_t total = 0;
    for (const FilterCore* core : cores) total += core->occupancy.calls();
    return total;
  }
  bool is_current() const { return calls_of_filters() == combined_at; }
  void note_combined() { combined_at = calls_of_filters(); }
  void check_alive() const {
    if (!filters) throw py::type_error("these models have been released");
  }
  void show(const Visitor& visit) const { visit(filters); }
  void release() { filters = py::object(); }

  py::object filters;
  std::vector<FilterCore*> cores;
  InteractingModels estimator;
  Occupancy occupancy;
  bool has_report = false;
  std::uint64_t combined_at = 0;  // the filters' calls, when the estimate was last theirs

  // For their memory.
  InteractingModels::Models models;
  std::vector<std::optional<Occupancy::Guard>> guards;
  Vector z;
  ArrayRecycler results;
  SpareRecords records;
};

// Keeps other calls away from the filters.
class FilterGuards {
 public:
  explicit FilterGuards(InteractingCore& core) : core_(core) {
    core.check_alive();
    for (const FilterCore* own : core.cores) own->occupancy.check_idle();
    for (int j = 0; j < core.count(); ++j) core.guards[j].emplace(core.cores[j]->occupancy);
    core.combined_at += core.count();  // these calls are our own
  }
  FilterGuards(const FilterGuards&) = delete;
  FilterGuards& operator=(const FilterGuards&) = delete;
  ~FilterGuards() {
    for (std::optional<Occupancy::Guard>& guard : core_.guards) guard.reset();
  }
  void exclude_readers() {
    for (std::optional<Occupancy::Guard>& guard : core_.guards) {
      if (guard) guard->exclude_readers();
    }
  }

 private:
  InteractingCore& core_;
};

// One call for each model. A keyword need only be of use to one of them.
class Calls {
 public:
  Calls(const InteractingCore& core, const Keywords& keywords, const Use& use) : use_(use) {
    use_.shares_inputs = true;
    for (const FilterCore* own : core.cores)
      each.emplace_back(own->stored().settings, own->stored().cache, keywords, use_);
    for (Index i = 0; i < keywords.count; ++i) {
      const auto ignores = [&](const Call& call) { return call.ignores(keywords.names[i]); };
      if (std::all_of(each.begin(), each.end(), ignores)) each[0].throw_ignored(keywords.names[i]);
    }
  }
  // For a call without axes.
  void load(InteractingModels::Models& models) {
    for (std::size_t j = 0; j < models.size(); ++j) models[j] = &each[j].only_model();
  }

  std::deque<Call> each;

 private:
  Use use_;
};

void advance_models(InteractingCore& core, Verb verb, py::handle measurement,
                    const Keywords& keywords) {
  const double* z = read_measurement(measurement, core.z);
  const int size = z != nullptr ? core.z.size() : -1;
  const FilterGuards guards(core);
  bool is_ready = true;
  for (int j = 0; j < core.count() && is_ready; ++j) {
    core.models[j] = core.cores[j]->stored().cache.ready(keywords, verb, size);
    is_ready = core.models[j] != nullptr;
  }
  if (is_ready) {
    core.estimator.advance(verb, core.models, z);
  } else {
    Calls calls(core, keywords, Use::of(verb, size));
    calls.load(core.models);
    core.estimator.advance(verb, core.models, z);
    for (int j = 0; j < core.count(); ++j) {
      if (core.cores[j]->stored().cache.routine.is_recurring(keywords, verb, size))
        calls.each[j].teach(keywords, verb);
    }
  }
  core.has_report = true;
  core.note_combined();
}

void run_models(InteractingCore& core, py::handle zs, const py::dict& keywords,
                const py::dict& arrays, py::handle probabilities, py::handle progress) {
  Occupancy::Guard guard(core.occupancy);
  FilterGuards guards(core);
  const Array array = read_array(zs, "zs", true);
  Axes axes;
  axes.steps = array.view.length();
  const Measurements measurements = read_measurements(array, -1, axes.steps);
  Calls calls(core, KeywordDict(keywords).get(),
              Use::of(Verb::kStep, measurements.data != nullptr ? measurements.size : -1, axes));
  const Outputs outputs = read_outputs(arrays, axes.steps, core.estimator.leader().options().space);
  auto* kept = output_data<double>(probabilities, axes.steps * core.count());
  const bool releases_gil = std::none_of(calls.each.begin(), calls.each.end(),
                                         [](const Call& call) { return call.calls_python(); });
  if (releases_gil) {
    guard.exclude_readers();
    guards.exclude_readers();
  }
  run_paced(axes.steps, releases_gil, progress, kSlice, [&](Index& step, Index end) {
    for (; step < end; ++step) {
      for (int j = 0; j < core.count(); ++j) core.models[j] = &calls.each[j].model().at(step);
      core.estimator.advance(Verb::kStep, core.models, measurements.read(0, step, core.z));
      core.has_report = true;
      core.note_combined();
      core.estimator.record(step, outputs);
      const std::vector<double>& now = core.estimator.outcome().probabilities;
      if (kept != nullptr) std::copy(now.begin(), now.end(), kept + step * core.count());
    }
  });
}

Vector read_probabilities(const InteractingCore& core, py::handle given) {
  Vector probabilities;
  read_vector(read_array(given, "probabilities").view, "probabilities", core.count(),
              probabilities);
  return probabilities;
}

void start_models(InteractingCore& core, py::handle given) {
  const Vector probabilities = read_probabilities(core, given);
  const Occupancy::Guard guard(core.occupancy);
  const FilterGuards guards(core);
  Calls calls(core, {}, Use::of_start());
  calls.load(core.models);
  core.estimator.start(core.models, probabilities.data());
  core.has_report = false;
  core.note_combined();
}

// It follows what has been done to the filters themselves.
py::tuple estimate_of(InteractingCore& core) {
  if (!core.occupancy.is_busy() && core.filters && !core.is_current()) {
    const Occupancy::Guard guard(core.occupancy);
    const FilterGuards guards(core);
    Calls calls(core, {}, Use::of_start());
    calls.load(core.models);
    core.estimator.recombine(core.models);
    core.note_combined();
  }
  return save_estimate(core.outcome().estimate);
}

void restore_models(InteractingCore& core, const py::tuple& estimate, py::handle given) {
  const Vector probabilities = read_probabilities(core, given);
  const Occupancy::Guard guard(core.occupancy);
  core.check_alive();
  InteractingModels::Outcome& outcome = core.estimator.edit_outcome();
  restore_estimate(estimate, core.estimator.leader().options().space, outcome.estimate);
  std::copy_n(probabilities.data(), core.count(), outcome.probabilities.begin());
  core.note_combined();
}

void set_transition(InteractingCore& core, py::handle given) {
  Matrix M;
  read_matrix(read_array(given, "transition").view, "transition", core.count(), core.count(), M);
  const Occupancy::Guard guard(core.occupancy);
  core.estimator.set_transition(M);
}

// The most probable model's, but for what the models have together. None before the first call.
py::object report_of(InteractingCore& core) {
  core.occupancy.check_readable();
  if (!core.has_report) return py::none();
  return make_report(core.records, [&core](Record& record) {
    const FilterGuards guards(core);
    const InteractingModels::Outcome& outcome = core.outcome();
    record.take(core.estimator.leader());
    record.nis = outcome.nis;
    record.log_likelihood = outcome.log_likelihood;
    record.status = outcome.status;
  });
}

}  // namespace

void bind_interacting(py::module_& module) {
  using Core = InteractingCore;
  py::class_<Core> type(module, "InteractingCore", py::module_local(),
                        py::custom_type_setup(show_to_collector<Core>));
  type.def(py::init<const py::tuple&>(), py::arg("filters"))
      .def("_set_transition", &set_transition)
      .def("_start", &start_models)
      .def("_restore", &restore_models)
      .def("_run", &run_models)
      .def("_get_report", &report_of)
      .def("_get_estimate", &estimate_of)
      .def("_get_probabilities", [](const Core& core) {
        return to_array(core.outcome().probabilities.data(), core.count());
      });
  add_verbs<Core, &advance_models>(type);
}

}  // namespace kalbound::python
