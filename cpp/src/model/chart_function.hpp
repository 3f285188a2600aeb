// A function of the state, as a function of its coordinates: the chain rule.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "kalbound/model.hpp"
#include "model/implied_rows.hpp"
#include "model/quaternions.hpp"

namespace kalbound {

// Where a chart is, and where the transition takes it.
struct Anchors {
  Space space;
  Vector present, next;   // states
  bool has_next = false;  // if not, the transition's first result is taken
  Vector turns;           // by coordinate: how far that result has turned each angle
};

class ChartFunction final : public Function {
 public:
  enum class Role {
    kPlain,       // h, or a noise: only its argument is a state
    kConstraint,  // the same, but it may say what the space does already
    kTransition,  // its result is a state too, about the next anchor
    kAhead,       // the same about the present anchor
  };

  ChartFunction(const std::string& name, Role role, Anchors& anchors);
  std::unique_ptr<Function> clone() const override {
    return std::make_unique<ChartFunction>(name(), role_, anchors_);  // it stands for nothing yet
  }

  // It stands for `function`, or without one for M x. Both must outlive its use.
  void stand_for(Function* function, const Rows* M = nullptr);
  // A transition adds the model's B u, and a constraint needs its limits.
  void set_model(const Model& model) { model_ = &model; }
  void set_constraint(const NonlinearConstraint& constraint, bool may_imply) {
    constraint_ = &constraint;
    may_imply_ = may_imply;
  }

  bool has_jacobian() const override { return inner_ == nullptr || inner_->has_jacobian(); }
  const Vector& evaluate(const double* x) override;
  View evaluate_array(const double* x) override;
  const Rows& differentiate(const double* x, const Surroundings& around) override;
  Linearization linearize(const double* x, const Surroundings& around) override;
  const Matrix* differentiate_inputs(const double* x, const Matrix& U,
                                     const std::vector<int>* angles) override;

 private:
  bool gives_state() const { return role_ == Role::kTransition || role_ == Role::kAhead; }
  const double* enter(const double* x);
  const Vector& inner_value();
  const Vector& leave(const Vector& result, const double* x);
  void plan(const Rows& J);
  void chain_arguments(const Rows& J, const double* x);
  void chain_rotations(const Matrix& from, Matrix& to) const;
  void drop_length(int row, double along, double* slopes);
  void drop_differenced_lengths();
  const Vector& snapped(const Vector& value) {
    const bool has_lengths = static_cast<int>(length_slopes_.size()) == value.size();
    return *(has_lengths ? &snap(value) : &value);
  }
  const Vector& snap(const Vector& value);
  Linearization cleaned(const Vector& value);

  Role role_;
  Anchors& anchors_;
  Function* inner_ = nullptr;
  const Rows* matrix_ = nullptr;
  const Model* model_ = nullptr;
  const NonlinearConstraint* constraint_ = nullptr;
  bool may_imply_ = false;  // some of its rows
  ImpliedRows implied_;
  Vector state_, product_, result_, near_, linearized_at_;
  bool is_linearized_ = false;  // there, by the last call
  Matrix by_entries_;           // the slopes of the result's quaternions
  Matrix by_inputs_, input_jacobian_;
  // From an offset in the inner Jacobian: of one entry, or of each quaternion's four.
  struct Move {
    Index from;
    double* to;
  };
  std::vector<Move> copies_;
  std::vector<std::vector<Move>> turns_;
  std::uint64_t planned_for_ = 0;
  std::vector<double> length_slopes_;  // by row: of one that depends on nothing but a length
};

}  // namespace kalbound
