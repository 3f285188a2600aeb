#include "model/map/walls.hpp"

#include <algorithm>

namespace kalbound {

bool is_on_maps(const Constraints& constraints, const double* x) {
  return std::all_of(constraints.maps.begin(), constraints.maps.end(),
                     [x](const MapConstraint& map) { return is_on(map, x); });
}

bool is_nearly_on(const MapConstraint& map, const double* x) {
  constexpr double kSlacks = 1e3;
  if (is_on(map, x)) return true;
  const plane::Point p = position_in(map, x);
  const auto [piece, foot] = map.map->nearest(p, {});
  return piece != nullptr && std::sqrt(foot.cost) <= kSlacks * piece->slack;
}

bool is_nearly_on_maps(const Constraints& constraints, const double* x) {
  return std::all_of(constraints.maps.begin(), constraints.maps.end(),
                     [x](const MapConstraint& map) { return is_nearly_on(map, x); });
}

void Wall::write(int n, Vector& row) const {
  row.reset(n);
  row[position[0]] = side.normal.x;
  row[position[1]] = side.normal.y;
}

void Walls::add_piece(const MapConstraint& map, const plane::Piece& piece, int ahead) {
  const auto add = [&](plane::HalfPlane side) {
    walls_.push_back({side, map.position, {map.index, piece.number, ahead}});
  };
  piece.write_sides(add);
  piece.write_cap(false, add);
  piece.write_cap(true, add);
}

void Walls::add_surroundings(const MapConstraint& map, const double* x, int ahead) {
  plane::Map::Sides sides{};
  const int count = map.map->find_surroundings(position_in(map, x), sides);
  const bool is_rail = ahead == 0 && !map.map->is_area() && sides[0].piece->half_width == 0;
  for (int i = is_rail ? 1 : 0; i < count; ++i) {
    const Label label{map.index, sides[i].piece->number, ahead};
    walls_.push_back({sides[i].wall, map.position, label, is_rail && i == 1});
  }
}

void Walls::surround(const Constraints& constraints, const double* x) {
  walls_.clear();
  for (const MapConstraint& map : constraints.maps) add_surroundings(map, x);
}

void Walls::renew(const MapConstraint& map, const double* x, bool is_closing, int ahead) {
  const auto is_own = [&](const Wall& wall) {
    return wall.label.constraint == map.index && wall.label.ahead == ahead;
  };
  const bool is_area = map.map->is_area();
  if (!is_closing || !is_area)
    walls_.erase(std::remove_if(walls_.begin(), walls_.end(), is_own), walls_.end());
  if (!is_closing || is_area) return add_surroundings(map, x, ahead);
  add_piece(map, map.map->closest(position_in(map, x)), ahead);
}

}  // namespace kalbound
