// The constrain stage of the pipeline. Methods differ here and nowhere else.
#pragma once

#include <vector>

#include "kalbound/detail/curvature.hpp"
#include "kalbound/detail/penalties.hpp"
#include "kalbound/detail/projector.hpp"
#include "kalbound/detail/region.hpp"
#include "kalbound/detail/sqp.hpp"
#include "kalbound/detail/truncation.hpp"
#include "kalbound/model.hpp"
#include "kalbound/options.hpp"

namespace kalbound {

struct Task {
  const Model& model;  // its constraints, and for look-ahead its transition
  const Method& method;
  int look_ahead = 0;
  bool with_soft = true;
  bool moves_covariance = true;
  bool minds_curvature = true;  // false if the caller has
  double nis = 0;               // for the restricted gain; zero without an innovation
  // What the update started from, which may be the estimate itself. Null if that is not known.
  const Gaussian* prediction = nullptr;
  const double* previous = nullptr;  // an earlier feasible state, to start a search from
  const Solution* hint = nullptr;    // an earlier active set
  Gaussian* follower = nullptr;      // its P is projected as the estimate's is. Not with soft rows
};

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

  // True if the method is one plain projection, which leaves the covariance alone.
  static bool moves_mean_only(const Constraints& constraints, const Method& method) {
    return method.kind == Method::Kind::kProjection && method.max_iterations == 0 &&
           constraints.is_polyhedron() && constraints.hard.equalities() == 0;
  }

  // Takes now the memory that the first violation would otherwise ask for.
  void reserve(const Constraints& constraints);
  // Leaves `estimate` tidy. After an exception it is undefined.
  void apply(const Task& task, Gaussian& estimate, Solution& solution);

 private:
  // The state and metric that the solvers see: the caller's, or those with soft rows' states added.
  struct Stage {
    const Task& task;
    Gaussian& estimate;
    Metric metric;
    const Gaussian* prediction;
    const double* previous;
    bool uses_region;
    Solution& solution;
  };

  void apply_with_look_ahead(const Task& task, Gaussian& estimate, Solution& solution);
  void apply_with_horizon(const Task& task, int look_ahead, Gaussian& estimate, Solution& solution);
  void apply_with_penalties(const Task& task, int look_ahead, Gaussian& estimate,
                            Solution& solution);
  void apply_to_region(const Task& task, int look_ahead, const Constraints* soft,
                       Gaussian& estimate, Solution& solution);
  void apply_to_stage(const Stage& stage);
  void apply_method(const Stage& stage);
  void resolve_soft_equalities(Gaussian& estimate);
  bool is_along_curves(const Stage& stage);
  void follow_curves(const Stage& stage);
  void project_covariance(const Stage& stage);
  void carry_covariance(const Stage& stage, const Metric& metric);
  const double* single_point(const Stage& stage) const;
  void project(const Stage& stage);
  void truncate(const Stage& stage);
  void move_mean(const Stage& stage, const Metric& metric, double* x);
  const Polyhedron& linear_set(const Stage& stage) const;
  bool iterates(const Stage& stage) const;

  Projector projector_;
  Region region_;
  NonlinearProjector nonlinear_;
  Curvature curvature_;
  Penalties penalties_;
  Truncator truncator_;
  Gaussian lifted_, lifted_prediction_, backup_, unpenalized_;
  Matrix lifted_weight_, prior_covariance_;
  std::vector<double> variances_;
  Vector free_, last_change_, lifted_point_, lifted_previous_;
  Solution discarded_, mode_solution_;
};

}  // namespace kalbound
