#include "filter/moves.hpp"

#include <stdexcept>

namespace kalbound {

void Moves::reserve(const Polyhedron& set) {
  projector.reserve(set);
  if (set.equalities() > 0) covariance_.reserve(set.dimension());
}

void Moves::move_mean(const Stage& stage, const Metric& metric, double* x, Solution& solution,
                      Findings& findings) {
  const Task& task = stage.task;
  if (stage.iterates()) return iterate(stage, metric, x, solution, true);
  HeldEqualities* held = stage.set().equalities() > 0 ? &findings.held : nullptr;
  if (task.method.max_iterations > 0 && task.moves_covariance) {
    findings.last_change.resize(stage.estimate.size());
    const Budget budget{task.method.max_iterations, stage.previous, findings.last_change.data()};
    projector.project_within(budget, stage.set(), metric, x, solution, held);
  } else {
    projector.project(stage.set(), metric, x, solution, task.hint, held);
  }
}

void Moves::iterate(const Stage& stage, const Metric& metric, double* x, Solution& solution,
                    bool checks_saddles) {
  if (stage.task.method.max_iterations > 0) {
    throw std::invalid_argument(
        "max_iterations needs linear constraints, or relinearize=False: an iteration on "
        "nonlinear ones is not feasible until it ends");
  }
  nonlinear_.project(*stage.region, metric, stage.previous, x, solution,
                     {checks_saddles, stage.task.is_hurried});
}

void Moves::project_covariance(const Stage& stage, const Polyhedron& set,
                               const HeldEqualities& held) {
  covariance_.project(set, held, stage.estimate);
  if (stage.task.follower != nullptr) covariance_.project(set, held, *stage.task.follower);
}

void Moves::hold_equalities(const Stage& stage, const Polyhedron& set, const Metric& metric) {
  projector.project_on_equalities(set, metric, stage.estimate.x.data(), held_);
  project_covariance(stage, set, held_);
}

// Only at the estimate: a new direction on each pass of the iteration would collapse P.
void Moves::carry_covariance(const Stage& stage, const Metric& metric) {
  stage.region->linearize(stage.estimate.x.data());
  mean_ = stage.estimate.x;
  projector.project_on_equalities(stage.set(), metric, mean_.data(), held_);
  project_covariance(stage, stage.set(), held_);
}

}  // namespace kalbound
