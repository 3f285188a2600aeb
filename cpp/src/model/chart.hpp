// A model on a Space, as a flat model on its coordinates.
//
// So no stage, method or solver knows of angles or quaternions. With a quaternion, the extended
// filter on this model is the error-state filter.
#pragma once

#include <deque>
#include <vector>

#include "model/chart_function.hpp"

namespace kalbound {

class Chart {
 public:
  // What a call needs of the model.
  struct Needs {
    bool moves = false;
    bool measures = false;
    int look_ahead = 0;
  };

  explicit Chart(const Space& space);
  Chart(const Chart&) = delete;
  Chart& operator=(const Chart&) = delete;
  ~Chart() = default;

  const Space& space() const { return anchors_.space; }
  const Vector& anchor() const { return anchors_.present; }

  // Whether the open model has a hard equality that may read a rotation.
  bool holds_rotations() const { return present_.holds_rotations; }

  // The model about `anchor`, which is a state. Both are valid until the next open().
  const Model& open(const Model& model, const double* anchor, Needs needs);
  // Before the prediction, if its anchor is not to be the prediction itself.
  void set_next_anchor(const double* state);
  // After it: the chart moves there.
  void arrive();
  void move_to(const double* anchor);
  // Gives each limit on an angle the whole turns that bring it nearest to these coordinates.
  void place_limits(const double* x);
  // The state at x: wrapped, normalised, and exactly within the bounds that x meets to rounding.
  void to_state(const double* x, double* state) const;

 private:
  // One step's model.
  struct Sheet {
    const Model* given = nullptr;
    Model flat;
    // The functions that `flat` has no use for at present.
    FunctionHolder spare_f, spare_h, spare_Q, spare_R;
    std::vector<FunctionHolder> spare_constraints;
    std::deque<Rows> curved_rows;  // the linear rows that read a quaternion
    bool limits_angles = false;
    bool holds_rotations = false;
  };
  using Role = ChartFunction::Role;

  ChartFunction* wrap(FunctionHolder& slot, FunctionHolder& spare, Role role, Function* function,
                      const Rows* matrix, const char* name);
  void open_transition(Sheet& sheet, Role role);
  void open_sensor(Sheet& sheet);
  bool reads_quaternion(Row c) const;
  void compress(Row c, double* to) const;

  // chart_limits.cpp
  void open_constraints(Sheet& sheet);
  void open_maps(Sheet& sheet) const;
  NonlinearConstraint& add_curved(Sheet& sheet, std::size_t position, Function* function,
                                  const Rows* row);
  void write_limits(Sheet& sheet, const double* x);
  void write_row(Sheet& sheet, Row c, Interval limits, Label label, double variance,
                 const double* x);

  Anchors anchors_;
  std::vector<char> is_angle_;  // by entry
  Sheet present_;
  std::deque<Sheet> ahead_;
  Vector axis_, row_, coordinates_;
};

}  // namespace kalbound
