// The walls around a point, for the methods that spread beyond it: truncation and trajectories.
//
// A piece would fence them in where the map goes on.
#include "model/map/plane_map.hpp"

namespace kalbound::plane {

int Map::find_surroundings(Point p, Sides& sides) const {
  return is_area() ? surround_in_area(p, sides) : surround_in_corridor(p, sides);
}

bool Map::is_junction(Point p) const {
  constexpr double kLeastSine = 0.3;
  const Piece* first = nullptr;
  return !is_area() && tree_.any_near({p, {}}, [&](int item) {
    const Piece& piece = pieces_[item];
    const double travelled = piece.local(p).x;
    if (piece.half_width == 0 || travelled < 0 || travelled > piece.span || !piece.holds(p))
      return false;
    if (first == nullptr) first = &piece;
    return std::abs(cross(first->along, piece.along)) > kLeastSine;
  });
}

bool Map::is_dead_end(const Piece& piece, bool is_last) const {
  if (!piece.ends_line[is_last ? 1 : 0]) return false;
  const Point end = piece.end(is_last);
  // The segments before it are no way on, though they may reach as far.
  return !tree_.any_near({end, {}}, [&](int item) {
    const Piece& other = pieces_[item];
    const bool closes_loop = &other != &piece && (other.from == end || other.to == end);
    return closes_loop || (other.line != piece.line && other.holds(end));
  });
}

// The endless strip of the closest segment, turned to follow the outside of a joint.
int Map::surround_in_corridor(Point p, Sides& sides) const {
  const Piece& piece = closest(p);
  int count = 0;
  const auto add = [&](HalfPlane wall) { sides[count++] = {wall, &piece}; };
  const std::array is_dead{is_dead_end(piece, false), is_dead_end(piece, true)};
  const double travelled = piece.local(p).x;
  const bool is_last = travelled > piece.span;
  const Point outwards = p - piece.end(is_last);
  if ((travelled < 0 || is_last) && !is_dead[is_last ? 1 : 0] && length(outwards) > piece.slack) {
    const Point normal = 1 / length(outwards) * outwards;
    for (const Point own : {normal, -normal})
      add({own, dot(own, piece.end(is_last)) + piece.half_width});
    return count;
  }
  piece.write_sides(add);
  if (is_dead[0]) piece.write_cap(false, add);
  if (is_dead[1]) piece.write_cap(true, add);
  return count;
}

// The nearest edge that faces p and that no wall hides yet, again and again.
int Map::surround_in_area(Point p, Sides& sides) const {
  constexpr int kMostWalls = 8;
  // Walls that are this much alike would count as evidence twice.
  constexpr double kAlike = 0.98;
  const Gauge plain;
  if (!holds(p)) p = closest(p).on_axis(p);
  int count = 0;
  const auto any_wall = [&](auto&& test) {
    return std::any_of(sides.begin(), sides.begin() + count,
                       [&](const Side& side) { return test(side.wall); });
  };
  const auto bound = [&](const Box& box) {
    const auto hides = [&](HalfPlane wall) {
      return dot(wall.normal, box.centre) - box.reach(wall.normal) >= wall.limit;
    };
    return any_wall(hides) ? kInfinity : plain.bound(box, p);
  };
  for (; count < kMostWalls; ++count) {
    double limit = kInfinity;
    tree_.search(bound, limit, [&](int item) {
      const Piece& edge = pieces_[item];
      const Point foot = edge.on_axis(p);
      const Point way = foot - p;
      if (!(dot(way, way) < limit) || edge.local(p).y < -edge.slack) return;
      // Past a corner, the edge's line may run over open floor. The corner's tangent does not.
      const Point outwards = -left_of(edge.along);
      const bool is_at_corner = (foot == edge.from || foot == edge.to) && length(way) > edge.slack;
      const bool is_open =
          is_at_corner && holds(p + (dot(outwards, way) + 4 * edge.slack) * outwards);
      const Point normal = is_open ? 1 / length(way) * way : outwards;
      const auto covers = [&](HalfPlane wall) {
        return dot(wall.normal, normal) > kAlike ||
               std::min(dot(wall.normal, edge.from), dot(wall.normal, edge.to)) >=
                   wall.limit - edge.slack;
      };
      // Where two outlines overlap, an edge is no wall.
      const Point off_corner = foot + 1e-3 * (0.5 * (edge.from + edge.to) - foot);
      if (any_wall(covers) || encloses(off_corner + 4 * edge.slack * outwards)) return;
      limit = dot(way, way);
      sides[count] = {{normal, dot(normal, foot)}, &edge};
    });
    if (limit == kInfinity) break;
  }
  return count;
}

}  // namespace kalbound::plane
