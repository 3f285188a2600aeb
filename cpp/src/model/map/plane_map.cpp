#include "model/map/plane_map.hpp"

#include <limits>
#include <stdexcept>
#include <utility>

#include "linalg/text.hpp"

namespace kalbound::plane {

Map::Map(Drawing drawing) : drawing_(std::move(drawing)) {
  check_points();
  pieces_.reserve(drawing_.points.size());
  int number = 0;
  for (int line = 0; line < static_cast<int>(drawing_.ends.size()); ++line)
    is_area() ? add_ring(line, number) : add_line(line, number);
  index_pieces();
  if (is_area()) check_rings();
}

std::string Map::name_of(int line) const {
  if (!is_area()) return "line " + std::to_string(line);
  const auto begin = drawing_.values.begin();
  const auto outlines = std::count(begin, drawing_.values.end(), 0.0);
  int hole = 0;
  while (begin[line - hole] != 0) ++hole;
  std::string outline =
      outlines == 1 ? "the outline"
                    : "outline " + std::to_string(std::count(begin, begin + line + 1, 0.0) - 1);
  if (hole == 0) return outline;
  return "hole " + std::to_string(hole - 1) + (outlines == 1 ? "" : " of " + outline);
}

void Map::check_points() const {
  constexpr double kLargest = 1e50;  // so that no product of a few overflows
  const auto& [is_area, points, ends, values] = drawing_;
  if (ends.empty()) {
    throw std::invalid_argument(is_area ? "the map is empty: it has no outline"
                                        : "the map is empty: it has no lines");
  }
  if (values.size() != ends.size() || !std::is_sorted(ends.begin(), ends.end()) || ends[0] < 0 ||
      static_cast<std::size_t>(ends.back()) != points.size() || (is_area && values[0] != 0))
    throw std::invalid_argument("the parts of the map do not match");
  for (int line = 0; line < static_cast<int>(ends.size()); ++line) {
    const int count = ends[line] - first_of(line);
    if (count < (is_area ? 3 : 2)) {
      throw std::invalid_argument(name_of(line) + " needs at least " + (is_area ? "3" : "2") +
                                  " points, got " + std::to_string(count));
    }
    if (!(values[line] >= 0 && values[line] < kLargest)) {
      throw std::invalid_argument("half_width must be finite and not negative, got " +
                                  to_text(values[line]) + " for " + name_of(line));
    }
    for (int i = 0; i < count; ++i) {
      const Point p = points[first_of(line) + i];
      if (std::abs(p.x) < kLargest && std::abs(p.y) < kLargest) continue;
      throw std::invalid_argument("point " + std::to_string(i) + " of " + name_of(line) + " is (" +
                                  to_text(p.x) + ", " + to_text(p.y) +
                                  "): a coordinate must be a finite number, below 1e50");
    }
  }
}

// A repeated point has a number but no piece, unless it is all that the line has.
void Map::add_line(int line, int& number) {
  const Point* points = drawing_.points.data() + first_of(line);
  const int count = drawing_.ends[line] - first_of(line);
  const double half_width = drawing_.values[line];
  const std::size_t first = pieces_.size();
  for (int i = 0; i + 1 < count; ++i) {
    if (!(points[i] == points[i + 1]))
      pieces_.emplace_back(points[i], points[i + 1], half_width, number + i, line);
  }
  if (pieces_.size() == first) pieces_.emplace_back(points[0], points[0], half_width, number, line);
  pieces_[first].ends_line[0] = pieces_.back().ends_line[1] = true;
  number += count - 1;
}

void Map::index_pieces() {
  std::vector<Box> boxes;
  boxes.reserve(pieces_.size());
  for (const Piece& piece : pieces_) boxes.push_back(piece.box());
  std::vector<Piece> sorted;
  sorted.reserve(pieces_.size());
  for (const int item : tree_.build(boxes)) sorted.push_back(pieces_[item]);
  pieces_ = std::move(sorted);
}

bool Map::holds(Point p) const {
  return encloses(p) || tree_.any_near({p, {}}, [&](int item) { return pieces_[item].holds(p); });
}

Map::Nearest Map::nearest(Point p, const Gauge& gauge) const {
  Nearest best;
  tree_.search([&](const Box& box) { return gauge.bound(box, p); }, best.foot.cost,
               [&](int item) {
                 const Foot foot = pieces_[item].foot(p, gauge, best.foot.cost);
                 if (foot.cost < best.foot.cost) best = {&pieces_[item], foot};
               });
  return best;
}

const Piece& Map::closest(Point p) const {
  const Gauge plain;
  const Piece* best = pieces_.data();
  double least = kInfinity;
  double limit = kInfinity;
  tree_.search([&](const Box& box) { return plain.bound(box, p); }, limit,
               [&](int item) {
                 const Piece& piece = pieces_[item];
                 const double distance = length(p - piece.on_axis(p)) - piece.half_width;
                 const bool is_tied = std::abs(distance - least) <= piece.slack;
                 if (is_tied ? piece.number > best->number : !(distance < least)) return;
                 best = &piece;
                 least = distance;
                 const double reach = std::max(least, 0.0) + piece.slack;
                 limit = reach * reach + std::numeric_limits<double>::min();
               });
  return *best;
}

Map::Location Map::locate(Point p) const {
  if (!std::isfinite(p.x + p.y)) return {kMissing, -1};
  const Piece& piece = closest(p);
  if (holds(p)) return {0, piece.number};
  return {std::sqrt(nearest(p, {}).foot.cost), piece.number};
}

}  // namespace kalbound::plane
