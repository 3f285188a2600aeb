// Whole sequences: run() and smooth().
#include "estimators/run/runner.hpp"
#include "estimators/smoother.hpp"
#include "filter_core.hpp"
#include "pacing.hpp"

namespace kalbound::python {
namespace {

// A call over all of zs.
class Sequence {
 public:
  Sequence(FilterCore& core, py::handle zs, const py::dict& keywords)
      : guard_(core.occupancy),
        array_(read_array(zs, "zs", true)),
        steps_(array_.view.length()),
        measurements_(read_measurements(array_, -1, steps_)),
        use_(use()),
        call_(core.stored().settings, core.stored().cache, KeywordDict(keywords).get(), use_),
        releases_gil_(!call_.calls_python() && !keeps_python(core.filter)) {
    if (releases_gil_) guard_.exclude_readers();
  }

  Index steps() const { return steps_; }
  const Measurements& measurements() const { return measurements_; }
  VaryingModel& model() { return call_.model(); }
  bool releases_gil() const { return releases_gil_; }

 private:
  Use use() const {
    Axes axes;
    axes.steps = steps_;
    return Use::of(Verb::kStep, measurements_.data != nullptr ? measurements_.size : -1, axes);
  }

  Occupancy::Guard guard_;
  Array array_;
  Index steps_;
  Measurements measurements_;
  Use use_;
  Call call_;
  bool releases_gil_;
};

void run(FilterCore& core, py::handle zs, const py::dict& keywords, const py::dict& arrays,
         py::handle progress) {
  Sequence sequence(core, zs, keywords);
  const Outputs outputs = read_outputs(arrays, sequence.steps(), core.filter.options().space);
  Runner runner(core.filter,
                {sequence.model(), sequence.measurements(), sequence.steps(), outputs});
  run_paced(sequence.steps(), sequence.releases_gil(), progress, kSlice,
            [&](Index& step, Index end) { runner.advance(step, end); });
}

// `arrays` has every output. `progress` is told only of a step that fails.
void smooth(FilterCore& core, py::handle zs, const py::dict& keywords, const py::dict& arrays,
            bool has_constraints, const py::object& progress) {
  Sequence sequence(core, zs, keywords);
  std::optional<Pacer> pacer;
  Smoother smoother(core.filter,
                    {sequence.model(), sequence.measurements(), sequence.steps(), has_constraints,
                     read_outputs(arrays, sequence.steps(), core.filter.options().space),
                     [&pacer] { pacer->poll([] {}); }});
  try {
    pacer.emplace(sequence.releases_gil());
    smoother.run();
    pacer.reset();
  } catch (...) {
    pacer.reset();
    call_python(progress, smoother.step());
    throw;
  }
}

}  // namespace

Outputs read_outputs(const py::dict& arrays, Index count, const Space& space) {
  const Index n = space.dimension();
  const auto get = [&](const char* name) {
    return arrays.contains(name) ? arrays[name] : py::object(py::none());
  };
  return {output_data<double>(get("x"), count * space.size()),
          output_data<double>(get("P"), count * n * n),
          output_data<double>(get("nis"), count),
          output_data<double>(get("log_likelihood"), count),
          output_data<Status>(get("status"), count),
          output_data<std::int32_t>(get("active"), count)};
}

Measurements read_measurements(const Array& array, Index tracks, Index steps) {
  const View& view = array.view;
  const int leading = static_cast<int>(tracks >= 0) + static_cast<int>(steps >= 0);
  const bool fits = view.ndim >= leading && (tracks < 0 || view.shape[0] == tracks) &&
                    (steps < 0 || view.shape[leading - 1] == steps) &&
                    view.without_leading(leading).unnested().is_vector();
  if (!fits) {
    const std::string front = tracks >= 0 ? std::to_string(tracks) + ", " : "";
    throw_shape(tracks >= 0 ? "Z" : "zs", "(" + front + (steps >= 0 ? "T, m)" : "m)"), view);
  }
  const View one = view.without_leading(leading).unnested();
  return {view.size() > 0 ? view.data : nullptr, tracks >= 0 ? view.strides[0] : 0,
          steps >= 0 ? view.strides[leading - 1] : 0, one.strides[0],
          checked_size(one.length(), "a measurement")};
}

void bind_runs(py::class_<FilterCore>& type) { type.def("_run", &run).def("_smooth", &smooth); }

}  // namespace kalbound::python
