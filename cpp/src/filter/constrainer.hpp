// The constrain stage of the pipeline. It makes a Stage of look-ahead and soft rows, for a method.
#pragma once

#include "filter/map_search.hpp"
#include "filter/methods/methods.hpp"
#include "filter/methods/nearly_linear.hpp"
#include "filter/soft_states.hpp"
#include "model/penalties.hpp"

namespace kalbound {

class Constrainer {
 public:
  // True if apply() would change nothing. Most steps of most filters end here.
  static bool is_idle(const Task& task, const double* x) {
    const Constraints& constraints = task.model.constraints;
    if (task.look_ahead > 0 || !constraints.is_polyhedron()) return false;
    if (constraints.hard.is_whole_space()) return true;
    return task.method.kind != Method::Kind::kTruncation && constraints.hard.equalities() == 0 &&
           constraints.hard.contains(x);
  }

  // Takes now the memory that the first violation would otherwise ask for.
  void reserve(const Constraints& constraints);
  // Leaves `estimate` tidy. After an exception it is undefined.
  void apply(const Task& task, Gaussian& estimate, Solution& solution) {
    if (!apply_directly(task, estimate, solution)) apply_in_general(task, estimate, solution);
  }
  // Its two halves. The first reads no `task.previous`, and returns false if it did nothing.
  bool apply_directly(const Task& task, Gaussian& estimate, Solution& solution);
  void apply_in_general(const Task& task, Gaussian& estimate, Solution& solution);

  // For the search of a map: the same with `task.walls` in the maps' place.
  void apply_within_walls(const Task& task, int look_ahead, Gaussian& estimate, Solution& solution);
  // Whether that went along a curve across which P is thin.
  bool has_followed_curves() const { return has_followed_curves_; }

 private:
  void apply_with_look_ahead(const Task& task, Gaussian& estimate, Solution& solution);
  void apply_with_horizon(const Task& task, int look_ahead, Gaussian& estimate, Solution& solution);
  void apply_to_rows(const Task& task, int look_ahead, Gaussian& estimate, Solution& solution);
  void apply_with_penalties(const Task& task, int look_ahead, Gaussian& estimate,
                            Solution& solution);
  void apply_to_region(const Task& task, int look_ahead, const Constraints* soft,
                       Gaussian& estimate, Solution& solution);
  void apply_to_stage(const Stage& stage, Solution& solution);
  void apply_method(const Stage& stage, Solution& solution);

  MapSearch map_search_;
  bool has_followed_curves_ = false;
  Region region_;
  SoftStates soft_states_;
  Penalties penalties_;
  Gaussian before_look_ahead_, before_penalties_;

  Moves moves_;
  ProjectionMethod projection_;
  RestrictedGainMethod restricted_gain_;
  TruncationMethod truncation_;
  CurveFollower curves_;
  NearlyLinearProjection nearly_linear_;
};

}  // namespace kalbound
