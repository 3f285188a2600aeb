#include "model/map/piece.hpp"

namespace kalbound::plane {
namespace {

// A cap of radius one, as (outwards, to the left), from its right corner to its left one.
struct Cap {
  Cap() noexcept {
    const auto at = [](double edges) {
      const double angle = kPi * edges / Piece::kCapEdges;
      return Point{std::sin(angle), -std::cos(angle)};
    };
    for (int k = 0; k < Piece::kCapEdges; ++k) {
      corners[k] = at(k);
      normals[k] = at(k + 0.5);
    }
    corners.back() = {0, 1};
    depth = dot(normals[0], corners[0]);
  }

  std::array<Point, Piece::kCapEdges + 1> corners;
  std::array<Point, Piece::kCapEdges> normals;
  double depth;  // of each edge, from the centre
};

const Cap& unit_cap() {
  static const Cap cap;
  return cap;
}

}  // namespace

Piece::Piece(Point start, Point finish, double reach, int own_number, int own_line)
    : from(start),
      to(finish),
      span(length(finish - start)),
      half_width(reach),
      slack(16 * kEpsilon *
            (std::abs(from.x) + std::abs(from.y) + std::abs(to.x) + std::abs(to.y) + reach)),
      number(own_number),
      line(own_line) {
  along = span > 0 ? Point{(to.x - from.x) / span, (to.y - from.y) / span} : Point{1, 0};
}

Point Piece::on_axis(Point p) const {
  const double travelled = dot(along, p - from);
  return travelled >= span ? to : from + std::max(travelled, 0.0) * along;
}

Box Piece::box() const {
  const Point margin{half_width + 2 * slack, half_width + 2 * slack};
  return Box::between(Point{std::min(from.x, to.x), std::min(from.y, to.y)} - margin,
                      Point{std::max(from.x, to.x), std::max(from.y, to.y)} + margin);
}

HalfPlane Piece::cap_edge(bool is_last, int edge) const {
  const Cap& cap = unit_cap();
  const Point own = half_width > 0 ? cap.normals[edge] : Point{1, 0};
  const Point normal = (is_last ? own.x : -own.x) * along + own.y * left_of(along);
  return {normal, dot(normal, end(is_last)) + cap.depth * half_width};
}

bool Piece::holds(Point p) const {
  const Point own = local(p);
  if (std::abs(own.y) > half_width + slack) return false;
  const Point beyond{std::max(-own.x, own.x - span), own.y};
  if (beyond.x <= slack) return true;
  const Cap& cap = unit_cap();
  return std::all_of(cap.normals.begin(), cap.normals.end(), [&](Point normal) {
    return dot(normal, beyond) <= cap.depth * half_width + slack;
  });
}

// The cheapest way into the endless strip decides: it ends beside the segment, or else beyond the
// end whose cap has the foot.
Foot Piece::foot(Point p, const Gauge& gauge, double limit) const {
  const Point own = local(p);
  const Point left = left_of(along);
  const Point white_along = gauge.whiten(along);
  const Point white_left = gauge.whiten(left);
  const double side = std::clamp(own.y, -half_width, half_width);
  const double across = side - own.y;
  const double slide = -across * dot(white_along, white_left) / dot(white_along, white_along);
  const Point move = slide * white_along + across * white_left;
  if (!(dot(move, move) < limit)) return {};
  const double travelled = own.x + slide;
  if (travelled >= 0 && travelled <= span)
    return {from + (travelled * along + side * left), dot(move, move)};

  const bool is_last = travelled > span;
  const double sign = is_last ? 1 : -1;
  const Point beyond{is_last ? own.x - span : -own.x, own.y};
  const auto way_to = [&](Point q) {
    return sign * (q.x - beyond.x) * white_along + (q.y - beyond.y) * white_left;
  };
  // The cap lies within a circle, which is an ellipse in white coordinates.
  const Point to_centre = way_to({});
  const double far = dot(to_centre, to_centre);
  const Point breadth{dot(to_centre, white_along), dot(to_centre, white_left)};
  const double gap = far - half_width * std::sqrt(dot(breadth, breadth));
  if (gap > 0 && gap * gap > limit * far) return {};

  Point best{0, side};
  double least = across != 0 || half_width == 0 ? dot(way_to(best), way_to(best)) : kInfinity;
  const Cap& cap = unit_cap();
  for (int k = 0; k < kCapEdges && half_width > 0; ++k) {
    if (dot(cap.normals[k], beyond) <= cap.depth * half_width) continue;
    const Point corner = half_width * cap.corners[k];
    const Point edge = half_width * cap.corners[k + 1] - corner;
    const Point white_edge = sign * edge.x * white_along + edge.y * white_left;
    const Point to_corner = way_to(corner);
    const double share =
        std::clamp(-dot(to_corner, white_edge) / dot(white_edge, white_edge), 0.0, 1.0);
    const Point way = to_corner + share * white_edge;
    if (!(dot(way, way) < least)) continue;
    least = dot(way, way);
    best = corner + share * edge;
  }
  if (least == kInfinity) return holds(p) ? Foot{p, 0} : Foot{};
  return {end(is_last) + (sign * best.x * along + best.y * left), least};
}

}  // namespace kalbound::plane
