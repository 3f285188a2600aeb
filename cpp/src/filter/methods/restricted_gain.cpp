// Sections 3.2 and 4.2. The restricted gain moves the mean as W = I does, by delta, and its Joseph
// covariance is the free one plus delta delta' / NIS.
#include "filter/methods/methods.hpp"

namespace kalbound {

void RestrictedGainMethod::apply(const Stage& stage, Moves& moves, Solution& solution) {
  Gaussian& estimate = stage.estimate;
  delta_ = estimate.x;
  bool has_grown = projection_.move(stage, moves, solution);
  if (delta_.view() != estimate.x.view()) {
    delta_.view() -= estimate.x.view();
    if (stage.task.nis > 0) estimate.add_outer(delta_.data(), 1 / stage.task.nis);
    // A move that is only rounding needs no gain.
    const double rounding = 64 * kEpsilon * estimate.x.view().lpNorm<Eigen::Infinity>();
    if (stage.task.nis == 0 && delta_.view().lpNorm<Eigen::Infinity>() > rounding)
      solution.status |= kNoGain;
    has_grown = true;
  }
  projection_.finish(stage, moves, has_grown);
}

}  // namespace kalbound
