// A moving horizon's window: as plain Python values for pickles, and for the garbage collector.
#include "filter/trajectory/horizon.hpp"
#include "filter_core.hpp"
#include "model/traced_function.hpp"
#include "python_function.hpp"

namespace kalbound::python {
namespace {

template <class Items, class Convert>
py::list listed(const Items& items, Convert&& convert) {
  py::list list;
  for (const auto& item : items) list.append(convert(item));
  return list;
}

template <class Items>
py::list listed(const Items& items) {
  return listed(items, [](auto item) { return item; });
}

template <class Number>
std::vector<Number> numbers_in(py::handle list) {
  std::vector<Number> numbers;
  for (const py::handle item : list) numbers.push_back(item.cast<Number>());
  return numbers;
}

py::tuple as_tuple(py::handle value) { return py::reinterpret_borrow<py::object>(value); }

// Adds the item if it is new.
template <class Item>
Index place_in(std::vector<Item>& items, Item item) {
  const Index position = std::find(items.begin(), items.end(), item) - items.begin();
  if (position == static_cast<Index>(items.size())) items.push_back(item);
  return position;
}

class Writer {
 public:
  py::dict write(const Window& window) {
    py::list moments;
    for (Index k = 0; k < window.moments.size(); ++k) moments.append(write(window.moments[k]));
    py::dict saved;
    saved["moments"] = moments;
    saved["programs"] =
        listed(programs_, [](const Program* program) { return save_program(*program); });
    saved["maps"] = listed(maps_, [](const plane::Map* map) { return save_map(*map); });
    saved["arrival"] = py::make_tuple(save_estimate(window.arrival), to_array(window.arrival.x),
                                      to_array(window.root), to_array(window.mean));
    saved["about"] = to_array(window.about);
    saved["has_slid"] = window.has_slid;
    saved["reached"] = listed(window.reached);
    return saved;
  }

 private:
  py::dict write(const Moment& moment) {
    const Model& model = moment.model;
    py::dict saved;
    saved["motion"] =
        py::make_tuple(write(model.f, model.F), to_array(model.offset), to_array(model.Q.matrix()));
    saved["sensor"] = py::none();
    if (moment.measures) {
      saved["sensor"] = py::make_tuple(write(model.h, model.H), listed(model.angles),
                                       to_array(model.R.matrix()), listed(moment.z.view()));
    }
    saved["constraints"] = write(model.constraints);
    saved["flags"] = py::make_tuple(moment.moves, moment.awaits_update);
    saved["states"] = py::make_tuple(to_array(moment.state), to_array(moment.about));
    saved["hints"] =
        listed(moment.hints, [](Hint hint) { return py::make_tuple(hint.id, hint.multiplier); });
    return saved;
  }

  py::tuple write(const Constraints& constraints) {
    const Polyhedron& hard = constraints.hard;
    const int n = hard.dimension();
    py::list bounds;
    for (int j = 0; j < n; ++j) {
      bounds.append(py::make_tuple(hard.lower()[j], hard.label(j, -1).constraint, hard.upper()[j],
                                   hard.label(j, 1).constraint));
    }
    py::list rows;
    for (const Polyhedron* set : {&hard, &constraints.soft}) {
      for (int i = 0; i < set->rows().rows(); ++i) {
        const Interval limits = set->limits(n + i);
        const Label label = set->label(n + i, 0);
        rows.append(py::make_tuple(to_array(set->rows().row(i).values, n), limits.lower,
                                   limits.upper, label.constraint, label.row,
                                   set == &hard ? 0 : constraints.soft_variances[i]));
      }
    }
    const auto write_curved = [this](const NonlinearConstraint& own) {
      const auto pair = [](Interval limits) { return py::make_tuple(limits.lower, limits.upper); };
      return py::make_tuple(write(own.function, {}), listed(own.limits, pair),
                            listed(own.variances), own.index, own.first_row);
    };
    const auto write_map = [this](const MapConstraint& own) {
      return py::make_tuple(place_in(maps_, own.map.get()), own.position[0], own.position[1],
                            own.index);
    };
    return py::make_tuple(bounds, rows, listed(constraints.nonlinear, write_curved),
                          listed(constraints.maps, write_map));
  }

  py::tuple write(const FunctionHolder& function, const Rows& matrix) {
    if (!function) return py::make_tuple("matrix", "", to_array(matrix.matrix()));
    if (const auto* kept = dynamic_cast<const KeptFunction*>(function.get()))
      return py::make_tuple("python", kept->name(),
                            call_python(hook("with_durations"), kept->description()));
    const auto& traced = dynamic_cast<const TracedFunction&>(*function);
    const Program* program = traced.program().get();
    const py::object inputs = to_array(traced.parameters(), program->inputs() - program->states());
    return py::make_tuple("traced", traced.name(),
                          py::make_tuple(place_in(programs_, program), inputs));
  }

  std::vector<const Program*> programs_;
  std::vector<const plane::Map*> maps_;
};

class Reader {
 public:
  explicit Reader(const Options& options)
      : space_(options.space), n_(space_.size()), dimension_(space_.dimension()) {}

  Window read(const py::dict& saved) {
    Window window;
    for (const py::handle program : saved["programs"])
      programs_.push_back(restore_program(as_tuple(program)));
    for (const py::handle map : saved["maps"]) maps_.push_back(restore_map(as_tuple(map)));
    for (const py::handle moment : saved["moments"])
      read(moment.cast<py::dict>(), window.moments.push_back());
    const py::tuple arrival = saved["arrival"];
    window.arrival.reset(dimension_, false);
    restore_estimate(arrival[0], space_, window.arrival);
    read(arrival[1], dimension_, window.arrival.x);
    read(arrival[2], dimension_, window.root);
    read(arrival[3], dimension_, window.mean);
    read(saved["about"], n_, window.about);
    window.has_slid = saved["has_slid"].cast<bool>();
    window.reached = numbers_in<int>(saved["reached"]);
    return window;
  }

 private:
  static void read(py::handle saved, int size, Vector& vector) {
    read_vector(read_array(saved, "the window").view, "a vector of the window", size, vector);
  }
  static void read(py::handle saved, int size, Matrix& matrix) {
    read_matrix(read_array(saved, "the window").view, "a matrix of the window", size, size, matrix);
  }
  // To the last bit, which accept() might repair.
  static void read(py::handle saved, int size, Covariance& noise) {
    read(saved, size, noise.edit());
    noise.trust();
    if (noise.matrix().view().isDiagonal(0)) noise.accept_diagonal("a noise of the window");
  }

  void read(const py::dict& saved, Moment& moment) {
    Model& model = moment.model;
    const py::tuple motion = saved["motion"];
    read(motion[0], model.f, model.F);
    if (py::len(motion[1]) > 0) read(motion[1], n_, model.offset);
    read(motion[2], dimension_, model.Q);
    moment.measures = !saved["sensor"].is_none();
    if (moment.measures) {
      const py::tuple sensor = saved["sensor"];
      const std::vector<double> z = numbers_in<double>(sensor[3]);
      read(sensor[0], model.h, model.H);
      model.angles = numbers_in<int>(sensor[1]);
      moment.z = Eigen::Map<const Eigen::VectorXd>(z.data(),
                                                   checked_size(static_cast<Index>(z.size()), "z"));
      read(sensor[2], moment.z.size(), model.R);
    }
    read(saved["constraints"], model.constraints);
    std::tie(moment.moves, moment.awaits_update) = saved["flags"].cast<std::pair<bool, bool>>();
    read(as_tuple(saved["states"])[0], n_, moment.state);
    read(as_tuple(saved["states"])[1], n_, moment.about);
    for (const py::handle hint : saved["hints"]) {
      const auto [id, multiplier] = hint.cast<std::pair<int, double>>();
      moment.hints.push_back({id, multiplier});
    }
  }

  void read(const py::tuple& saved, Constraints& constraints) {
    constraints.reset(n_);
    int j = 0;
    for (const py::handle bound : saved[0]) {
      const auto [lower, below, upper, above] = bound.cast<std::tuple<double, int, double, int>>();
      constraints.hard.add_bound(j, {lower, kInfinity}, below);
      constraints.hard.add_bound(j++, {-kInfinity, upper}, above);
    }
    Vector c;
    for (const py::handle row : saved[1]) {
      const auto [values, lower, upper, constraint, index, variance] =
          row.cast<std::tuple<py::object, double, double, int, int, double>>();
      read(values, n_, c);
      constraints.append_row(c.data(), {lower, upper}, {constraint, index}, variance);
    }
    for (const py::handle item : saved[2]) {
      const py::tuple curved = as_tuple(item);
      NonlinearConstraint& own = constraints.nonlinear.emplace_back();
      Rows unused;
      read(curved[0], own.function, unused);
      if (!own.function) throw std::invalid_argument("a constraint of the window has no function");
      for (const py::handle limits : curved[1]) {
        const auto [lower, upper] = limits.cast<std::pair<double, double>>();
        own.limits.push_back({lower, upper});
      }
      own.variances = numbers_in<double>(curved[2]);
      own.index = curved[3].cast<int>();
      own.first_row = curved[4].cast<int>();
    }
    for (const py::handle item : saved[3]) {
      const auto [which, first, second, index] =
          item.cast<std::tuple<std::size_t, int, int, int>>();
      Constraint map;
      map.kind = Constraint::Kind::kMap;
      map.map = {maps_.at(which), {first, second}};
      constraints.load(map, index, {});
    }
  }

  void read(const py::tuple& saved, FunctionHolder& function, Rows& matrix) {
    const auto kind = saved[0].cast<std::string>();
    const auto name = saved[1].cast<std::string>();
    if (kind == "python") {
      function = FunctionHolder(
          std::make_unique<KeptFunction>(name, n_, call_python(hook("with_seconds"), saved[2])));
    } else if (kind == "traced") {
      const auto [position, inputs] = saved[2].cast<std::pair<std::size_t, py::object>>();
      function = TracedFunction::with_parameters(name, programs_.at(position),
                                                 read_array(inputs, "an input").view);
    } else {
      read_rows(read_array(saved[2], "the window").view, "a matrix of the window", -1, n_, matrix);
    }
  }

  const Space& space_;
  int n_, dimension_;
  std::vector<std::shared_ptr<const Program>> programs_;
  std::vector<std::shared_ptr<const plane::Map>> maps_;
};

}  // namespace

// In spare moments too.
void show_window(const Window& window, const Visitor& visit) {
  const auto show = [&](const FunctionHolder& holder) {
    if (const auto* kept = dynamic_cast<const KeptFunction*>(holder.get()))
      visit(kept->description());
  };
  for (const Moment& moment : window.moments.all()) {
    show(moment.model.f);
    show(moment.model.h);
    for (const NonlinearConstraint& constraint : moment.model.constraints.nonlinear)
      show(constraint.function);
  }
}

void show_window(const Filter& filter, const Visitor& visit) {
  if (filter.horizon() != nullptr) show_window(filter.horizon()->window(), visit);
}

bool keeps_python(const Filter& filter) {
  bool found = false;
  show_window(filter, [&](py::handle /*description*/) { found = true; });
  return found;
}

void FilterCore::show(const Visitor& visit) const { show_window(filter, visit); }

void FilterCore::release() {
  if (filter.horizon() != nullptr) std::exchange(filter.horizon()->edit_window(), {});
}

void bind_window(py::class_<FilterCore>& type) {
  type.def("_get_window", [](const FilterCore& core) {
    core.occupancy.check_readable();
    return read_only(to_array(core.filter.window()));
  });
  type.def("_save_window", [](const FilterCore& core) -> py::object {
    core.occupancy.check_readable();
    const Horizon* horizon = core.filter.horizon();
    if (horizon == nullptr || horizon->window().moments.size() == 0) return py::none();
    return Writer().write(horizon->window());
  });
  type.def("_restore_window", [](FilterCore& core, const py::dict& saved) {
    const Occupancy::Guard guard(core.occupancy);
    if (core.filter.horizon() == nullptr) throw std::invalid_argument("its method has no window");
    core.filter.horizon()->edit_window() = Reader(core.filter.options()).read(saved);
  });
}

}  // namespace kalbound::python
