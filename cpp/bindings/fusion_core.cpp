// A Fusion's settings and state, and its run over whole streams.
#include "fusion_core.hpp"

#include <tuple>

#include "collector.hpp"
#include "pacing.hpp"

namespace kalbound::python {
namespace {

// From (channel, measurements or None, keywords with a value for each sample, fixed keywords).
class Stream {
 public:
  explicit Stream(const py::tuple& given)
      : channel_(given[0].cast<int>()), varying_(given[2]), fixed_(given[3]) {
    if (given[1].is_none()) return;
    array_ = read_array(given[1], "zs", true);
    measurements_ = read_measurements(array_, -1, array_.view.length());
  }

  void prepare(FusionCore& core, Index row) const {
    Sample& sample = core.begin(channel_);
    if (measurements_.data != nullptr) {
      sample.z.resize(measurements_.size);
      const double* z = measurements_.at(0, row);
      for (int i = 0; i < measurements_.size; ++i) sample.z[i] = z[i * measurements_.entry_stride];
      sample.measures = measurements_.size > 1 || !std::isnan(*z);
    }
    for (const auto& [name, values] : varying_)
      core.keep_keyword(sample, name, owned_or_throw(PySequence_GetItem(values.ptr(), row)));
    for (const auto& [name, value] : fixed_) core.keep_keyword(sample, name, value);
  }

 private:
  int channel_;
  py::dict varying_, fixed_;
  Array array_;
  Measurements measurements_;
};

using Indices = py::array_t<std::int64_t, py::array::c_style>;

// Sample k is row `rows[k]` of stream `sources[k]`. `times` are nanoseconds or seconds.
void run_streams(FusionCore& core, const py::list& given, const Indices& sources,
                 const Indices& rows, const py::array& times, const py::dict& arrays,
                 py::handle progress) {
  // A thread that waits for the GIL asks for it only after 5 ms without a release.
  constexpr std::chrono::milliseconds kTurn{16};
  const Occupancy::Guard guard(core.occupancy);
  std::vector<Stream> streams;
  for (const py::handle stream : given) streams.emplace_back(stream.cast<py::tuple>());
  const Index count = sources.size();
  const Outputs outputs = read_outputs(arrays, count, core.samples().filter().options().space);
  const bool has_dates = times.dtype().kind() == 'i';
  const auto* nanoseconds = has_dates ? output_data<std::int64_t>(times, count) : nullptr;
  const auto* seconds = has_dates ? nullptr : output_data<double>(times, count);
  run_paced(count, false, progress, kTurn, [&](Index& k, Index end) {
    for (; k < end; ++k) {
      streams[sources.data()[k]].prepare(core, rows.data()[k]);
      core.add(has_dates ? Stamp{nanoseconds[k], 0} : Stamp{0, seconds[k]}, &outputs, k);
    }
    const ReleasedGil turn;  // the samples are Python's objects, but other threads must get on
  });
}

void start_clock(FusionCore& core, py::handle clock, std::int64_t nanoseconds, double seconds) {
  const Occupancy::Guard guard(core.occupancy);
  core.has_clock = !clock.is_none();
  if (core.has_clock) core.stamps.configure(clock.cast<py::tuple>());
  core.origin = {nanoseconds, 0};
  core.samples().start_at({nanoseconds, seconds});
}

// Makes `target` the newest filter, or else the one from which the stored samples go on.
void export_filter(FusionCore& core, FilterCore& target, bool is_newest) {
  const Occupancy::Guard guard(core.occupancy);
  const FusionCore::Samples& all = core.samples();
  if (is_newest || !all[0].has_state) return target.filter.continue_from(all.filter());
  all[0].state.restore(target.filter);
}

py::list save_entries(FusionCore& core) {
  const Occupancy::Guard guard(core.occupancy);
  py::list saved;
  for (Index k = 0; k < core.samples().size(); ++k) {
    const auto& [time, dt, sample, held, state, has_state] = core.samples()[k];
    saved.append(py::make_tuple(time.nanoseconds, time.seconds, dt, sample.channel,
                                sample.measures ? to_array(sample.z) : py::none(),
                                sample.keywords ? sample.keywords : py::dict(), held));
  }
  return saved;
}

void restore_entries(FusionCore& core, const py::list& saved, const FilterCore& newest,
                     Index skipped) {
  const Occupancy::Guard guard(core.occupancy);
  if (saved.empty() || newest.filter.P().rows() != core.samples().filter().P().rows() ||
      newest.filter.size() != core.samples().filter().size())
    throw std::invalid_argument("its parts do not match");
  for (std::size_t k = 0; k < saved.size(); ++k) {
    FusionCore::Samples::Entry& entry = core.samples().restore_entry(k == 0);
    Sample& sample = entry.sample;
    py::object z;
    std::tie(entry.time.nanoseconds, entry.time.seconds, entry.dt, sample.channel, z,
             sample.keywords, entry.held) =
        saved[k]
            .cast<std::tuple<std::int64_t, double, double, int, py::object, py::dict, py::dict>>();
    if (sample.channel < 0 || sample.channel >= static_cast<int>(core.channels.size()))
      throw std::invalid_argument("a sample is of no sensor");
    sample.measures = read_measurement(z, sample.z) != nullptr;
  }
  core.samples().restore_newest(newest.filter);
  core.skipped = skipped;
}

py::object get_fusion_report(FusionCore& core) {
  if (core.reported == FusionCore::Source::kStored) return py::none();
  return make_report(core.records, [&](Record& record) {
    if (core.reported == FusionCore::Source::kRecord) record = core.record;
    if (core.reported == FusionCore::Source::kFilter) record.take(core.samples().filter());
  });
}

}  // namespace

// From the Channel of kalbound's sensors.py.
Channel::Channel(const FilterCore& pattern, const py::tuple& description)
    : settings(pattern.filter.size(), description[0], pattern.filter.options(),
               pattern.is_nonlinear),
      inputs(description[1].ptr()),
      takes_time(description[2].cast<bool>()),
      needs_dt(description[3].cast<bool>()),
      ways{{{ModelCache(settings), description[4].ptr()},
            {ModelCache(settings), description[5].ptr()}}} {}

FusionCore::FusionCore(const FilterCore& pattern, const py::list& descriptions,
                       const py::dict& numbers, py::handle inputs, double max_delay)
    : sensors(numbers), holdable(inputs) {
  pattern.occupancy.check_readable();
  timeline.emplace(pattern.filter, max_delay, py::dict());
  for (const auto& [name, number] : numbers) sensor_names.push_back(name);
  for (const py::handle description : descriptions)
    channels.push_back(std::make_unique<Channel>(pattern, description.cast<py::tuple>()));
}

void FusionCore::show(const Visitor& visit) const {
  if (!timeline) return;
  show_window(timeline->filter(), visit);
  show_window(timeline->second_filter(), visit);
  timeline->for_all([&](const Samples::Entry& entry) {
    visit(entry.sample.keywords);
    visit(entry.held);
    show_window(entry.state.window(), visit);
  });
}

void bind_fusion(py::module_& module) {
  py::class_<FusionCore> type(module, "FusionCore", py::module_local(),
                              py::custom_type_setup(show_to_collector<FusionCore>));
  type.def(py::init<const FilterCore&, const py::list&, const py::dict&, py::handle, double>())
      .def("_start_clock", &start_clock)
      .def("_learn_stamps",
           [](FusionCore& core, const py::tuple& clock) { core.stamps.configure(clock); })
      .def("_get_x",
           [](FusionCore& core) { return read_only(to_array(core.samples().filter().x())); })
      .def("_get_P",
           [](FusionCore& core) { return read_only(to_array(core.samples().filter().P())); })
      .def("_get_time",
           [](FusionCore& core) {
             const Stamp time = core.samples().newest().time;
             return std::pair{time.nanoseconds, time.seconds};
           })
      .def("_get_skipped", [](const FusionCore& core) { return core.skipped; })
      .def("_get_report", &get_fusion_report)
      .def("_run", &run_streams)
      .def("_export", &export_filter)
      .def("_save", &save_entries)
      .def("_restore", &restore_entries);
  bind_fusion_verbs(type);
  module.def("check_channel", [](const FilterCore& pattern, const py::tuple& description) {
    const Channel built(pattern, description);
  });
}

}  // namespace kalbound::python
