// A function given as a flat list of operations, evaluated with its exact Jacobian.
#pragma once

#include <cstdint>
#include <vector>

#include "kalbound/detail/storage.hpp"
#include "tracing/instructions.hpp"

namespace kalbound {

// Code, NumPy's name for it, number of operands. The position in this list is stored in users'
// pickles: only ever append. `input` and `constant` take an index, and the two table lookups take
// an operand, the table's offset among the constants, and its length.
#define KALBOUND_OPERATIONS(X)       \
  X(kInput, "input", 0)              \
  X(kConstant, "constant", 0)        \
  X(kAdd, "add", 2)                  \
  X(kSubtract, "subtract", 2)        \
  X(kMultiply, "multiply", 2)        \
  X(kDivide, "divide", 2)            \
  X(kNegative, "negative", 1)        \
  X(kPower, "power", 2)              \
  X(kSqrt, "sqrt", 1)                \
  X(kCbrt, "cbrt", 1)                \
  X(kExp, "exp", 1)                  \
  X(kExpm1, "expm1", 1)              \
  X(kLog, "log", 1)                  \
  X(kLog1p, "log1p", 1)              \
  X(kSin, "sin", 1)                  \
  X(kCos, "cos", 1)                  \
  X(kTan, "tan", 1)                  \
  X(kArcsin, "arcsin", 1)            \
  X(kArccos, "arccos", 1)            \
  X(kArctan, "arctan", 1)            \
  X(kSinh, "sinh", 1)                \
  X(kCosh, "cosh", 1)                \
  X(kTanh, "tanh", 1)                \
  X(kArcsinh, "arcsinh", 1)          \
  X(kArccosh, "arccosh", 1)          \
  X(kArctanh, "arctanh", 1)          \
  X(kArctan2, "arctan2", 2)          \
  X(kHypot, "hypot", 2)              \
  X(kAbsolute, "absolute", 1)        \
  X(kSign, "sign", 1)                \
  X(kFloor, "floor", 1)              \
  X(kRemainder, "remainder", 2)      \
  X(kMinimum, "minimum", 2)          \
  X(kMaximum, "maximum", 2)          \
  X(kLess, "less", 2)                \
  X(kLessEqual, "less_equal", 2)     \
  X(kEqual, "equal", 2)              \
  X(kWhere, "where", 3)              \
  X(kInterp, "interp", 1)            \
  X(kInterpSlope, "interp_slope", 1) \
  X(kScale, "scale", 2)

enum class Op : std::int32_t {
#define KALBOUND_CODE(code, name, operands) code,
  KALBOUND_OPERATIONS(KALBOUND_CODE)
#undef KALBOUND_CODE
};

inline constexpr int kMaxOperations = 1'000'000;

// Its operands are the positions of earlier operations.
struct Operation {
  Op op;
  std::int32_t a = 0, b = 0, c = 0;
};

struct Recording {
  int states = 0;  // the first inputs, which the Jacobian is taken by
  int inputs = 0;  // including the states
  std::vector<Operation> operations;
  std::vector<double> constants;
  std::vector<int> outputs;
  std::vector<int> time_steps;  // operations whose value must not be negative
  std::vector<int> noisy;       // further inputs that the Jacobian is taken by
};

// A Recording with its derivative, shared subexpressions merged and constants folded. Immutable.
//
// The registers are the inputs, the constants, then one for the result of each instruction.
class Program {
 public:
  // Throws std::invalid_argument for a recording that is malformed or too long.
  explicit Program(const Recording& recording);

  const Recording& recording() const { return recording_; }
  int states() const { return states_; }
  int inputs() const { return inputs_; }
  bool is_constant(int position) const { return position >= inputs_ && position < first_result_; }
  const std::vector<double>& initial_registers() const { return registers_; }
  const std::vector<int>& outputs() const { return outputs_; }
  const std::vector<int>& time_steps() const { return time_steps_; }
  // The Jacobian's structural non-zeros, and the register of each entry, row by row.
  const Rows& pattern() const { return pattern_; }
  const std::vector<int>& derivatives() const { return derivatives_; }
  // The same registers for the noisy inputs.
  const std::vector<int>& input_derivatives() const { return input_derivatives_; }

  // Throws std::invalid_argument if a time step is negative.
  void run(double* registers, bool with_jacobian) const;
  // The same on a bank's lanes, where each register is a group of doubles. Never throws.
  void run_lanes(double* registers, bool with_jacobian) const;

 private:
  template <class Shape>
  void interpret(double* registers, bool with_jacobian) const;

  Recording recording_;
  int states_;
  int inputs_;
  int first_result_ = 0;  // among the registers
  std::vector<Instruction> code_;
  std::vector<double> registers_, tables_;
  std::vector<int> outputs_, time_steps_, derivatives_, input_derivatives_;
  Rows pattern_;
};

}  // namespace kalbound
