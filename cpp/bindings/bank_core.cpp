// The native part of FilterBank.
#include <algorithm>
#include <array>
#include <vector>

#include "filter_core.hpp"
#include "pacing.hpp"

namespace kalbound::python {
namespace {

using Ids = py::array_t<TrackId, py::array::c_style>;
using Statuses = py::array_t<Status, py::array::c_style>;
using Doubles = py::array_t<double, py::array::c_style>;

Axes of_tracks(Index count) {
  Axes axes;
  axes.tracks = count;
  return axes;
}

class BankCore {
 public:
  // The Python side keeps `model`, and so its settings, alive and unchanged.
  explicit BankCore(const FilterCore& model)
      : n_(model.filter.size()), stored_(model.stored().settings), bank_(model.filter) {}

  Index size() const {
    occupancy_.check_readable();
    return bank_.tracks().size();
  }
  Ids ids() const { return copied({size()}, bank_.tracks().ids().data()); }
  Statuses status() const { return copied({size()}, bank_.tracks().status.data()); }
  Doubles nis() const { return copied({size()}, bank_.tracks().nis.data()); }
  TrackId next_id() const { return bank_.next_id(); }

  // Returns the first of the new ids.
  TrackId add(py::handle x, py::handle P);
  // Here and below, `ids` is None for all tracks. None keeps the present x or P.
  void restart(py::handle ids, py::handle x, py::handle P);
  void remove(const Ids& ids) {
    const Occupancy::Guard guard(occupancy_);
    bank_.remove(ids.data(), ids.size());
  }
  // Returns the states and the number of failures. Zero threads are one for each processor.
  py::tuple advance(int verb, py::handle Z, py::handle ids, const py::dict& keywords, int threads);
  Index run(py::handle Z, const py::dict& keywords, const py::dict& arrays, Index steps,
            int threads, py::handle part, py::handle progress);
  Doubles distances(py::handle Z, py::handle ids, const py::dict& keywords);
  py::tuple estimates(bool is_carried, bool with_covariance) const;
  void restore(TrackId next_id, const Ids& ids, const py::tuple& carried, const py::tuple& shown,
               const Statuses& status, const Doubles& nis);

 private:
  std::vector<Index> slots_of(py::handle ids) const {
    if (ids.is_none()) return bank_.all_slots();
    const auto chosen = ids.cast<Ids>();
    return bank_.slots_of(chosen.data(), chosen.size());
  }
  Index work(Occupancy::Guard& guard, Job& job, const Axes& axes, const py::dict& keywords,
             int threads, py::handle progress);
  Bank::Saved read_estimates(py::handle x, py::handle P, Index count, Held& held) const;

  int n_;
  StoredModel stored_;
  Bank bank_;
  Occupancy occupancy_;
};

Bank::Saved BankCore::read_estimates(py::handle x, py::handle P, Index count, Held& held) const {
  Bank::Saved estimates;
  if (!x.is_none()) {
    const Argument means = read_argument(x, "x", held);
    if (means.view.ndim != 2 || means.view.shape[0] != count || means.view.shape[1] != n_)
      throw_shape("x", "(N, " + std::to_string(n_) + ")", means.view);
    estimates.x = as_series(means, 1, of_tracks(count), "x");
  }
  if (P.is_none()) return estimates;
  const Argument given = read_argument(P, "P", held);
  const View& view = given.view;
  const Index rows = bank_.options().space.dimension();
  const bool is_diagonals = !given.marks && view.ndim == 2 && view.shape[0] == count &&
                            view.shape[1] == rows &&
                            (count != rows || is_diagonal_per_track(view, of_tracks(count), "P"));
  estimates.P = as_series(given, is_diagonals ? 1 : 2, of_tracks(count), "P");
  return estimates;
}

TrackId BankCore::add(py::handle x, py::handle P) {
  const Occupancy::Guard guard(occupancy_);
  Held held;
  const Index count = read_array(x, "x").view.length();
  const Bank::Saved given = read_estimates(x, P, count, held);
  return stored_.for_start(
      [&](const Model& model) { return bank_.add(model, given.x, given.P, count); });
}

void BankCore::restart(py::handle ids, py::handle x, py::handle P) {
  const Occupancy::Guard guard(occupancy_);
  Held held;
  const std::vector<Index> slots = slots_of(ids);
  const Bank::Saved given = read_estimates(x, P, static_cast<Index>(slots.size()), held);
  stored_.for_start([&](const Model& model) { bank_.restart(model, slots, given.x, given.P); });
}

py::tuple BankCore::advance(int verb, py::handle Z, py::handle ids, const py::dict& keywords,
                            int threads) {
  Occupancy::Guard guard(occupancy_);
  Job job;
  job.verb = static_cast<Verb>(verb);
  Axes axes = of_tracks(bank_.tracks().size());
  std::vector<Index> rows;
  if (!ids.is_none()) {
    const auto chosen = ids.cast<Ids>();
    rows = bank_.rows_of(chosen.data(), chosen.size());
    axes.tracks = chosen.size();
    job.rows = rows.data();
  }
  axes.own_tracks = axes.tracks;
  Array array;
  if (!Z.is_none())
    job.measurements = read_measurements(array = read_array(Z, "Z", true), axes.tracks, -1);
  const std::array<Py_intptr_t, 2> shape{axes.tracks, n_};
  const py::object x = new_array(2, shape.data(), job.outputs.x);
  return py::make_tuple(x, work(guard, job, axes, keywords, threads, py::none()));
}

// `part` is None, or (the number of the first track, the number of tracks, the keywords cut to this
// part, whether to be quiet) of the bank that this is a part of.
Index BankCore::run(py::handle Z, const py::dict& keywords, const py::dict& arrays, Index steps,
                    int threads, py::handle part, py::handle progress) {
  Occupancy::Guard guard(occupancy_);
  const Index count = bank_.tracks().size();
  const Array array = read_array(Z, "Z", true);
  Job job;
  job.steps = steps;
  job.measurements = read_measurements(array, count, steps);
  job.outputs = read_outputs(arrays, count * steps, bank_.options().space);
  Axes axes = of_tracks(count);
  axes.own_tracks = count;
  axes.steps = steps;
  if (!part.is_none()) {
    axes.first_track = part[py::int_(0)].cast<Index>();
    axes.tracks = part[py::int_(1)].cast<Index>();
    axes.cut = part[py::int_(2)].ptr();
    axes.is_quiet = part[py::int_(3)].cast<bool>();
    if (axes.first_track < 0 || axes.first_track + count > axes.tracks)
      throw std::invalid_argument("no such part");
  }
  return work(guard, job, axes, keywords, threads, progress);
}

Index BankCore::work(Occupancy::Guard& guard, Job& job, const Axes& axes, const py::dict& keywords,
                     int threads, py::handle progress) {
  const int size = job.measurements.data != nullptr ? job.measurements.size : -1;
  const Use use = Use::of(job.verb, size, axes);
  Call call(stored_.settings, stored_.cache, KeywordDict(keywords).get(), use);
  if (axes.own_tracks == 0) return 0;

  if (threads == 0)
    threads =
        bank_.useful_threads(2, job.steps) > 1 ? call_python(hook("processors")).cast<int>() : 1;
  std::vector<VaryingModel> copies(bank_.useful_threads(threads, job.steps) - 1, call.model());
  std::vector<ModelSource*> sources{&call.model()};
  for (VaryingModel& copy : copies) sources.push_back(&copy);
  guard.exclude_readers();
  Index failures = 0;
  run_paced(job.steps, true, progress, std::chrono::milliseconds{100}, [&](Index& done, Index end) {
    job.first = done;
    job.last = end;
    bank_.stop_before_fault(job, call.model());
    failures += bank_.advance(job, sources);
    done = job.last;
  });
  return failures;
}

Doubles BankCore::distances(py::handle Z, py::handle ids, const py::dict& keywords) {
  Occupancy::Guard guard(occupancy_);
  const std::vector<Index> slots = slots_of(ids);
  const Array array = read_array(Z, "Z", true);
  Axes axes = of_tracks(static_cast<Index>(slots.size()));
  axes.detections = array.view.length();
  const Measurements detections = read_measurements(array, axes.detections, -1);
  Doubles result({axes.tracks, axes.detections});
  if (result.size() == 0) return result;
  if (detections.data == nullptr) throw_shape("Z", "(D, m)", array.view);
  const Use use = {"distance", false, true, detections.size, axes, false};
  Call call(stored_.settings, stored_.cache, KeywordDict(keywords).get(), use);
  double* out = result.mutable_data();
  guard.exclude_readers();
  const ReleasedGil released;
  bank_.distances(call.model(), slots, detections, axes.detections, out);
  return result;
}

// (x, P, root) of every track. There are no roots if no track has one.
py::tuple BankCore::estimates(bool is_carried, bool with_covariance) const {
  const Index count = size();
  const Index n = bank_.options().space.dimension();
  const bool with_root = with_covariance && bank_.tracks().carried.has_roots();
  Doubles x({count, Index{n_}});
  Doubles P({with_covariance ? count : 0, n, n});
  Doubles root({with_root ? count : 0, n, n});
  bank_.save(is_carried, x.mutable_data(), with_covariance ? P.mutable_data() : nullptr,
             with_root ? root.mutable_data() : nullptr);
  return py::make_tuple(x, P, root);
}

void BankCore::restore(TrackId next_id, const Ids& ids, const py::tuple& carried,
                       const py::tuple& shown, const Statuses& status, const Doubles& nis) {
  const Occupancy::Guard guard(occupancy_);
  if (status.size() != ids.size() || nis.size() != ids.size())
    throw std::invalid_argument("a stored status is missing");
  Held held;
  const bool has_root = bank_.options().square_root || py::len(carried[2]) > 0;
  const auto read = [&](const py::tuple& arrays) {
    const auto part = [&](int position, int own_axes) {
      const char* name = "a stored estimate";
      return as_series(read_argument(arrays[position], name, held), own_axes, of_tracks(ids.size()),
                       name);
    };
    return Bank::Saved{part(0, 1), part(1, 2), has_root ? part(2, 2) : Series()};
  };
  bank_.restore(next_id, ids.data(), status.data(), nis.data(), ids.size(), read(carried),
                read(shown));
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
      .def("nis", &BankCore::nis)
      .def("run", &BankCore::run)
      .def("add", &BankCore::add)
      .def("remove", &BankCore::remove)
      .def("advance", &BankCore::advance)
      .def("distances", &BankCore::distances)
      .def("estimates", &BankCore::estimates)
      .def("restore", &BankCore::restore);
}

}  // namespace kalbound::python
