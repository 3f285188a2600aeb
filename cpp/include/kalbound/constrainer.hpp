// The constrain stage of the pipeline. Methods differ here and nowhere else.
#pragma once

#include <vector>

#include "kalbound/model.hpp"
#include "kalbound/options.hpp"
#include "kalbound/projector.hpp"
#include "kalbound/region.hpp"
#include "kalbound/sqp.hpp"
#include "kalbound/truncation.hpp"

namespace kalbound {

struct Task {
  const Model& model;  // its constraints, and for look-ahead its transition
  const Method& method;
  int look_ahead = 0;
  bool with_soft = true;
  bool moves_covariance = true;
  double nis = 0;                      // for the restricted gain; zero without an innovation
  const double* prediction = nullptr;  // for a single linearisation; null for the estimate itself
  const double* previous = nullptr;    // an earlier feasible state, to start a search from
  const Solution* hint = nullptr;      // an earlier active set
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
  // Projects `other` by I - Upsilon A of the last apply(), which must have had no soft rows.
  void project_covariance(Gaussian& other) { projector_.project_covariance(other); }

 private:
  // The state and metric that the solvers see: the caller's, or those with soft rows' states added.
  struct Stage {
    const Task& task;
    Gaussian& estimate;
    Metric metric;
    const double* previous;
    bool uses_region;
    Solution& solution;
  };

  void apply_with_look_ahead(const Task& task, Gaussian& estimate, Solution& solution);
  void apply_with_horizon(const Task& task, int look_ahead, Gaussian& estimate, Solution& solution);
  void apply_method(const Stage& stage);
  void project(const Stage& stage);
  void truncate(const Stage& stage);
  void move_mean(const Stage& stage, const Metric& metric, double* x);
  const Polyhedron& linear_set(const Stage& stage) const;
  bool iterates(const Stage& stage) const;

  Projector projector_;
  Region region_;
  NonlinearProjector nonlinear_;
  Truncator truncator_;
  Gaussian lifted_, backup_;
  Matrix lifted_weight_, prior_covariance_;
  std::vector<double> variances_;
  Vector free_, last_change_, lifted_point_, lifted_previous_;
  Solution discarded_, mode_solution_;
};

}  // namespace kalbound
