// The rules of differentiation.
#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "tracing/graph.hpp"
#include "tracing/operations.hpp"

namespace kalbound {

std::vector<Graph::Gradient> Graph::differentiate(const std::vector<int>& outputs,
                                                  const std::vector<int>& columns) {
  std::vector<char> is_needed;
  mark(outputs, is_needed);
  const auto count = static_cast<int>(is_needed.size());
  std::vector<Gradient> gradients(count);
  if (std::all_of(columns.begin(), columns.end(), [](int column) { return column < 0; }))
    return gradients;
  find_hazards(is_needed);
  // A gradient is dropped after its last use: a long sum would hold the square of its length.
  std::vector<int> last_use(count, 0);
  const auto for_operands = [&](int index, auto&& body) {
    const auto [op, a, b, c] = nodes_[index];
    const std::array operands{a, b, c};
    std::for_each_n(operands.begin(), is_needed[index] != 0 ? operand_count(op) : 0, body);
  };
  for (int index = 0; index < count; ++index) {
    for_operands(index, [&](int operand) { last_use[operand] = index; });
  }
  for (const int output : outputs) last_use[output] = count;
  std::vector<Funnel> funnels(count);
  for (int index = 0; index < count; ++index) {
    if (is_needed[index] == 0) continue;
    const Operation operation = nodes_[index];
    const bool is_state = operation.op == Op::kInput && columns[operation.a] >= 0;
    Funnel& funnel = funnels[index] = continue_funnel(index, gradients, funnels);
    if (funnel.source) {
      gradients[index] = expand(funnel, hazards_[index].is_steep);
    } else {
      gradients[index] =
          is_state ? Gradient{{columns[operation.a], constant(1)}} : chain(index, gradients);
      if (hazards_[index].is_polynomial && gradients[index].size() > 1)
        funnel = {std::make_shared<const Gradient>(gradients[index]), constant(1)};
    }
    for_operands(index, [&](int operand) {
      if (last_use[operand] != index) return;
      gradients[operand] = Gradient();
      funnels[operand] = {};
    });
  }
  return gradients;
}

// The funnel of node `index`, if its operands that depend on a state all have the same source.
Graph::Funnel Graph::continue_funnel(int index, const std::vector<Gradient>& gradients,
                                     const std::vector<Funnel>& funnels) {
  const auto [op, a, b, c] = nodes_[index];
  const std::array operands{a, b, c};
  const int zero = constant(0);
  std::array given{zero, zero, zero};
  std::shared_ptr<const Gradient> source;
  for (int i = 0; i < operand_count(op) && op != Op::kHypot; ++i) {
    if (gradients[operands[i]].empty()) continue;
    const Funnel& own = funnels[operands[i]];
    if (!own.source || (source && own.source != source)) return {};
    source = own.source;
    given[i] = own.slope;
  }
  if (!source) return {};
  return {source,
          unless_saturated(saturation(index), tangent(index, given[0], given[1], given[2]))};
}

Graph::Gradient Graph::expand(const Funnel& funnel, bool is_steep) {
  Gradient gradient;
  if (equals(funnel.slope, 0)) return gradient;
  for (const auto& [state, node] : *funnel.source)
    gradient.emplace_back(state, make(is_steep ? Op::kScale : Op::kMultiply, node, funnel.slope));
  return gradient;
}

int Graph::unless_saturated(int saturated, int slope) {
  if (equals(saturated, 0)) return slope;
  return make(Op::kWhere, make(Op::kLess, is_finite(slope), saturated), constant(0), slope);
}

// The gradient of node `index`, by merging those of its operands.
Graph::Gradient Graph::chain(int index, const std::vector<Gradient>& gradients) {
  constexpr int kEnd = std::numeric_limits<int>::max();
  const auto [op, a, b, c] = nodes_[index];
  const std::array operands{a, b, c};
  const int count = operand_count(op);
  const int zero = constant(0);
  const int saturated = saturation(index);
  std::array<std::size_t, 3> used{};
  const auto next_state = [&](int i) {
    const Gradient& own = gradients[operands[i]];
    return used[i] < own.size() ? own[used[i]].first : kEnd;
  };
  Gradient gradient;
  for (;;) {
    int state = kEnd;
    for (int i = 0; i < count; ++i) state = std::min(state, next_state(i));
    if (state == kEnd) return gradient;
    std::array given{zero, zero, zero};
    for (int i = 0; i < count; ++i) {
      if (next_state(i) == state) given[i] = gradients[operands[i]][used[i]++].second;
    }
    const bool is_passed_on = op == Op::kAdd && (given[0] == zero || given[1] == zero);
    const int result =
        unless_saturated(saturated, is_passed_on ? given[given[0] == zero ? 1 : 0]
                                                 : tangent(index, given[0], given[1], given[2]));
    if (!equals(result, 0)) gradient.emplace_back(state, result);
  }
}

void Graph::find_hazards(const std::vector<char>& is_needed) {
  const auto count = static_cast<int>(is_needed.size());
  hazards_.assign(count, {});
  std::vector<int> logarithms;
  for (int index = 0; index < count; ++index) {
    if (is_needed[index] == 0) continue;
    const auto [op, a, b, c] = nodes_[index];
    const std::array operands{a, b, c};
    Hazard& own = hazards_[index];
    const auto grow = [&](int node) {
      if (node < 0 || node == own.growth) return;
      own.growth = own.growth < 0 ? node : make(Op::kMaximum, own.growth, node);
    };
    own.least = least_value(index);
    own.is_polynomial = op == Op::kInput || op == Op::kAdd || op == Op::kSubtract ||
                        op == Op::kMultiply || op == Op::kNegative ||
                        (op == Op::kConstant && std::isfinite(value(index)));
    for (int i = 0; i < operand_count(op); ++i) {
      own.is_polynomial &= hazards_[operands[i]].is_polynomial;
      own.is_steep |= hazards_[operands[i]].is_steep;
      own.has_logarithm |= hazards_[operands[i]].has_logarithm;
      grow(hazards_[operands[i]].growth);
    }
    const bool is_exponential = op == Op::kExp || op == Op::kExpm1 || op == Op::kSinh ||
                                op == Op::kCosh || (op == Op::kPower && is_constant(a));
    if (is_exponential && !own.has_logarithm) grow(make(Op::kAbsolute, index));
    own.is_steep |= (op == Op::kSqrt && !(hazards_[a].least > 0)) || op == Op::kCbrt ||
                    op == Op::kArcsin || op == Op::kArccos || op == Op::kArccosh ||
                    (op == Op::kPower && !is_exponential);
    own.has_logarithm |= op == Op::kLog || op == Op::kLog1p || op == Op::kArctanh;
    if (op == Op::kLog) logarithms.push_back(a);
  }
  std::vector<char> marks;
  mark(logarithms, marks);
  for (int index = 0; index < count; ++index) hazards_[index].feeds_logarithm = marks[index] != 0;
}

// As far as it is plain to see.
double Graph::least_value(int index) const {
  const auto [op, a, b, c] = nodes_[index];
  if (op == Op::kConstant) return value(index);
  if (op == Op::kAdd) return hazards_[a].least + hazards_[b].least;
  if (op == Op::kMaximum) return std::max(hazards_[a].least, hazards_[b].least);
  return op == Op::kMultiply && a == b ? 0 : -kInfinity;
}

// A node that is 1 where an exponential has pressed node `index` flat, as in a logistic function.
// Its slope there is far below rounding, though the chain rule may overflow on the way to it.
int Graph::saturation(int index) {
  const auto [op, a, b, c] = nodes_[index];
  const int zero = constant(0);
  const Hazard hazard = hazards_[index];
  const auto is_huge = [&](int node) {
    return make(Op::kLess, constant(1e30), make(Op::kAbsolute, node));
  };
  // A logarithm would bring any value but zero back into view.
  const auto has_vanished = [&] {
    const int tiny = constant(hazard.feeds_logarithm ? 0 : 1e-50);
    return make(Op::kLessEqual, make(Op::kAbsolute, index), tiny);
  };
  const bool is_exponential = op == Op::kExp || (op == Op::kPower && is_constant(a));
  if (is_exponential && !hazard.has_logarithm) return make(Op::kEqual, index, zero);
  if (hazard.growth < 0) return zero;
  if ((op == Op::kDivide && hazards_[b].growth >= 0) || op == Op::kPower || op == Op::kExp) {
    return make(Op::kMinimum, is_huge(hazard.growth), has_vanished());
  }
  if (op == Op::kTanh || op == Op::kArctan)
    return make(Op::kMinimum, is_huge(hazard.growth), is_huge(a));
  return zero;
}

// factor * other_slope. Where the factor passes through zero with a finite `slope`, the term is
// zero however steep `other` is: x sqrt(x) is level at 0, but sqrt(x) sqrt(x) is not.
int Graph::product_term(int factor, int slope, int other, int other_slope) {
  if (!hazards_[other].is_steep) return make(Op::kMultiply, factor, other_slope);
  const int lenient = make(Op::kScale, factor, other_slope);
  if (!hazards_[factor].is_steep) return lenient;
  return make(Op::kWhere, is_finite(slope), lenient, make(Op::kMultiply, factor, other_slope));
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
    case Op::kMultiply: return add(product_term(b, db, a, da), product_term(a, da, b, db));
    case Op::kScale: return add(scale(da, b), scale(a, db));
    case Op::kDivide:  // a quotient of zero may come from an infinite b, so the zero must be a's
      return times(subtract(da, hazards_[b].is_steep ? times(product_term(a, da, b, db), inverse(b))
                                                     : times(db, index)), inverse(b));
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
