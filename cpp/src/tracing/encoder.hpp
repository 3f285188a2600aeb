// Chooses the instruction for each node of a graph.
#pragma once

#include <vector>

#include "tracing/graph.hpp"

namespace kalbound {

class Encoder {
 public:
  // `is_needed` marks what the roots depend on.
  Encoder(const Graph& graph, const std::vector<int>& roots, const std::vector<char>& is_needed);

  // Whether the node is computed within the one that uses it, and has no register.
  bool is_absorbed(int node) const { return is_absorbed_[node] != 0; }
  // `registers` has the register of each earlier node.
  Instruction encode(int node, const std::vector<int>& registers) const;

 private:
  const Graph& graph_;
  std::vector<char> is_absorbed_;
};

}  // namespace kalbound
