// An expression graph that simplifies as it grows, and differentiates itself.
#pragma once

#include <cstdint>
#include <memory>
#include <unordered_map>
#include <utility>
#include <vector>

#include "tracing/program.hpp"

namespace kalbound {

// Nodes are numbered so that operands come first. Equal expressions are one node.
class Graph {
 public:
  // The structural non-zeros of a gradient: pairs of a state and a node, sorted by state.
  using Gradient = std::vector<std::pair<int, int>>;

  explicit Graph(const std::vector<double>& tables) : tables_(tables) {}

  int input(int index) { return intern({Op::kInput, index}); }
  int constant(double value);
  int make(Op op, int a, int b = 0, int c = 0);

  int size() const { return static_cast<int>(nodes_.size()); }
  const Operation& node(int index) const { return nodes_[index]; }
  bool is_constant(int index) const { return nodes_[index].op == Op::kConstant; }
  double value(int index) const { return values_[nodes_[index].a]; }

  // Forward mode, for every node that `outputs` depend on. Adds the nodes that it needs.
  // `columns` has the number of each input among those that it is taken by, or -1.
  std::vector<Gradient> differentiate(const std::vector<int>& outputs,
                                      const std::vector<int>& columns);
  // Marks the nodes that `roots` depend on.
  void mark(const std::vector<int>& roots, std::vector<char>& marks) const;

 private:
  int intern(const Operation& operation);
  int simplify(const Operation& operation);
  int power(int base, double exponent);
  bool equals(int index, double number) const {
    return is_constant(index) && value(index) == number;
  }
  std::size_t slot_of(const Operation& operation) const;

  // derivatives.cpp
  // What may make a node's derivative infinite or NaN where its value is fine.
  struct Hazard {
    bool is_steep = false;       // it comes from a root, whose slope may be infinite
    bool has_logarithm = false;  // it comes from one, so an exponential of it may be a mere pole
    bool feeds_logarithm = false;
    int growth = -1;             // the node of the largest exponential that it comes from, if any
    bool is_polynomial = false;  // in the inputs, so that there is none
    double least = -kInfinity;   // of its values
  };
  // A node that depends on the states through one polynomial alone, as |v| does through v'v. One
  // slope is then carried along in place of a gradient.
  struct Funnel {
    std::shared_ptr<const Gradient> source;  // of the polynomial
    int slope = 0;
  };
  void find_hazards(const std::vector<char>& is_needed);
  double least_value(int index) const;
  Funnel continue_funnel(int index, const std::vector<Gradient>& gradients,
                         const std::vector<Funnel>& funnels);
  Gradient expand(const Funnel& funnel, bool is_steep);
  int unless_saturated(int saturated, int slope);
  Gradient chain(int index, const std::vector<Gradient>& gradients);
  int saturation(int index);
  int tangent(int index, int da, int db, int dc);
  int product_term(int factor, int slope, int other, int other_slope);
  int is_finite(int index) {
    return make(Op::kLess, make(Op::kAbsolute, index), constant(kInfinity));
  }

  const std::vector<double>& tables_;
  std::vector<Operation> nodes_;
  std::vector<double> values_;
  std::vector<Hazard> hazards_;
  std::vector<int> known_;  // a hash table of nodes, with open addressing
  std::unordered_map<std::uint64_t, int> known_values_;
};

}  // namespace kalbound
