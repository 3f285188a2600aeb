// A Program as a function of the state, with its other inputs taken from series.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "kalbound/function.hpp"
#include "tracing/program.hpp"

namespace kalbound {

class TracedFunction final : public Function {
 public:
  // An argument after the state. Its entries follow those of the arguments before it.
  struct Input {
    const char* name;
    View shape;
    const Series* values;  // null if the program was recorded without this argument
    bool has_noise = false;
  };

  // `shape` is that of the result, which is in C order.
  TracedFunction(std::string name, std::shared_ptr<const Program> program, const View& shape,
                 std::vector<Input> inputs);
  std::unique_ptr<Function> clone() const override {
    return std::make_unique<TracedFunction>(*this);
  }
  void keep_in(FunctionHolder& slot) const override;
  // One whose inputs have these entries for good.
  static FunctionHolder with_parameters(std::string name, std::shared_ptr<const Program> program,
                                        const View& parameters);

  const std::shared_ptr<const Program>& program() const { return program_; }
  const View& shape() const { return shape_; }
  const std::vector<Input>& inputs() const { return inputs_; }
  // Takes values_of(i) for input i from now on. False if one has not the shape that was recorded.
  template <class ValuesOf>
  bool feed(ValuesOf&& values_of) {
    input_extent_ = {};
    std::size_t position = 0;
    for (Input& input : inputs_) {
      const Series* values = values_of(position++);
      if ((values == nullptr) != (input.values == nullptr)) return false;
      if (values == nullptr) continue;
      if (!values->first().has_shape_of(input.shape)) return false;
      input.values = values;
      input_extent_.include(values->extent());
    }
    return true;
  }
  bool take_inputs(Place place) override;
  Change refresh(Place place, Matrix& matrix, bool is_covariance) override;
  // The entries of the inputs, as last taken.
  const double* parameters() const { return registers_.data() + dimension(); }
  // Throws std::invalid_argument if the inputs make a time step negative at x.
  void check_time_steps(const double* x);

  bool has_jacobian() const override { return true; }
  const Matrix* differentiate_inputs(const double* x, const Matrix& U,
                                     const std::vector<int>* angles) override;
  const Vector& evaluate(const double* x) override;
  View evaluate_array(const double* x) override;
  const Rows& differentiate(const double* x, const Surroundings& around) override {
    return linearize(x, around).jacobian;
  }
  Linearization linearize(const double* x, const Surroundings& around) override;

 private:
  struct Entry {
    int offset;  // in the result or the Jacobian
    int source;  // the register
  };
  bool read_inputs(Place place);
  bool read_array(const Input& input, Place place, double*& parameter);
  bool is_linearized_at(const double* x) const;
  bool is_settled(int source) const;
  void run(const double* x, bool with_jacobian);

  std::shared_ptr<const Program> program_;
  View shape_;
  std::vector<Input> inputs_;
  std::vector<double> registers_, taken_;
  std::vector<Entry> outputs_, derivatives_, input_derivatives_;  // that are no constants
  std::vector<Entry> in_matrix_;                                  // outputs_, placed in a Matrix
  Matrix input_jacobian_;
  bool is_linearized_ = false;  // the registers hold the derivatives at their inputs
};

}  // namespace kalbound
