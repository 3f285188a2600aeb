#include "tracing/encoder.hpp"

#include <array>

#include "tracing/operations.hpp"

namespace kalbound {
namespace {

bool is_sum(Op op) { return op == Op::kAdd || op == Op::kSubtract; }

}  // namespace

Encoder::Encoder(const Graph& graph, const std::vector<int>& roots,
                 const std::vector<char>& is_needed)
    : graph_(graph), is_absorbed_(graph.size(), 0) {
  std::vector<int> uses(graph.size(), 0);
  for (const int root : roots) uses[root] = 2;
  for (int node = 0; node < graph.size(); ++node) {
    const auto [op, a, b, c] = graph.node(node);
    const std::array operands{a, b, c};
    for (int i = 0; is_needed[node] != 0 && i < operand_count(op); ++i) ++uses[operands[i]];
  }
  // One that has taken others in keeps its own instruction.
  std::vector<char> has_absorbed(graph.size(), 0);
  for (int node = 0; node < graph.size(); ++node) {
    const Operation& own = graph.node(node);
    if (is_needed[node] == 0 || !(is_sum(own.op) || own.op == Op::kMultiply)) continue;
    for (const int operand : {own.a, own.b}) {
      const Op op = graph.node(operand).op;
      const bool suits =
          is_sum(own.op) ? op == Op::kMultiply : is_sum(op) && has_absorbed[node] == 0;
      if (suits && uses[operand] == 1 && has_absorbed[operand] == 0)
        is_absorbed_[operand] = has_absorbed[node] = 1;
    }
  }
}

Instruction Encoder::encode(int node, const std::vector<int>& registers) const {
  using Kind = Instruction::Kind;
  const auto [op, a, b, c] = graph_.node(node);
  if (is_lookup(op)) return {Kind::kOther, registers[a], b, c, static_cast<int>(op)};
  const int count = operand_count(op);
  if (count == 2 && (is_absorbed(a) || is_absorbed(b))) {
    const Operation& inner = graph_.node(is_absorbed(a) ? a : b);
    Instruction joined{Kind::kProductPlus, registers[inner.a], registers[inner.b],
                       registers[is_absorbed(a) ? b : a]};
    if (op == Op::kMultiply) {
      joined.kind = inner.op == Op::kAdd ? Kind::kSumTimes : Kind::kDifferenceTimes;
    } else if (is_absorbed(a) && is_absorbed(b)) {
      joined.kind = op == Op::kAdd ? Kind::kProductPlusProduct : Kind::kProductMinusProduct;
      joined.c = registers[graph_.node(b).a];
      joined.d = registers[graph_.node(b).b];
    } else if (op == Op::kSubtract) {
      joined.kind = is_absorbed(a) ? Kind::kProductMinus : Kind::kMinusProduct;
    }
    return joined;
  }
  Instruction plain{Kind::kOther, registers[a], count > 1 ? registers[b] : 0,
                    count > 2 ? registers[c] : 0, static_cast<int>(op)};
  if (op == Op::kAdd) plain.kind = Kind::kAdd;
  if (op == Op::kSubtract) plain.kind = Kind::kSubtract;
  if (op == Op::kMultiply) plain.kind = Kind::kMultiply;
  if (op == Op::kDivide) plain.kind = Kind::kDivide;
  if (op == Op::kScale) plain.kind = Kind::kScale;
  if (op == Op::kNegative) plain.kind = Kind::kNegative;
  if (op == Op::kWhere) plain.kind = Kind::kWhere;
  return plain;
}

}  // namespace kalbound
