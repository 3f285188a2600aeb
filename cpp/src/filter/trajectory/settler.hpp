// From a chain's solution, which meets the tangents of the constraints, to a feasible state.
#pragma once

#include <memory>

#include "filter/trajectory/linearizer.hpp"

namespace kalbound {

class Settler {
 public:
  explicit Settler(const Space& space);

  void reserve(const Constraints& constraints) {
    if (!chart_) constrainer_.reserve(constraints);
  }
  // Makes the mean feasible in the metric of P. In a space the mean is in coordinates about
  // `anchor`, and the estimate is then reset.
  void settle(const Model& given, const double* anchor, Gaussian& estimate);
  // The same for a filter's estimate, whose P is flat on the curves' tangents at `anchor`, and is
  // carried along. `follower` is as in reset().
  void settle_estimate(const Model& given, const double* anchor, Gaussian& estimate, int look_ahead,
                       Vector& follower);
  // Resets an estimate about the same anchor as the last, and moves it nowhere else.
  void leave_chart(Gaussian& estimate) const;
  // Adds the limits that the last estimate has come to rest on. Returns whether one is new.
  bool note_limits(Reached& reached) const;
  Status status() const { return solution_.status; }

  // Moves each entry that is no angle or quaternion to within its bounds.
  void clamp(const Model& model, double* state) const;

 private:
  Task open(const Model& given, const double* anchor, const Gaussian& estimate, int look_ahead);
  void move(const Task& task, Gaussian& estimate);
  void remove_rounding(const Task& task, const Gaussian& estimate);

  Space space_;
  std::unique_ptr<Chart> chart_;  // null in a flat space
  const Constraints* constraints_ = nullptr;
  Constrainer constrainer_;
  Method projection_;
  Gaussian moved_, on_tangent_;
  Solution solution_;
};

}  // namespace kalbound
