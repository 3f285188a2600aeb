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
  TrackId next_id() const { return bank_.next_id(); }

  // Returns the first of the new ids.
  TrackId add(py::handle x, py::handle P);
  // None keeps the present x or P.
  void restart(py::handle x, py::handle P);
  void remove(const Ids& ids) {
    const Occupancy::Guard guard(occupancy_);
    bank_.remove(ids.data(), ids.size());
  }
  Index advance(int verb, py::handle Z, const py::dict& keywords, const py::dict& arrays,
                py::handle ids, Index steps, int threads, py::handle part, py::handle progress);
  Doubles distances(py::handle Z, const py::dict& keywords);
  py::tuple estimates(bool is_carried, bool with_covariance) const;
  void restore(TrackId next_id, const Ids& ids, const py::tuple& carried, const py::tuple& shown,
               const Statuses& status);

 private:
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
  if (!P.is_none()) estimates.P = as_series(read_argument(P, "P", held), 2, of_tracks(count), "P");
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

void BankCore::restart(py::handle x, py::handle P) {
  const Occupancy::Guard guard(occupancy_);
  Held held;
  const Bank::Saved given = read_estimates(x, P, bank_.tracks().size(), held);
  stored_.for_start([&](const Model& model) { bank_.restart(model, given.x, given.P); });
}

// `steps` is -1 for a single step without a time axis. `part` is None, or (the number of the first
// track, the number of tracks, the keywords cut to this part, whether to be quiet) of the bank that
// this is a part of.
Index BankCore::advance(int verb, py::handle Z, const py::dict& keywords, const py::dict& arrays,
                        py::handle ids, Index steps, int threads, py::handle part,
                        py::handle progress) {
  Occupancy::Guard guard(occupancy_);
  Job job;
  job.verb = static_cast<Verb>(verb);
  job.steps = std::max<Index>(steps, steps < 0 ? 1 : 0);
  Axes axes = of_tracks(bank_.tracks().size());
  axes.steps = steps;
  std::vector<Index> rows;
  if (!ids.is_none()) {
    const auto chosen = ids.cast<Ids>();
    rows = bank_.rows_of(chosen.data(), chosen.size());
    axes.tracks = chosen.size();
    job.rows = rows.data();
  }
  const Index count = axes.own_tracks = axes.tracks;
  Array array;
  if (!Z.is_none())
    job.measurements = read_measurements(array = read_array(Z, "Z", true), count, steps);
  job.outputs = read_outputs(arrays, count * job.steps, bank_.options().space);
  if (!part.is_none()) {
    axes.first_track = part[py::int_(0)].cast<Index>();
    axes.tracks = part[py::int_(1)].cast<Index>();
    axes.cut = part[py::int_(2)].ptr();
    axes.is_quiet = part[py::int_(3)].cast<bool>();
    if (axes.first_track < 0 || axes.first_track + count > axes.tracks)
      throw std::invalid_argument("no such part");
  }
  const int size = job.measurements.data != nullptr ? job.measurements.size : -1;
  const Use use = Use::of(job.verb, size, axes);
  Call call(stored_.settings, stored_.cache, KeywordDict(keywords).get(), use);
  if (count == 0) return 0;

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

Doubles BankCore::distances(py::handle Z, const py::dict& keywords) {
  Occupancy::Guard guard(occupancy_);
  const Array array = read_array(Z, "Z");
  const Index count = array.view.ndim > 0 ? array.view.shape[0] : 1;
  const int m = read_measurements(array, count, -1).size;
  Doubles result({bank_.tracks().size(), count});
  if (result.size() == 0) return result;
  std::vector<double> values(array.view.size());
  if (!array.view.copy_to(values.data())) throw_not_finite("Z");
  const Use use = {"distance", false, true, m, of_tracks(bank_.tracks().size()), false};
  Call call(stored_.settings, stored_.cache, KeywordDict(keywords).get(), use);
  double* out = result.mutable_data();
  guard.exclude_readers();
  const ReleasedGil released;
  bank_.distances(call.model(), {values.data(), m, 0, 1, m}, count, out);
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
                       const py::tuple& shown, const Statuses& status) {
  const Occupancy::Guard guard(occupancy_);
  if (status.size() != ids.size()) throw std::invalid_argument("a stored status is missing");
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
  bank_.restore(next_id, ids.data(), status.data(), ids.size(), read(carried), read(shown));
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
