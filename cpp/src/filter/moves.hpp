// The moves that every method is made of: of a mean to the set, and of P to its equalities.
#pragma once

#include "filter/covariance_projector.hpp"
#include "filter/task.hpp"
#include "solvers/sqp.hpp"

namespace kalbound {

// What a move of the mean finds beside its Solution, for the covariance that follows it.
struct Findings {
  HeldEqualities held;  // unless the stage iterates
  Vector last_change;   // of the anytime solver
};

// These hold scratch space only: no call depends on the one before.
struct Moves {
  // Takes now the memory that the first violation would otherwise ask for.
  void reserve(const Polyhedron& set);

  // The nearest feasible point, by the solver that the constraints and the method call for.
  void move_mean(const Stage& stage, const Metric& metric, double* x, Solution& solution,
                 Findings& findings);
  void iterate(const Stage& stage, const Metric& metric, double* x, Solution& solution,
               bool checks_saddles);
  // These project the covariances of the estimate and of its follower on the equalities: as a move
  // has found them; of `set`, with the mean; or as they are linearised at the mean, which stays.
  void project_covariance(const Stage& stage, const Polyhedron& set, const HeldEqualities& held);
  void hold_equalities(const Stage& stage, const Polyhedron& set, const Metric& metric);
  void carry_covariance(const Stage& stage, const Metric& metric);

  Projector projector;

 private:
  NonlinearProjector nonlinear_;
  CovarianceProjector covariance_;
  HeldEqualities held_;
  Vector mean_;
};

}  // namespace kalbound
