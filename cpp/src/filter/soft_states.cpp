#include "filter/soft_states.hpp"

#include <algorithm>

namespace kalbound {
namespace {

// `point`, or null, padded with zeros.
const double* extended(const double* point, int n, int dimension, Vector& to) {
  if (point == nullptr) return nullptr;
  to.reset(dimension);
  std::copy_n(point, n, to.data());
  return to.data();
}

}  // namespace

Stage SoftStates::add_to(const Stage& stage) {
  const Task& task = stage.task;
  Region& region = *stage.region;
  Gaussian& estimate = stage.estimate;
  const int n = estimate.size();
  // A nonlinear row may be undefined beyond the bounds.
  extended(stage.single_point(), n, n, point_);
  if (task.method.relinearize) task.model.constraints.hard.clamp(point_.data());
  region.linearize(point_.data());
  region.lift(stage.metric.G, variances_);
  const int dimension = region.dimension();
  if (!estimate.is_square_root() && region.has_precise_equality(estimate.P)) estimate.take_root();
  estimate_.extend(estimate, variances_);
  const int weighted = stage.metric.is_definite ? dimension : 0;
  inverse_weight_.reset(weighted, weighted);
  for (int i = 0; i < weighted; ++i) {
    if (i < n) std::copy_n(stage.metric.G.row(i), n, inverse_weight_.row(i));
    if (i >= n) inverse_weight_(i, i) = variances_[i - n];
  }
  const bool uses_prediction = stage.prediction != nullptr && !region.is_linear();
  if (uses_prediction) prediction_.extend(*stage.prediction, variances_);
  return {task,
          estimate_,
          metric_of(inverse_weight_, estimate_),
          uses_prediction ? &prediction_ : nullptr,
          extended(stage.previous, n, dimension, previous_),
          &region};
}

}  // namespace kalbound
