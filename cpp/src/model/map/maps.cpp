#include "kalbound/maps.hpp"

#include <memory>
#include <utility>

#include "model/map/plane_map.hpp"

namespace kalbound {
namespace {

void draw(const Eigen::MatrixXd& points, double value, plane::Drawing& drawing) {
  const auto rows = static_cast<int>(points.rows());
  if (points.cols() != 2)
    throw_wrong_shape("a map's points", rows, static_cast<int>(points.cols()), rows, 2);
  for (int i = 0; i < rows; ++i) drawing.points.push_back({points(i, 0), points(i, 1)});
  drawing.ends.push_back(static_cast<int>(drawing.points.size()));
  drawing.values.push_back(value);
}

void take_map(Constraint& constraint, plane::Drawing drawing, std::array<int, 2> position) {
  constraint.kind = Constraint::Kind::kMap;
  constraint.map = {std::make_shared<const plane::Map>(std::move(drawing)), position};
}

}  // namespace

Corridor::Corridor(const std::vector<Eigen::MatrixXd>& lines, double half_width,
                   std::array<int, 2> position) {
  plane::Drawing drawing;
  for (const Eigen::MatrixXd& line : lines) draw(line, half_width, drawing);
  take_map(*this, std::move(drawing), position);
}

Area::Area(const Eigen::MatrixXd& outline, const std::vector<Eigen::MatrixXd>& holes,
           std::array<int, 2> position) {
  plane::Drawing drawing;
  drawing.is_area = true;
  draw(outline, 0, drawing);
  for (const Eigen::MatrixXd& hole : holes) draw(hole, 1, drawing);
  take_map(*this, std::move(drawing), position);
}

}  // namespace kalbound
