#include "model/map/box_tree.hpp"

namespace kalbound::plane {

std::vector<int> BoxTree::build(const std::vector<Box>& boxes) {
  std::vector<Item> items;
  items.reserve(boxes.size());
  for (const Box& box : boxes) items.push_back({box, static_cast<int>(items.size())});
  nodes_.assign(1, {});
  split(0, items, 0, static_cast<int>(items.size()));
  nodes_.shrink_to_fit();
  std::vector<int> order;
  order.reserve(items.size());
  for (const Item& item : items) order.push_back(item.number);
  return order;
}

void BoxTree::split(int node, std::vector<Item>& items, int first, int end) {
  constexpr int kLeaf = 2;
  struct Span {
    Point low{kInfinity, kInfinity}, high{-kInfinity, -kInfinity};

    void include(Point p) {
      low = {std::min(low.x, p.x), std::min(low.y, p.y)};
      high = {std::max(high.x, p.x), std::max(high.y, p.y)};
    }
  } corners, centres;
  for (int i = first; i < end; ++i) {
    const Box& box = items[i].box;
    corners.include(box.centre - box.half);
    corners.include(box.centre + box.half);
    centres.include(box.centre);
  }
  nodes_[node] = {Box::between(corners.low, corners.high), first, end - first};
  if (end - first <= kLeaf) return;

  const Point spread = centres.high - centres.low;
  const auto axis = spread.x >= spread.y ? &Point::x : &Point::y;
  const int middle = first + (end - first) / 2;
  std::nth_element(
      items.begin() + first, items.begin() + middle, items.begin() + end,
      [axis](const Item& a, const Item& b) { return a.box.centre.*axis < b.box.centre.*axis; });
  const auto child = static_cast<int>(nodes_.size());
  nodes_[node].first = child;
  nodes_[node].count = 0;
  nodes_.resize(nodes_.size() + 2);
  split(child, items, first, middle);
  split(child + 1, items, middle, end);
}

}  // namespace kalbound::plane
