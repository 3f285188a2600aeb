// The maps that kalbound.Corridor and kalbound.Area hold.
#include <memory>

#include "filter_core.hpp"
#include "model/map/plane_map.hpp"

namespace kalbound::python {
namespace {

using Coordinates = py::array_t<double, py::array::c_style>;
using Ends = py::array_t<int, py::array::c_style>;

std::vector<plane::Point> read_points(const Coordinates& given) {
  std::vector<plane::Point> points(given.size() / 2);
  const double* entries = given.data();
  for (std::size_t i = 0; i < points.size(); ++i) points[i] = {entries[2 * i], entries[2 * i + 1]};
  return points;
}

// The arguments are the members of a Drawing.
std::shared_ptr<plane::Map> build_map(bool is_area, const Coordinates& points, const Ends& ends,
                                      const Coordinates& values) {
  plane::Drawing drawing{is_area,
                         read_points(points),
                         {ends.data(), ends.data() + ends.size()},
                         {values.data(), values.data() + values.size()}};
  const ReleasedGil released;
  return std::make_shared<plane::Map>(std::move(drawing));
}

py::tuple locate(const plane::Map& map, const Coordinates& given) {
  std::vector<double> distances;
  std::vector<std::int64_t> numbers;
  for (const plane::Point point : read_points(given)) {
    const plane::Map::Location found = map.locate(point);
    distances.push_back(found.distance);
    numbers.push_back(found.piece);
  }
  const std::vector shape{static_cast<Index>(numbers.size())};
  return py::make_tuple(copied(shape, distances.data()), copied(shape, numbers.data()));
}

}  // namespace

MapConstraint read_map(py::handle map, py::handle position) {
  const auto [first, second] = position.cast<std::pair<int, int>>();
  return {map.cast<std::shared_ptr<plane::Map>>(), {first, second}};
}

py::tuple save_map(const plane::Map& map) {
  const auto& [is_area, points, ends, values] = map.drawing();
  std::vector<double> entries;
  for (const plane::Point point : points) entries.insert(entries.end(), {point.x, point.y});
  const std::vector lines{static_cast<Index>(ends.size())};
  return py::make_tuple(is_area, copied({static_cast<Index>(points.size()), 2}, entries.data()),
                        copied(lines, ends.data()), copied(lines, values.data()));
}

std::shared_ptr<plane::Map> restore_map(const py::tuple& saved) {
  return build_map(saved[0].cast<bool>(), Coordinates(saved[1]), Ends(saved[2]),
                   Coordinates(saved[3]));
}

void bind_map(py::module_& module) {
  py::class_<plane::Map, std::shared_ptr<plane::Map>>(module, "Map", py::module_local())
      .def(py::init(&build_map))
      .def("locate", &locate);
}

}  // namespace kalbound::python
