// What the constrain stage is asked to do, and what a method sees of that.
#pragma once

#include "kalbound/detail/gaussian.hpp"
#include "kalbound/model.hpp"
#include "kalbound/options.hpp"
#include "model/region.hpp"
#include "solvers/projector.hpp"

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
  const Walls* walls = nullptr;      // what stands for the maps
  bool is_hurried = false;  // the set is likely to be empty, so a search that is lost gives up

  Task with(const Method& other) const {
    return {model,           other, look_ahead, with_soft, moves_covariance,
            minds_curvature, nis,   prediction, previous,  hint,
            follower,        walls, is_hurried};
  }
};

// The state and metric that the solvers see: the caller's, or those with soft rows' states added.
struct Stage {
  const Task& task;
  Gaussian& estimate;
  Metric metric;
  const Gaussian* prediction;
  const double* previous;
  Region* region;  // null if the model's hard rows are all there is

  // If not, set() holds every row, linearised where that is needed.
  bool iterates() const {
    return region != nullptr && !region->is_linear() && task.method.relinearize;
  }
  const Polyhedron& set() const {
    return region != nullptr ? region->set() : task.model.constraints.hard;
  }
  // Where rows are linearised, if that is done only once.
  const double* single_point() const {
    return (!task.method.relinearize && prediction != nullptr ? *prediction : estimate).x.data();
  }
};

// True if the method is one plain projection, which leaves the covariance alone.
inline bool moves_mean_only(const Constraints& constraints, const Method& method) {
  return method.kind == Method::Kind::kProjection && method.max_iterations == 0 &&
         constraints.is_polyhedron_without_equalities();
}

inline Metric metric_of(const Matrix& inverse_weight, const Gaussian& estimate) {
  const bool is_given = inverse_weight.rows() > 0;
  return {is_given ? inverse_weight : estimate.P, is_given};
}

}  // namespace kalbound
