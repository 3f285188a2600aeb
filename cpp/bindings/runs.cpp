// Whole sequences: run() and the smoother's passes.
#include "estimators/corrector.hpp"
#include "estimators/smoother.hpp"
#include "filter_core.hpp"
#include "pacing.hpp"

namespace kalbound::python {
namespace {

// Short, because a stretch of gaps or of idle constraints says little about the steps after it.
constexpr std::chrono::milliseconds kSlice{1};

// A call over all of zs.
class Sequence {
 public:
  Sequence(FilterCore& core, py::handle zs, const py::dict& keywords)
      : guard_(core.occupancy),
        array_(read_array(zs, "zs", true)),
        steps_(array_.view.length()),
        measurements_(read_measurements(array_, -1, steps_)),
        use_(use()),
        call_(core.stored().settings, core.stored().cache, KeywordDict(keywords).get(), use_) {
    if (!call_.calls_python()) guard_.exclude_readers();
  }

  Index steps() const { return steps_; }
  // Calls body(step, model, z) for each step.
  template <class Body>
  void for_each(py::handle progress, Body&& body) {
    VaryingModel& model = call_.model();
    run_paced(steps_, !call_.calls_python(), progress, kSlice, [&](Index& step, Index end) {
      for (; step < end; ++step) body(step, model.at(step), measurements_.read(0, step, z_));
    });
  }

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
  Vector z_;
};

void run(FilterCore& core, py::handle zs, const py::dict& keywords, const py::dict& arrays,
         py::handle progress) {
  Sequence sequence(core, zs, keywords);
  const Outputs outputs = read_outputs(arrays, sequence.steps(), core.filter.options().space);
  sequence.for_each(progress, [&](Index step, const Model& model, const double* z) {
    core.filter.step(model, z);
    outputs.record(step, core.filter.snapshot());
  });
}

py::dict describe_rows(const Smoother& smoother, int n) {
  const auto count = static_cast<Index>(smoother.rows().size());
  py::array_t<Index> states(count);
  py::array_t<double> limits({count, Index{3}});
  for (Index i = 0; i < count; ++i) {
    const TrajectoryRow& row = smoother.rows()[i];
    states.mutable_at(i) = row.state;
    limits.mutable_at(i, 0) = row.limits.lower;
    limits.mutable_at(i, 1) = row.limits.upper;
    limits.mutable_at(i, 2) = row.variance;
  }
  py::dict rows;
  rows["states"] = states;
  rows["limits"] = limits;
  rows["coefficients"] = copied({count, Index{n}}, smoother.coefficients().data());
  return rows;
}

// `chain` is (mean, P, J, B, anchors or None), each for one state more than there are steps.
py::dict smooth(FilterCore& core, py::handle zs, const py::dict& keywords, const py::dict& arrays,
                const py::tuple& chain, py::handle about, py::handle progress) {
  Sequence sequence(core, zs, keywords);
  const Index steps = sequence.steps();
  const Space& space = core.filter.options().space;
  const int n = space.dimension();
  const Index entries = (steps + 1) * n;
  Smoother smoother(
      core.filter, steps,
      {output_data<double>(chain[0], entries), output_data<double>(chain[1], entries * n),
       output_data<double>(chain[2], entries * n), output_data<double>(chain[3], entries * n),
       output_data<double>(chain[4], (steps + 1) * space.size())},
      output_data<double>(about, entries), read_outputs(arrays, steps, space));
  sequence.for_each(progress, [&](Index step, const Model& model, const double* z) {
    smoother.forward(step, model, z);
  });
  run_paced(steps, true, py::none(), kSlice, [&](Index& done, Index end) {
    for (; done < end; ++done) smoother.backward(steps - 1 - done);
  });
  return describe_rows(smoother, n);
}

// Makes each state of a trajectory exactly feasible. In a space, x holds coordinates about the
// anchors, which become the states.
void settle(FilterCore& core, py::handle zs, const py::dict& keywords, py::handle x, py::handle P,
            py::handle anchors, py::handle progress) {
  Sequence sequence(core, zs, keywords);
  Chart chart(core.filter.options().space);
  const int n = chart.space().dimension();
  double* means = output_data<double>(x, sequence.steps() * n);
  double* covariances = output_data<double>(P, sequence.steps() * n * n);
  double* states = output_data<double>(anchors, sequence.steps() * core.filter.size());
  Corrector corrector;
  sequence.for_each(progress, [&](Index step, const Model& model, const double* /*z*/) {
    double* own = covariances + step * n * n;
    if (states == nullptr) return corrector.settle(model, n, means + step * n, own);
    corrector.settle(model, chart, means + step * n, own, states + step * core.filter.size());
  });
}

// Of each state about its anchor.
py::array_t<double> coordinates(const FilterCore& core, py::handle states, py::handle anchors) {
  const Space& space = core.filter.options().space;
  const auto count = static_cast<Index>(py::len(states));
  const double* state = output_data<double>(states, count * space.size());
  const double* anchor = output_data<double>(anchors, count * space.size());
  py::array_t<double> result({count, Index{space.dimension()}});
  Vector near(space.dimension());
  for (Index k = 0; k < count; ++k, state += space.size(), anchor += space.size()) {
    space.own_coordinates(anchor, near.data());
    space.to_coordinates(anchor, state, near.data(), result.mutable_data(k));
  }
  return result;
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

void bind_runs(py::class_<FilterCore>& type) {
  type.def("_run", &run)
      .def("_smooth", &smooth)
      .def("_settle", &settle)
      .def("_coordinates", &coordinates);
}

}  // namespace kalbound::python
