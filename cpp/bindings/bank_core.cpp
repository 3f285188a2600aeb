// The native part of FilterBank.
#include <algorithm>
#include <utility>
#include <vector>

#include "filter_core.hpp"
#include "pacing.hpp"

namespace kalbound::python {
namespace {

using Ids = py::array_t<TrackId, py::array::c_style>;
using Doubles = py::array_t<double, py::array::c_style>;

class BankCore {
 public:
  // The Python side keeps `model`, and so its settings, alive and unchanged.
  explicit BankCore(const FilterCore& model)
      : n_(model.filter.size()),
        frame_(model.checked_frame()),
        pattern_(model.filter.snapshot()),
        filter_(n_, model.filter.options()),
        bank_(n_, filter_.options()) {}

  Index size() const {
    occupancy_.check_readable();
    return bank_.tracks().size();
  }
  Ids ids() const { return copied({size()}, bank_.tracks().ids().data()); }
  py::array_t<Status, py::array::c_style> status() const {
    return copied({size()}, bank_.tracks().status.data());
  }

  TrackId next_id() const { return next_id_; }

  // Returns the first of the new ids.
  TrackId add(py::handle x, py::handle P);
  // None keeps the present x or P.
  void restart(py::handle x, py::handle P);
  void remove(const Ids& ids);
  Index advance(int verb, py::handle Z, const py::dict& keywords, const py::dict& arrays,
                py::handle ids, Index steps, int threads, py::handle part, py::handle progress);
  Doubles distances(py::handle Z, const py::dict& keywords);
  py::tuple estimates(bool is_carried, bool with_covariance) const;
  void restore(TrackId next_id, const Ids& ids, const py::tuple& carried, const py::tuple& shown,
               const py::array_t<Status>& status);

 private:
  std::vector<Index> slots_of(const Ids& ids) const;
  template <class Before, class After>
  void start_tracks(py::handle x, py::handle P, Index count, Before&& before, After&& after);

  int n_;
  Frame frame_;
  Snapshot pattern_;  // of the model filter: a new track's P, unless one is given
  Filter filter_;
  Bank bank_;
  Occupancy occupancy_;
  TrackId next_id_ = 0;
};

// Starts filter_ from each row of x and P, between before(row) and after(row). The first returns
// the estimate that the track shows, if it has one: given that again, the track stays as it is.
template <class Before, class After>
void BankCore::start_tracks(py::handle x, py::handle P, Index count, Before&& before,
                            After&& after) {
  Axes axes;
  axes.tracks = count;
  Series means;
  Series covariances;
  if (!x.is_none()) {
    Array array = read_array(x, "x");
    if (array.view.ndim != 2 || array.view.shape[0] != count || array.view.shape[1] != n_) {
      throw_shape("x", "(N, " + std::to_string(n_) + ")", array.view);
    }
    means.assign(std::move(array), 1, axes, "x");
  }
  if (!P.is_none()) covariances.assign(read_argument(P, "P"), 2, axes, "P");
  const FrameCall in_frame(frame_);
  frame_.begin_bare();
  const Model& model = frame_.at(0, 0);
  Vector mean;
  Covariance covariance;
  bool has_read = false;
  for (Index row = 0; row < count; ++row) {
    const Gaussian* shown = before(row);
    if (shown != nullptr && (!means || holds(means.at(row, 0), shown->x)) &&
        (!covariances || holds(covariances.at(row, 0), shown->P)))
      continue;
    if (means) read_vector(means.at(row, 0), "x", n_, mean);
    if (covariances && (!std::exchange(has_read, true) || covariances.varies()))
      read_covariance(covariances.at(row, 0), "P", n_, covariance);
    filter_.start(model, means ? &mean : nullptr, covariances ? &covariance : nullptr);
    after(row);
  }
}

TrackId BankCore::add(py::handle x, py::handle P) {
  const Occupancy::Call occupied(occupancy_);
  Tracks& tracks = bank_.tracks();
  const Index earlier = tracks.size();
  const Index count = read_array(x, "x").view.length();
  tracks.reserve(earlier + count);
  try {
    start_tracks(
        x, P, count,
        [&](Index /*row*/) -> const Gaussian* {
          Snapshot& snapshot = filter_.edit_snapshot();
          snapshot.carried.assign(pattern_.carried);
          snapshot.shows_carried = true;
          snapshot.solution.clear();
          return nullptr;
        },
        [&](Index row) { tracks.append(next_id_ + row, filter_.snapshot()); });
  } catch (...) {
    while (tracks.size() > earlier) tracks.remove(tracks.size() - 1);
    throw;
  }
  return std::exchange(next_id_, next_id_ + count);
}

void BankCore::restart(py::handle x, py::handle P) {
  const Occupancy::Call occupied(occupancy_);
  Tracks renewed = bank_.tracks();
  start_tracks(
      x, P, renewed.size(),
      [&](Index row) {
        renewed.load(row, filter_.edit_snapshot());
        return &filter_.snapshot().estimate();
      },
      [&](Index row) {
        if (!filter_.snapshot().shows_carried) renewed.allow_shown();
        renewed.store(row, filter_.snapshot());
      });
  bank_.tracks() = std::move(renewed);
}

std::vector<Index> BankCore::slots_of(const Ids& ids) const {
  std::vector<Index> slots(ids.size());
  for (Index i = 0; i < ids.size(); ++i) {
    slots[i] = bank_.tracks().find(ids.data()[i]);
    if (slots[i] < 0)
      throw std::invalid_argument("ids holds " + std::to_string(ids.data()[i]) +
                                  ", which is no track of this bank");
  }
  std::vector<Index> sorted = slots;
  std::sort(sorted.begin(), sorted.end());
  const auto repeated = std::adjacent_find(sorted.begin(), sorted.end());
  if (repeated != sorted.end()) {
    throw std::invalid_argument("ids holds " + std::to_string(bank_.tracks().ids()[*repeated]) +
                                " twice");
  }
  return slots;
}

void BankCore::remove(const Ids& ids) {
  const Occupancy::Call occupied(occupancy_);
  slots_of(ids);
  for (Index i = 0; i < ids.size(); ++i) bank_.tracks().remove(bank_.tracks().find(ids.data()[i]));
}

// `steps` is -1 for a single step without a time axis. `part` is None, or (the number of the first
// track, the number of tracks, the keywords cut to this part, whether to be quiet) of the bank that
// this is a part of.
Index BankCore::advance(int verb, py::handle Z, const py::dict& keywords, const py::dict& arrays,
                        py::handle ids, Index steps, int threads, py::handle part,
                        py::handle progress) {
  Occupancy::Call occupied(occupancy_);
  Job job;
  job.verb = static_cast<Verb>(verb);
  job.steps = std::max<Index>(steps, steps < 0 ? 1 : 0);
  Axes axes;
  axes.steps = steps;
  axes.tracks = bank_.tracks().size();
  std::vector<Index> rows;
  if (!ids.is_none()) {
    const std::vector<Index> slots = slots_of(ids.cast<Ids>());
    rows.assign(axes.tracks, -1);
    axes.tracks = static_cast<Index>(slots.size());
    for (Index row = 0; row < axes.tracks; ++row) rows[slots[row]] = row;
    job.rows = rows.data();
  }
  const Index count = axes.own_tracks = axes.tracks;
  Array array;
  if (!Z.is_none())
    job.measurements = read_measurements(array = read_array(Z, "Z", true), count, steps);
  job.outputs = read_outputs(arrays, count * job.steps, n_);
  if (!part.is_none()) {
    axes.first_track = part[py::int_(0)].cast<Index>();
    axes.tracks = part[py::int_(1)].cast<Index>();
    axes.cut = part[py::int_(2)].ptr();
    axes.is_quiet = part[py::int_(3)].cast<bool>();
    if (axes.first_track < 0 || axes.first_track + count > axes.tracks)
      throw std::invalid_argument("no such part");
  }
  const KeywordDict given(keywords);
  const FrameCall in_frame(frame_);
  frame_.begin(given.get(),
               frame_.use_for(job.verb,
                              job.measurements.data != nullptr ? job.measurements.size : -1, axes));
  if (count == 0) return 0;

  // What all tracks share is the caller's fault if it is wrong, and must stop the call before any
  // track has moved.
  const auto check = [&](Index step) {
    if (!frame_.varies_by_track()) check_shared(frame_.at(0, step), job, n_);
  };
  std::vector<Frame> copies(bank_.useful_threads(threads, job.steps) - 1, frame_);
  std::vector<ModelSource*> sources{&frame_};
  for (Frame& copy : copies) sources.push_back(&copy);
  occupied.exclude_readers();
  Index failures = 0;
  run_paced(job.steps, true, progress, std::chrono::milliseconds{100}, [&](Index& done, Index end) {
    job.first = job.last = done;
    try {
      for (; job.last < end; ++job.last) check(job.last);
    } catch (...) {
      if (job.last == job.first) throw;  // otherwise the good steps go first
    }
    failures += bank_.advance(job, sources);
    done = job.last;
  });
  return failures;
}

Doubles BankCore::distances(py::handle Z, const py::dict& keywords) {
  Occupancy::Call occupied(occupancy_);
  const Array array = read_array(Z, "Z");
  const Index count = array.view.ndim > 0 ? array.view.shape[0] : 1;
  const Measurements detections = read_measurements(array, count, -1);
  Doubles result({bank_.tracks().size(), count});
  if (result.size() == 0) return result;
  std::vector<double> values(array.view.size());
  if (!array.view.copy_to(values.data()))
    throw std::invalid_argument("Z must be finite, but it holds NaN or infinity");
  Axes axes;
  axes.tracks = bank_.tracks().size();
  const KeywordDict given(keywords);
  const FrameCall in_frame(frame_);
  frame_.begin(given.get(), {"distance", false, true, detections.size, axes, false});
  double* out = result.mutable_data();
  occupied.exclude_readers();
  const ReleasedGil released;
  bank_.distances(frame_, {values.data(), detections.size, 0, 1, detections.size}, count, out);
  return result;
}

// (x, P, root) of every track. There are no roots if no track has one, and zeros for one that has
// none.
py::tuple BankCore::estimates(bool is_carried, bool with_covariance) const {
  const Index count = size();
  const Index n = n_;
  const bool with_root = with_covariance && bank_.tracks().carried.has_roots();
  Doubles x({count, n});
  Doubles P({with_covariance ? count : 0, n, n});
  Doubles root({with_root ? count : 0, n, n});
  std::fill_n(root.mutable_data(), root.size(), 0.0);
  Snapshot snapshot = pattern_;
  for (Index slot = 0; slot < count; ++slot) {
    bank_.tracks().load(slot, snapshot);
    const Gaussian& estimate = is_carried ? snapshot.carried : snapshot.estimate();
    std::copy_n(estimate.x.data(), n, x.mutable_data(slot));
    for (int i = 0; i < n_; ++i) {
      if (with_covariance) std::copy_n(estimate.P.row(i), n, P.mutable_data(slot, i));
      if (with_root && estimate.is_square_root())
        std::copy_n(estimate.root.row(i), n, root.mutable_data(slot, i));
    }
  }
  return py::make_tuple(x, P, root);
}

void BankCore::restore(TrackId next_id, const Ids& ids, const py::tuple& carried,
                       const py::tuple& shown, const py::array_t<Status>& status) {
  const Occupancy::Call occupied(occupancy_);
  Axes axes;
  axes.tracks = ids.size();
  Snapshot snapshot = pattern_;
  const bool keeps_root = filter_.options().square_root;
  const bool has_root = keeps_root || py::len(carried[2]) > 0;
  std::array<Series, 6> parts;
  for (std::size_t i = 0; i < parts.size(); ++i) {
    if (i % 3 == 2 && !has_root) continue;
    parts[i].assign(read_array((i < 3 ? carried : shown)[i % 3], "a stored estimate"),
                    i % 3 == 0 ? 1 : 2, axes, "a stored estimate");
  }
  next_id_ = next_id;
  bank_.tracks().reserve(ids.size());
  for (Index row = 0; row < ids.size(); ++row) {
    const auto read = [&](std::size_t first, Gaussian& estimate) {
      read_vector(parts[first].at(row, 0), "x", n_, estimate.x);
      read_matrix(parts[first + 1].at(row, 0), "P", n_, n_, estimate.P);
      if (has_root) read_matrix(parts[first + 2].at(row, 0), "root", n_, n_, estimate.root);
      if (!keeps_root && (!has_root || estimate.root.view().isZero(0))) estimate.drop_root();
    };
    read(0, snapshot.carried);
    read(3, snapshot.shown);
    snapshot.shows_carried = snapshot.carried.x.view() == snapshot.shown.x.view() &&
                             snapshot.carried.P.view() == snapshot.shown.P.view();
    snapshot.status = status.at(row);
    if (ids.at(row) >= next_id || bank_.tracks().find(ids.at(row)) >= 0)
      throw std::invalid_argument("a stored id is not unique");
    bank_.tracks().append(ids.at(row), snapshot);
  }
}

}  // namespace

void bind_bank(py::module_& module) {
  py::class_<BankCore>(module, "BankCore", py::module_local())
      .def(py::init<const FilterCore&>(), py::arg("model"))
      .def("size", &BankCore::size)
      .def("next_id", &BankCore::next_id)
      .def("restart", &BankCore::restart)
      .def("ids", &BankCore::ids)
      .def("status", &BankCore::status)
      .def("add", &BankCore::add)
      .def("remove", &BankCore::remove)
      .def("advance", &BankCore::advance)
      .def("distances", &BankCore::distances)
      .def("estimates", &BankCore::estimates)
      .def("restore", &BankCore::restore);
}

}  // namespace kalbound::python
