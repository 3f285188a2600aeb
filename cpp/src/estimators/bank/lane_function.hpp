// A traced function on a bank's lanes.
#pragma once

#include <memory>

#include "estimators/bank/lane_masks.hpp"
#include "model/traced_function.hpp"

namespace kalbound {

class LaneFunction {
 public:
  // A row of the Jacobian, with one value per lane.
  struct LaneRow {
    const double* registers;
    const int* sources;
    const int* columns;
    int count;

    KALBOUND_INLINE LanePack weight(int column) const {
      return Lanes<0>::at(registers, sources[column]);
    }
  };

  // Whether `function` is a traced one with these sizes.
  static bool accepts(const Function& function, int n, int outputs);
  void prepare(const Function& function);
  // Returns the mask of the lanes whose result is not finite or whose time step is negative.
  LanePack run(const double* x, bool with_jacobian);
  LanePack value(int i) const { return Lanes<0>::at(registers_.data(), program_->outputs()[i]); }
  LaneRow row(int i) const {
    const Row pattern = program_->pattern().row(i);
    return {registers_.data(), program_->derivatives().data() + Index{i} * program_->states(),
            pattern.columns, pattern.count};
  }

 private:
  std::shared_ptr<const Program> program_;
  Buffer registers_;
};

}  // namespace kalbound
