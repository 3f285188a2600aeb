// A spatial index: boxes around boxes, split at the median, so that its depth is logarithmic.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "model/map/plane.hpp"

namespace kalbound::plane {

class BoxTree {
 public:
  // Returns the boxes' numbers in the order by which the calls below know them.
  std::vector<int> build(const std::vector<Box>& boxes);
  const Box& whole() const { return nodes_[0].box; }

  // Calls visit(item) for each item whose boxes all have bound(box) < limit, the lesser ones first
  // as a rule. `visit` may lower the limit.
  template <class Bound, class Visit>
  void search(Bound&& bound, const double& limit, Visit&& visit) const {
    std::array<Waiting, kDeepest> waiting;  // NOLINT(*-member-init): a stack
    int count = 0;
    for (Waiting next{0, bound(whole())};; next = waiting[--count]) {
      while (next.bound < limit) {
        const Node& node = nodes_[next.node];
        if (node.count > 0) {
          for (int item = node.first; item < node.first + node.count; ++item) visit(item);
          break;
        }
        Waiting other{node.first + 1, bound(nodes_[node.first + 1].box)};
        next = {node.first, bound(nodes_[node.first].box)};
        if (other.bound < next.bound) std::swap(next, other);
        if (other.bound < limit) waiting[count++] = other;
      }
      if (count == 0) return;
    }
  }

  // For each item near `box`, until visit(item) returns true. Returns whether it did.
  template <class Visit>
  bool any_near(const Box& box, Visit&& visit) const {
    double limit = 1;
    search([&](const Box& other) { return box.meets(other) ? 0.0 : 1.0; }, limit,
           [&](int item) { limit = limit > 0 && !visit(item) ? 1 : 0; });
    return limit == 0;
  }

 private:
  static constexpr int kDeepest = 32;

  struct Node {
    Box box;
    int first = 0;  // item, or else child: the other one follows it
    int count = 0;  // of items. Zero if it has children
  };
  struct Waiting {
    int node;
    double bound;
  };
  struct Item {
    Box box;
    int number;
  };

  void split(int node, std::vector<Item>& items, int first, int end);

  std::vector<Node> nodes_;
};

}  // namespace kalbound::plane
