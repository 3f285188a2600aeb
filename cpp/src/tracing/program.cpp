// From a Recording, which may come from a file, to a Program that is safe to run.
#include "tracing/program.hpp"

#include <array>
#include <numeric>
#include <stdexcept>

#include "tracing/encoder.hpp"
#include "tracing/operations.hpp"

namespace kalbound {
namespace {

constexpr std::int64_t kMaxJacobian = 16'000'000;

void require(bool condition, const char* fault) {
  if (!condition) throw std::invalid_argument(std::string("invalid operation list: ") + fault);
}

bool is_index(std::int64_t index, std::size_t size) {
  return index >= 0 && index < static_cast<std::int64_t>(size);
}

void validate(const Operation& operation, std::size_t position, const Recording& recording) {
  const std::vector<double>& constants = recording.constants;
  require(is_index(static_cast<int>(operation.op), kOperandCounts.size()), "unknown operation");
  const std::array operands{operation.a, operation.b, operation.c};
  for (int i = 0; i < operand_count(operation.op); ++i) {
    require(is_index(operands[i], position), "an operand does not come before its use");
  }
  if (operation.op == Op::kInput) require(is_index(operation.a, recording.inputs), "no such input");
  if (operation.op == Op::kConstant)
    require(is_index(operation.a, constants.size()), "no such constant");
  if (!is_lookup(operation.op)) return;
  const std::int64_t last = operation.b + 2 * std::int64_t{operation.c} - 1;
  require(operation.b >= 0 && operation.c > 0 && is_index(last, constants.size()), "no such table");
  for (int i = 1; i < operation.c; ++i) {
    require(constants[operation.b + i - 1] <= constants[operation.b + i], "a table is not sorted");
  }
}

void validate(const Recording& recording) {
  const std::size_t count = recording.operations.size();
  require(count <= kMaxOperations, "more than 1000000 operations");
  require(recording.states >= 0 && recording.states <= recording.inputs &&
              recording.inputs <= kMaxOperations,
          "a wrong number of inputs");
  require(static_cast<std::int64_t>(recording.outputs.size()) *
                  (recording.states + static_cast<std::int64_t>(recording.noisy.size())) <=
              kMaxJacobian,
          "too large a Jacobian");
  for (std::size_t i = 0; i < count; ++i) validate(recording.operations[i], i, recording);
  for (const int input : recording.noisy)
    require(input >= recording.states && input < recording.inputs, "no such input");
  for (const int output : recording.outputs) require(is_index(output, count), "no such output");
  for (const int step : recording.time_steps) require(is_index(step, count), "no such time step");
}

// `operation`, with its operands renumbered by `numbers` and its unused fields cleared.
Operation renumber(const Operation& operation, const std::vector<int>& numbers) {
  const int count = operand_count(operation.op);
  if (is_lookup(operation.op))
    return {operation.op, numbers[operation.a], operation.b, operation.c};
  return {operation.op, numbers[operation.a], count > 1 ? numbers[operation.b] : 0,
          count > 2 ? numbers[operation.c] : 0};
}

// Returns the node of each operation.
std::vector<int> replay(const Recording& recording, Graph& graph) {
  std::vector<int> nodes;
  for (const Operation& operation : recording.operations) {
    if (operation.op == Op::kInput) {
      nodes.push_back(graph.input(operation.a));
    } else if (operation.op == Op::kConstant) {
      nodes.push_back(graph.constant(recording.constants[operation.a]));
    } else {
      const Operation own = renumber(operation, nodes);
      nodes.push_back(graph.make(own.op, own.a, own.b, own.c));
    }
  }
  return nodes;
}

}  // namespace

Program::Program(const Recording& recording)
    : recording_(recording),
      states_(recording.states),
      inputs_(recording.inputs),
      tables_(recording.constants) {
  validate(recording);
  Graph graph(tables_);
  const std::vector<int> nodes = replay(recording, graph);
  for (const int output : recording.outputs) outputs_.push_back(nodes[output]);
  for (const int step : recording.time_steps) time_steps_.push_back(nodes[step]);

  const auto noisy = static_cast<int>(recording.noisy.size());
  std::vector<int> columns(inputs_, -1);
  std::iota(columns.begin(), columns.begin() + states_, 0);
  for (int k = 0; k < noisy; ++k) columns[recording.noisy[k]] = states_ + k;
  const std::vector<Graph::Gradient> gradients = graph.differentiate(outputs_, columns);
  input_derivatives_.assign(outputs_.size() * noisy, graph.constant(0));
  const auto rows = static_cast<int>(outputs_.size());
  derivatives_.assign(outputs_.size() * states_, graph.constant(0));
  pattern_.edit().reset(rows, states_);
  for (int i = 0; i < rows; ++i) {
    for (const auto& [state, node] : gradients[outputs_[i]]) {
      if (state >= states_) {
        input_derivatives_[static_cast<std::size_t>(i) * noisy + state - states_] = node;
        continue;
      }
      derivatives_[static_cast<std::size_t>(i) * states_ + state] = node;
      pattern_.edit()(i, state) = 1;
    }
  }
  pattern_.index();

  std::vector<int> roots = outputs_;
  roots.insert(roots.end(), time_steps_.begin(), time_steps_.end());
  std::vector<char> for_value;
  graph.mark(roots, for_value);
  roots.insert(roots.end(), derivatives_.begin(), derivatives_.end());
  roots.insert(roots.end(), input_derivatives_.begin(), input_derivatives_.end());
  std::vector<char> for_either;
  graph.mark(roots, for_either);

  std::vector<int> registers(graph.size(), 0);
  registers_.assign(inputs_, 0.0);
  const auto allocate = [&](int node, double value) {
    registers[node] = static_cast<int>(registers_.size());
    registers_.push_back(value);
  };
  for (int node = 0; node < graph.size(); ++node) {
    if (graph.node(node).op == Op::kInput) registers[node] = graph.node(node).a;
    if (graph.is_constant(node) && for_either[node] != 0) allocate(node, graph.value(node));
  }
  first_result_ = static_cast<int>(registers_.size());
  const Encoder encoder(graph, roots, for_either);
  for (const bool is_value_pass : {true, false}) {
    for (int node = 0; node < graph.size(); ++node) {
      const bool is_due = for_either[node] != 0 && (for_value[node] != 0) == is_value_pass;
      if (!is_due || operand_count(graph.node(node).op) == 0 || encoder.is_absorbed(node)) continue;
      code_.push_back(encoder.encode(node, registers));
      allocate(node, 0);
    }
    code_.push_back({is_value_pass ? Instruction::Kind::kEndOfValue : Instruction::Kind::kEnd});
    registers_.push_back(0);
  }
  for (std::vector<int>* list : {&outputs_, &time_steps_, &derivatives_, &input_derivatives_}) {
    for (int& node : *list) node = registers[node];
  }
}

}  // namespace kalbound
