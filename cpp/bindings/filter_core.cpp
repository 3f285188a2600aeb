// A filter's settings and state.
#include "filter_core.hpp"

#include <optional>
#include <tuple>
#include <utility>

#include "collector.hpp"
#include "filter/reset.hpp"

namespace kalbound::python {
namespace {

Options read_options(const py::dict& given, int n) {
  Options options;
  for (const py::handle part : given["space"]) {
    const auto [index, size, scalar_first] = part.cast<std::tuple<int, int, bool>>();
    if (size == 1) options.space.add_angle(index);
    if (size == 4) options.space.add_quaternion(index, scalar_first);
  }
  options.space.fit(checked_size(n, "x"));
  n = options.space.dimension();
  options.method = read_method(given["method"], n, "weight");
  options.prediction_method = read_method(given["prediction_method"], n, "prediction_weight");
  options.prediction = static_cast<Options::Prediction>(given["prediction"].cast<int>());
  options.look_ahead = given["look_ahead"].cast<int>();
  options.linearization = static_cast<Options::Linearization>(given["linearization"].cast<int>());
  options.sigma_points = {given["alpha"].cast<double>(), given["beta"].cast<double>(),
                          given["kappa"].cast<double>(), given["feasible_points"].cast<bool>()};
  options.iterations = given["iterations"].cast<int>();
  options.gate = given["gate"].cast<double>();
  options.square_root = given["square_root"].cast<bool>();
  return options;
}

// None keeps the present x or P, and with neither the estimate is only made feasible.
void restart(Filter& filter, StoredModel& stored, py::handle x, py::handle P) {
  Vector mean;
  Covariance covariance;
  if (!x.is_none()) read_vector(read_array(x, "x").view, "x", filter.size(), mean);
  if (!P.is_none())
    read_state_covariance(read_array(P, "P").view, "P", filter.size(), filter.P().rows(),
                          covariance);
  stored.for_start([&](const Model& model) {
    filter.start(model, x.is_none() ? nullptr : &mean, P.is_none() ? nullptr : &covariance);
  });
}

// `options` is None to keep the present ones.
void configure(FilterCore& core, const py::dict& settings, py::handle options, bool restarts,
               py::handle x, py::handle P) {
  const Occupancy::Guard guard(core.occupancy);
  const int n = core.filter.size();
  std::optional<Filter> renewed;
  if (!options.is_none()) {
    renewed.emplace(n, read_options(py::reinterpret_borrow<py::dict>(options), n));
    renewed->continue_from(core.filter);
  }
  Filter& filter = renewed ? *renewed : core.filter;
  auto stored =
      std::make_unique<StoredModel>(Settings(n, settings, filter.options(), core.is_nonlinear));
  if (restarts) restart(filter, *stored, x, P);
  core.model = std::move(stored);
  if (renewed) core.filter = std::move(*renewed);
}

// The active rows steer the next projection, and so its rounding.
py::tuple save(const FilterCore& core) {
  core.occupancy.check_readable();
  const Snapshot& snapshot = core.filter.snapshot();
  py::list hints;
  for (const ActiveRow& row : snapshot.solution.active) hints.append(row.id);
  return py::make_tuple(
      save_estimate(snapshot.carried),
      snapshot.shows_carried ? py::object(py::none()) : save_estimate(snapshot.shown), hints);
}

void restore(FilterCore& core, const py::tuple& saved) {
  const Occupancy::Guard guard(core.occupancy);
  Snapshot snapshot = core.filter.snapshot();
  restore_estimate(saved[0], core.filter.options().space, snapshot.carried);
  snapshot.shows_carried = saved[1].is_none();
  if (!snapshot.shows_carried)
    restore_estimate(saved[1], core.filter.options().space, snapshot.shown);
  snapshot.solution.clear();
  for (const py::handle id : saved[2]) {
    if (id.cast<int>() < 0) throw std::invalid_argument("a stored active row is negative");
    snapshot.solution.active.push_back({id.cast<int>(), {}, 0, false});
  }
  snapshot.is_restored = true;
  core.filter.edit_snapshot() = std::move(snapshot);
}

}  // namespace

py::tuple save_estimate(const Gaussian& estimate) {
  return py::make_tuple(to_array(estimate.state()), to_array(estimate.P),
                        estimate.is_square_root() ? to_array(estimate.root) : py::none());
}

void restore_estimate(const py::tuple& saved, const Space& space, Gaussian& estimate) {
  const int n = estimate.size();
  Vector state;
  read_vector(read_array(saved[0], "x").view, "x", space.size(), state);
  place(space, state.data(), estimate);
  read_matrix(read_array(saved[1], "P").view, "P", n, n, estimate.P);
  if (estimate.is_square_root() || !saved[2].is_none())
    read_matrix(read_array(saved[2], "root").view, "root", n, n, estimate.root);
}

void Occupancy::throw_busy() {
  throw std::runtime_error(
      "this filter is in the middle of a call: it cannot be used from two threads at once, nor "
      "from its own callbacks. Give each its own copy");
}

FilterCore::FilterCore(int n, const py::dict& options)
    : filter(checked_size(n, "x"), read_options(options, n)),
      is_nonlinear(options["is_nonlinear"].cast<bool>()) {}

void assign_x(FilterCore& core, py::handle x) {
  const Array array = read_array(x, "x");
  const Occupancy::Guard guard(core.occupancy);
  read_vector(array.view, "x", core.filter.size(), core.assigned_x);
  if (holds(View::of(core.assigned_x), core.filter.x())) return;
  core.stored().for_start(
      [&](const Model& model) { core.filter.start(model, &core.assigned_x, nullptr); });
}

void assign_P(FilterCore& core, py::handle P) {
  const Array array = read_array(P, "P");
  const Occupancy::Guard guard(core.occupancy);
  if (holds(array.view, core.filter.P())) return;
  read_state_covariance(array.view, "P", core.filter.size(), core.filter.P().rows(),
                        core.assigned_P);
  core.stored().for_start(
      [&](const Model& model) { core.filter.start(model, nullptr, &core.assigned_P); });
}

// From (kind, weight, feedback, relinearize, max_iterations), and for a moving horizon its steps
// and iterations. The weight is None for P^-1.
Method read_method(py::handle method, int n, const char* name) {
  const auto fields = py::reinterpret_borrow<py::tuple>(method);
  Method result;
  result.kind = static_cast<Method::Kind>(fields[0].cast<int>());
  if (py::isinstance<py::str>(fields[1])) {
    result.inverse_weight.set_identity(checked_size(n, "x"));
  } else if (!fields[1].is_none()) {
    Matrix W;
    read_matrix(read_array(fields[1], name).view, name, n, n, W);
    result.set_weight(W, name);
  }
  result.feedback = fields[2].cast<bool>();
  result.relinearize = fields[3].cast<bool>();
  result.max_iterations = fields[4].cast<int>();
  if (result.kind != Method::Kind::kMovingHorizon) return result;
  result.steps = fields[5].cast<int>();
  result.iterations = fields[6].cast<int>();
  return result;
}

py::dict describe(const Solution& solution) {
  py::list active;
  for (const ActiveRow& row : solution.active) {
    active.append(
        py::make_tuple(row.label.constraint, row.label.row, row.label.ahead, row.multiplier));
  }
  py::dict fields;
  fields["active"] = active;
  fields["iterations"] = solution.iterations;
  fields["status"] = solution.status;
  return fields;
}

void bind_filter(py::module_& module) {
  py::class_<FilterCore> type(module, "FilterCore", py::module_local(),
                              py::custom_type_setup(show_to_collector<FilterCore>));
  type.def(py::init<int, const py::dict&>(), py::arg("n"), py::arg("options"))
      .def("_configure", &configure)
      .def("_matrix", [](const FilterCore& core,
                         const std::string& name) { return core.stored().settings.matrix(name); })
      .def("_save", &save)
      .def("_restore", &restore);
  bind_runs(type);
  bind_window(type);
  bind_verbs(type);
}

}  // namespace kalbound::python
