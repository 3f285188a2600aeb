// An area's rings: their edges, and the checks that they bound an area at all.
#include <numeric>
#include <stdexcept>
#include <utility>

#include "linalg/text.hpp"
#include "model/map/plane_map.hpp"

namespace kalbound::plane {
namespace {

struct Contact {
  enum class Kind { kNone, kTouch, kOverlap, kCrossing };

  Kind kind = Kind::kNone;
  Point at;
};

Contact find_contact(const Piece& a, const Piece& b) {
  Contact contact;
  const double slack = a.slack + b.slack;
  for (const auto& [one, other] : {std::pair{&a, &b}, std::pair{&b, &a}}) {
    for (const Point end : {other->from, other->to}) {
      if (!one->holds(end)) continue;
      if (contact.kind != Contact::Kind::kNone && length(end - contact.at) > 4 * slack)
        return {Contact::Kind::kOverlap, 0.5 * (end + contact.at)};
      contact = {Contact::Kind::kTouch, end};
    }
  }
  if (contact.kind != Contact::Kind::kNone) return contact;
  // Two edges on one line are on either side of each other only by rounding.
  const auto straddles = [](const Piece& line, const Piece& edge) {
    const double from = line.local(edge.from).y;
    const double to = line.local(edge.to).y;
    return std::min(from, to) < -line.slack && std::max(from, to) > line.slack;
  };
  if (!straddles(a, b) || !straddles(b, a)) return contact;
  const double from = a.local(b.from).y;
  return {Contact::Kind::kCrossing, b.from + from / (from - a.local(b.to).y) * (b.to - b.from)};
}

}  // namespace

void Map::add_ring(int ring, int& number) {
  const Point* points = drawing_.points.data() + first_of(ring);
  int count = drawing_.ends[ring] - first_of(ring);
  if (points[count - 1] == points[0]) --count;
  double area = 0;
  for (int i = 1; i + 1 < count; ++i)
    area += cross(points[i] - points[0], points[i + 1] - points[0]);
  const bool is_reversed = (area < 0) == (drawing_.values[ring] == 0);
  const std::size_t first = pieces_.size();
  for (int i = 0; i < count; ++i) {
    const Point a = points[i];
    const Point b = points[(i + 1) % count];
    if (!(a == b))
      pieces_.emplace_back(is_reversed ? b : a, is_reversed ? a : b, 0, number + i, ring);
  }
  number += count;
  if (pieces_.size() < first + 3)
    throw std::invalid_argument(name_of(ring) + " needs at least 3 different points");
}

void Map::throw_contact(const Piece& a, const Piece& b, const char* verb, Point at) const {
  const auto edge_of = [this](const Piece& edge) {
    int number = edge.number;
    for (int ring = 0; ring < edge.line; ++ring) {
      const int first = first_of(ring);
      const int last = drawing_.ends[ring] - 1;
      number -= last - first + (drawing_.points[first] == drawing_.points[last] ? 0 : 1);
    }
    return std::to_string(number);
  };
  const bool is_own = a.line == b.line;
  throw std::invalid_argument(
      name_of(b.line) + " " + verb + " " + (is_own ? "itself" : name_of(a.line)) + " at (" +
      to_text(at.x) + ", " + to_text(at.y) + "): its edge from point " + edge_of(b) + " meets " +
      (is_own ? "its" : "that one's") + " edge from point " + edge_of(a) +
      (is_own ? "" : ". Holes lie inside their outline and apart: draw such a one as part of it"));
}

// Outlines may overlap each other. An outline and its holes may touch at points, and no more.
void Map::check_rings() const {
  const auto rings = static_cast<int>(drawing_.ends.size());
  std::vector<int> outline_of(rings);
  for (int ring = 0; ring < rings; ++ring)
    outline_of[ring] = drawing_.values[ring] == 0 ? ring : outline_of[ring - 1];
  // Two edges of a ring are neighbours if the way round between them is nothing but rounding.
  std::vector<double> travelled(drawing_.points.size() + 1, 0.0);  // by number, before that edge
  std::vector<double> perimeters(rings, 0.0);
  for (const Piece& edge : pieces_) {
    travelled[edge.number + 1] = edge.span;
    perimeters[edge.line] += edge.span;
  }
  std::partial_sum(travelled.begin(), travelled.end(), travelled.begin());
  const auto are_neighbours = [&](const Piece& a, const Piece& b) {
    const double between = travelled[b.number] - travelled[a.number + 1];
    return std::min(between, perimeters[a.line] - between - a.span - b.span) <=
           4 * (a.slack + b.slack) + 1e-12 * travelled.back();
  };
  std::vector<char> is_touched(rings, 0);
  for (const Piece& a : pieces_) {
    tree_.any_near(a.box(), [&](int item) {
      const Piece& b = pieces_[item];
      if (b.number <= a.number || outline_of[a.line] != outline_of[b.line]) return false;
      const Contact contact = find_contact(a, b);
      if (contact.kind == Contact::Kind::kCrossing) throw_contact(a, b, "crosses", contact.at);
      if (contact.kind == Contact::Kind::kOverlap) throw_contact(a, b, "runs along", contact.at);
      if (contact.kind == Contact::Kind::kNone) return false;
      if (a.line != b.line) {
        is_touched[a.line] = is_touched[b.line] = 1;
      } else if (!are_neighbours(a, b)) {
        throw_contact(a, b, "crosses or touches", contact.at);
      }
      return false;
    });
  }

  // A ring that touches no other lies all on one side of them.
  constexpr double kAnywhere = 0.382;  // along an edge, but not where a corner is likely to touch
  std::vector<char> is_checked(rings, 0);
  for (const Piece& edge : pieces_) {
    const int ring = edge.line;
    if (outline_of[ring] == ring || (is_checked[ring] != 0 && is_touched[ring] == 0)) continue;
    is_checked[ring] = 1;
    const Point p = edge.from + kAnywhere * (edge.to - edge.from);
    const auto is_other = [&](int other) {
      return other != ring && outline_of[other] == outline_of[ring];
    };
    if (winding(p, is_other) == 1) continue;
    throw std::invalid_argument(name_of(ring) +
                                " lies outside its outline, or in another hole, at (" +
                                to_text(p.x) + ", " + to_text(p.y) + ")");
  }
}

}  // namespace kalbound::plane
