#include "settings.hpp"

namespace kalbound::python {

std::vector<int> read_angles(py::handle value) {
  std::vector<int> angles;
  for (const py::handle entry : call_python(hook("as_angles"), value))
    angles.push_back(entry.cast<int>());
  return angles;
}

void StoredPart::read_callback(py::handle given, Part part, int n) {
  const char* function = part == Part::kF ? "f" : "h";
  callback.emplace(given, given.attr("takes_state").cast<bool>() ? function : name_of(part), n);
  const py::object other = given.attr("of_state");
  if (!other.is_none()) of_state.emplace(other, name_of(part), n);
}

std::vector<InputNoise> read_input_noise(py::handle noises) {
  std::vector<InputNoise> found;
  for (const auto& [name, covariance] : py::reinterpret_borrow<py::dict>(noises))
    found.push_back({name, std::string("input_noise[\"") + text_of(name) + "\"]", covariance});
  return found;
}

Settings::Settings(int size, const py::dict& given, const Options& options, bool takes_functions)
    : n(size),
      space(options.space),
      is_nonlinear(takes_functions),
      looks_ahead(options.look_ahead > 0),
      angles(read_angles(given["angles"])),
      input_noise(read_input_noise(given["input_noise"])) {
  Held held;  // nothing is converted: these are float64 arrays already
  for (const Part part : kMatrices) {
    const char* name = name_of(part);
    const py::handle value = given[name].ptr();
    if (value.is_none()) continue;
    StoredPart& stored = parts[static_cast<int>(part)];
    stored.object = value;
    if (!py::isinstance<py::array>(value)) {
      stored.read_callback(value, part, n);
      continue;
    }
    stored.values = as_series(read_argument(value, name, held), 2, {}, name);
    const View& view = stored.values.first();
    if (part == Part::kH) sensor_size = checked_size(as_matrix(view, name, -1, n).shape[0], name);
    if (part == Part::kR && view.ndim > 0 && sensor_size < 0)
      sensor_size = checked_size(view.length(), name);
    if (part != Part::kH && part != Part::kR) arrays_but_sensor |= VaryingModel::bit(part);
    if (part != Part::kR || view.ndim == 0 || view.length() == sensor_size)
      fitting_sensor |= VaryingModel::bit(part);
  }
  has_other_sensor = given.contains("angles_size");
  angles_size = has_other_sensor ? given["angles_size"].cast<int>() : sensor_size;
  read_constraints(given["constraints"], n, {}, held, constraints, constraint_callbacks);
}

py::object Settings::matrix(const std::string& name) const {
  for (const Part part : kMatrices) {
    const Series& values = parts[static_cast<int>(part)].values;
    if (name != name_of(part) || !values) continue;
    const View& view = values.first();
    if (part != Part::kQ && part != Part::kR) {
      Matrix full;
      read_matrix(view, name_of(part), part == Part::kH ? -1 : n, part == Part::kB ? -1 : n, full);
      return to_array(full);
    }
    const int m = view.ndim > 0 ? static_cast<int>(view.length()) : sensor_size;
    if (part == Part::kR && m < 0) break;
    Covariance covariance;
    read_covariance(view, name_of(part), part == Part::kQ ? space.dimension() : m, covariance);
    return to_array(covariance.matrix());
  }
  return py::none();
}

ModelCache::ModelCache(const Settings& settings) : model(settings.n, {}, settings.space) {
  for (const Part part : kMatrices) {
    const Series& values = settings.parts[static_cast<int>(part)].values;
    if (values) model.set(part, values);
    foreign &= ~VaryingModel::bit(part);
  }
  model.at(0, 0);
}

}  // namespace kalbound::python
