// The rules of differentiation.
#include <algorithm>
#include <array>

#include "graph.hpp"
#include "operations.hpp"

namespace kalbound {

std::vector<Graph::Gradient> Graph::differentiate(const std::vector<int>& outputs, int states) {
  const int zero = constant(0);
  std::vector<char> is_needed;
  mark(outputs, is_needed);
  std::vector<Gradient> gradients(is_needed.size());
  std::map<int, std::array<int, 3>> tangents;  // of the operands, by state
  for (int index = 0; index < static_cast<int>(is_needed.size()); ++index) {
    if (is_needed[index] == 0) continue;
    const Operation operation = nodes_[index];
    if (operation.op == Op::kInput && operation.a < states)
      gradients[index] = {{operation.a, constant(1)}};
    const std::array operands{operation.a, operation.b, operation.c};
    tangents.clear();
    for (int i = 0; i < operand_count(operation.op); ++i) {
      for (const auto& [state, node] : gradients[operands[i]]) {
        tangents.try_emplace(state, std::array{zero, zero, zero}).first->second[i] = node;
      }
    }
    for (const auto& [state, given] : tangents) {
      const int result = tangent(index, given[0], given[1], given[2]);
      if (!equals(result, 0)) gradients[index].emplace_back(state, result);
    }
  }
  return gradients;
}

// The derivative of node `index`, given those of its operands.
//
// where() selects among derivatives and never multiplies them, so the branch not taken leaks no
// NaN. Where a rule is singular at zero, kScale lets a zero tangent win: |v| has slope 0 at v = 0.
int Graph::tangent(int index, int da, int db, int dc) {
  const Operation operation = nodes_[index];
  const int a = operation.a;
  const int b = operation.b;
  const int one = constant(1);
  const auto add = [&](int x, int y) { return make(Op::kAdd, x, y); };
  const auto subtract = [&](int x, int y) { return make(Op::kSubtract, x, y); };
  const auto times = [&](int x, int y) { return make(Op::kMultiply, x, y); };
  const auto scale = [&](int x, int y) { return make(Op::kScale, x, y); };
  const auto inverse = [&](int x) { return make(Op::kDivide, one, x); };
  const auto square = [&](int x) { return times(x, x); };
  const auto inverse_root = [&](int x) { return inverse(make(Op::kSqrt, x)); };
  // At a tie the side that is not a constant wins, so that a clipped state keeps its slope.
  const auto choose = [&](int low, int high) {
    return make(Op::kWhere, make(is_constant(a) ? Op::kLess : Op::kLessEqual, low, high), da, db);
  };
  // clang-format off
  switch (operation.op) {
    case Op::kAdd: return add(da, db);
    case Op::kSubtract: return subtract(da, db);
    case Op::kMultiply: return add(times(da, b), times(db, a));
    case Op::kScale: return add(scale(da, b), scale(a, db));
    case Op::kDivide: return times(subtract(da, times(db, index)), inverse(b));
    case Op::kNegative: return make(Op::kNegative, da);
    case Op::kPower:
      return add(scale(da, scale(b, make(Op::kPower, a, subtract(b, one)))),
                 scale(db, scale(index, make(Op::kLog, a))));
    case Op::kSqrt: return scale(da, make(Op::kDivide, constant(0.5), index));
    case Op::kCbrt: return scale(da, inverse(times(constant(3), square(index))));
    case Op::kExp: return times(da, index);
    case Op::kExpm1: return times(da, make(Op::kExp, a));
    case Op::kLog: return times(da, inverse(a));
    case Op::kLog1p: return times(da, inverse(add(one, a)));
    case Op::kSin: return times(da, make(Op::kCos, a));
    case Op::kCos: return times(da, make(Op::kNegative, make(Op::kSin, a)));
    case Op::kTan: return times(da, add(one, square(index)));
    case Op::kArcsin: return scale(da, inverse_root(subtract(one, square(a))));
    case Op::kArccos: return make(Op::kNegative, scale(da, inverse_root(subtract(one, square(a)))));
    case Op::kArctan: return times(da, inverse(add(one, square(a))));
    case Op::kSinh: return times(da, make(Op::kCosh, a));
    case Op::kCosh: return times(da, make(Op::kSinh, a));
    case Op::kTanh: return times(da, subtract(one, square(index)));
    case Op::kArcsinh: return times(da, inverse_root(add(square(a), one)));
    case Op::kArccosh: return scale(da, inverse_root(subtract(square(a), one)));
    case Op::kArctanh: return times(da, inverse(subtract(one, square(a))));
    case Op::kArctan2:
      return times(subtract(times(da, b), times(db, a)), inverse(add(square(a), square(b))));
    case Op::kHypot: return scale(add(times(da, a), times(db, b)), inverse(index));
    case Op::kAbsolute: return times(da, make(Op::kSign, a));
    case Op::kRemainder:
      return subtract(da, times(db, make(Op::kFloor, make(Op::kDivide, a, b))));
    case Op::kMinimum: return choose(a, b);
    case Op::kMaximum: return choose(b, a);
    case Op::kWhere: return make(Op::kWhere, a, db, dc);
    case Op::kInterp: return times(da, make(Op::kInterpSlope, a, b, operation.c));
    case Op::kInput:
    case Op::kConstant:
    case Op::kSign:
    case Op::kFloor:
    case Op::kLess:
    case Op::kLessEqual:
    case Op::kEqual:
    case Op::kInterpSlope: break;
  }
  // clang-format on
  return constant(0);
}

}  // namespace kalbound
