// The native base of kalbound.Fusion: a Timeline, whose samples are calls from Python.
#pragma once

#include <array>
#include <memory>
#include <optional>
#include <vector>

#include "filter_core.hpp"
#include "kalbound/report.hpp"
#include "stamps.hpp"

namespace kalbound::python {

// One sensor's model. Like its Settings, it borrows from Python's description of it.
struct Channel {
  // Of a step, or of an update at the time of the sample before.
  struct Way {
    ModelCache cache;
    py::handle takes;  // a set of the inputs' names, or None for any
  };

  Channel(const FilterCore& pattern, const py::tuple& description);

  Settings settings;
  py::handle inputs;  // a dict of its own
  bool takes_time;
  bool needs_dt;  // for its update
  std::array<Way, 2> ways;
};

struct Sample {
  int channel = 0;  // the first has no sensor, and is that of inputs
  Vector z;
  bool measures = false;
  py::object keywords;  // a dict, or null: of the update, or else the new inputs
};

struct FusionCore {
  using Samples = Timeline<Sample, py::object>;  // the held inputs are a dict that never changes

  // `numbers` maps each sensor's name to its channel. `inputs` is a set of those that may be held,
  // or None for any.
  FusionCore(const FilterCore& pattern, const py::list& descriptions, const py::dict& numbers,
             py::handle inputs, double max_delay);

  // Throws once the collector has released it.
  Samples& samples() {
    if (!timeline) throw py::type_error("this filter has not been initialised");
    return *timeline;
  }
  // Starts the next sample. Then give it its measurement and keywords, and call add().
  Sample& begin(int channel);
  void keep_keyword(Sample& sample, py::handle name, py::handle value) const;
  // `outputs`, unless it is null, gets the estimate at the sample's own time.
  void add(Stamp time, const Outputs* outputs, Index row);
  const Filter& foresee(Stamp time);

  void show(const Visitor& visit) const;
  void release() { timeline.reset(); }

  std::vector<std::unique_ptr<Channel>> channels;
  py::handle sensors, holdable;
  std::vector<py::handle> sensor_names;  // of the channels after the first
  std::optional<Samples> timeline;
  StampReader stamps;
  bool has_clock = false;
  Stamp origin;  // of the seconds that a function gets as `time`
  Index skipped = 0;
  Occupancy occupancy;

  // The report is the filter's own only if the last sample was its last step.
  enum class Source { kStored, kFilter, kRecord };
  Source reported = Source::kStored;
  Record record, late_record;

  // For their memory.
  ArrayRecycler results;
  SpareRecords records;

 private:
  void take(Samples::Entry& entry, bool moves, Filter& filter);
};

void bind_fusion_verbs(py::handle type);

}  // namespace kalbound::python
