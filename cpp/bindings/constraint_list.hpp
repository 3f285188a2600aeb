// A list of Python's constraint objects, as the source of a step's Constraints.
#pragma once

#include <vector>

#include "binding.hpp"
#include "kalbound/model.hpp"

namespace kalbound::python {

class ConstraintList {
 public:
  // `constraints` is a list or tuple of kalbound's own constraints, and must outlive its use here.
  void adopt(py::handle constraints, int n, const Axes& axes, Constraints& target);
  // Leaves out the functions whose inputs the call does not give.
  void drop_unbindable(const Inputs& inputs, Constraints& target);
  void bind(Inputs& inputs, const Axes& axes, Constraints& target);
  void load(const Inputs& inputs, Index track, Index step, bool is_first, Constraints& target);
  void release();

  const std::vector<Binding>& bindings() const { return bindings_; }
  bool varies() const;
  bool varies_by_track() const;

 private:
  // The first entry of a constraint's `_block`.
  enum class Kind { kBounds, kEquality, kInequality, kRange, kNonlinear };
  struct Block {
    Kind kind = Kind::kBounds;
    int rows = 0;
    Series matrix, lower, upper, variance;  // each may be absent

    template <class Test>
    bool any_of(Test&& test) const {
      const auto holds = [&](const Series& series) { return series && test(series); };
      return holds(matrix) || holds(lower) || holds(upper) || holds(variance);
    }
  };
  void adopt_block(py::handle description, const Axes& axes, Block& block) const;
  void load_block(int index, Index track, Index step, Constraints& target);

  int n_ = 0;
  std::vector<Block> blocks_;
  std::vector<Binding> bindings_;  // one for each of Constraints::nonlinear
  Vector row_;
};

}  // namespace kalbound::python
