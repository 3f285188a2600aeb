// Programs, as kalbound.trace builds and calls them.
#include <memory>

#include "filter_core.hpp"
#include "tracing/program.hpp"

namespace kalbound::python {
namespace {

using Integers = py::array_t<std::int32_t, py::array::c_style>;
using Numbers = py::array_t<double, py::array::c_style>;

std::shared_ptr<Program> compile(int states, int inputs, const Integers& operations,
                                 const Numbers& constants, const Integers& outputs,
                                 const Integers& time_steps, const Integers& noisy) {
  if (operations.ndim() != 2 || operations.shape(1) != 4) {
    throw std::invalid_argument("invalid operation list: it must have four columns");
  }
  Recording recording{states,
                      inputs,
                      {},
                      {constants.data(), constants.data() + constants.size()},
                      {outputs.data(), outputs.data() + outputs.size()},
                      {time_steps.data(), time_steps.data() + time_steps.size()},
                      {noisy.data(), noisy.data() + noisy.size()}};
  for (Index i = 0; i < operations.shape(0); ++i) {
    const std::int32_t* fields = operations.data(i);
    recording.operations.push_back({static_cast<Op>(fields[0]), fields[1], fields[2], fields[3]});
  }
  return std::make_shared<Program>(recording);
}

// The value, or the Jacobian. Unlike in a filter, NaN is a result like any other.
py::object evaluate(const Program& program, const Numbers& inputs, bool wants_jacobian) {
  if (inputs.size() != program.inputs())
    throw std::invalid_argument("invalid operation list: wrong inputs");
  std::vector<double> registers = program.initial_registers();
  std::copy_n(inputs.data(), inputs.size(), registers.begin());
  program.run(registers.data(), wants_jacobian);
  std::vector<double> result;
  for (const int source : wants_jacobian ? program.derivatives() : program.outputs())
    result.push_back(registers[source]);
  return to_array(result.data(), static_cast<int>(result.size()));
}

}  // namespace

// The arguments of its constructor.
py::tuple save_program(const Program& program) {
  const Recording& recording = program.recording();
  const auto array = [](const auto& values) {
    return copied({static_cast<Index>(values.size())}, values.data());
  };
  std::vector<std::int32_t> fields;
  for (const auto& [op, a, b, c] : recording.operations)
    fields.insert(fields.end(), {static_cast<std::int32_t>(op), a, b, c});
  return py::make_tuple(recording.states, recording.inputs,
                        copied({static_cast<Index>(recording.operations.size()), 4}, fields.data()),
                        array(recording.constants), array(recording.outputs),
                        array(recording.time_steps), array(recording.noisy));
}

std::shared_ptr<Program> restore_program(const py::tuple& saved) {
  return compile(saved[0].cast<int>(), saved[1].cast<int>(), Integers(saved[2]), Numbers(saved[3]),
                 Integers(saved[4]), Integers(saved[5]), Integers(saved[6]));
}

void bind_program(py::module_& module) {
  py::class_<Program, std::shared_ptr<Program>>(module, "Program", py::module_local())
      .def(py::init(&compile))
      .def("evaluate", &evaluate);
  py::list names;
#define KALBOUND_NAME(code, name, operands) names.append(name);
  KALBOUND_OPERATIONS(KALBOUND_NAME)
#undef KALBOUND_NAME
  module.attr("OPERATIONS") = py::tuple(names);
  module.attr("MAX_OPERATIONS") = kMaxOperations;
}

}  // namespace kalbound::python
