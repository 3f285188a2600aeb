#include "tracing/graph.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <stdexcept>

#include "tracing/operations.hpp"

namespace kalbound {
namespace {

constexpr int kNone = -1;
constexpr int kMaxNodes = 4 * kMaxOperations;

}  // namespace

// Where `operation` is in the table, or else belongs.
std::size_t Graph::slot_of(const Operation& operation) const {
  auto hash = static_cast<std::uint64_t>(operation.op);
  for (const int field : {operation.a, operation.b, operation.c}) {
    hash = (hash ^ static_cast<std::uint32_t>(field)) * 0x9E3779B97F4A7C15U;
    hash ^= hash >> 32;
  }
  for (;; ++hash) {
    const std::size_t slot = hash & (known_.size() - 1);
    if (known_[slot] == kNone) return slot;
    const auto [op, a, b, c] = nodes_[known_[slot]];
    if (op == operation.op && a == operation.a && b == operation.b && c == operation.c) return slot;
  }
}

int Graph::intern(const Operation& operation) {
  if (known_.size() <= 2 * nodes_.size()) {
    known_.assign(std::max<std::size_t>(64, 2 * known_.size()), kNone);
    for (int index = 0; index < size(); ++index) known_[slot_of(nodes_[index])] = index;
  }
  int& place = known_[slot_of(operation)];
  if (place != kNone) return place;
  if (size() == kMaxNodes) {
    throw std::invalid_argument("the traced function and its Jacobian need more than " +
                                std::to_string(kMaxNodes) + " operations");
  }
  place = size();
  nodes_.push_back(operation);
  return place;
}

int Graph::constant(double value) {
  std::uint64_t pattern = 0;
  std::memcpy(&pattern, &value, sizeof value);
  const auto [place, is_new] = known_values_.try_emplace(pattern, static_cast<int>(values_.size()));
  if (is_new) values_.push_back(value);
  return intern({Op::kConstant, place->second});
}

int Graph::make(Op op, int a, int b, int c) {
  if ((op == Op::kAdd || op == Op::kMultiply) && b < a) std::swap(a, b);
  const Operation operation{op, a, b, c};
  const int count = operand_count(op);
  if (is_constant(a) && (count < 2 || is_constant(b)) && (count < 3 || is_constant(c))) {
    return constant(
        compute<double>(operation, [&](int index) { return value(index); }, tables_.data()));
  }
  const int simpler = simplify(operation);
  return simpler != kNone ? simpler : intern(operation);
}

int Graph::simplify(const Operation& operation) {
  const auto [op, a, b, c] = operation;
  const auto is_negation = [&](int index) { return nodes_[index].op == Op::kNegative; };
  switch (op) {
    case Op::kAdd:
      if (equals(a, 0) || equals(b, 0)) return equals(a, 0) ? b : a;
      if (is_negation(a)) return make(Op::kSubtract, b, nodes_[a].a);
      return is_negation(b) ? make(Op::kSubtract, a, nodes_[b].a) : kNone;
    case Op::kSubtract:
      if (equals(a, 0)) return make(Op::kNegative, b);
      if (is_negation(b)) return make(Op::kAdd, a, nodes_[b].a);
      return equals(b, 0) ? a : kNone;
    case Op::kScale:
      return is_constant(a) || is_constant(b) ? make(Op::kMultiply, a, b) : kNone;
    case Op::kMultiply:
      if (equals(a, 0) || equals(b, 0)) return constant(0);
      if (equals(a, 1) || equals(b, 1)) return equals(a, 1) ? b : a;
      if (equals(a, -1) || equals(b, -1)) return make(Op::kNegative, equals(a, -1) ? b : a);
      // A sum can then take the sign in.
      if (is_negation(a)) return make(Op::kNegative, make(op, nodes_[a].a, b));
      if (is_negation(b)) return make(Op::kNegative, make(op, a, nodes_[b].a));
      return kNone;
    case Op::kDivide:
      return equals(b, 1) ? a : kNone;
    case Op::kNegative:
      return is_negation(a) ? nodes_[a].a : kNone;
    case Op::kPower:
      return is_constant(b) ? power(a, value(b)) : kNone;
    case Op::kWhere:
      if (is_constant(a)) return value(a) != 0 ? b : c;
      return b == c ? b : kNone;
    default:
      return kNone;
  }
}

// Small powers cost a few multiplications, and std::pow twenty times that.
int Graph::power(int base, double exponent) {
  if (exponent == 0.5) return make(Op::kSqrt, base);
  if (exponent != std::floor(exponent) || std::abs(exponent) > 8) return kNone;
  if (exponent < 0) return make(Op::kDivide, constant(1), power(base, -exponent));
  if (exponent == 0) return constant(1);
  const int half = power(base, std::floor(exponent / 2));
  const int square = make(Op::kMultiply, half, half);
  return std::fmod(exponent, 2) == 0 ? square : make(Op::kMultiply, square, base);
}

void Graph::mark(const std::vector<int>& roots, std::vector<char>& marks) const {
  marks.assign(size(), 0);
  for (const int root : roots) marks[root] = 1;
  for (int index = size() - 1; index >= 0; --index) {
    if (marks[index] == 0) continue;
    const Operation& operation = nodes_[index];
    const std::array operands{operation.a, operation.b, operation.c};
    for (int i = 0; i < operand_count(operation.op); ++i) marks[operands[i]] = 1;
  }
}

}  // namespace kalbound
