// The projection on nonlinear constraints, by sequential quadratic programming.
//
// Relinearising alone diverges once the estimate is about a radius of curvature outside. So the
// curvature is learnt by damped BFGS, and each step must lower an exact penalty function. The
// unknown is y in x = estimate + B'y with G = B'B, which makes the objective |y|^2 / 2.
#pragma once

#include <vector>

#include "kalbound/detail/factor.hpp"
#include "solvers/curved_set.hpp"
#include "solvers/projector.hpp"

namespace kalbound {

class NonlinearProjector {
 public:
  struct Effort {
    bool checks_saddles = true;  // if not, any stationary point will do
    bool is_hurried = false;     // if so there is one descent, which ends if its tangents conflict
  };

  // Moves x to a feasible local optimum. If the search fails it starts again from `fallback`,
  // which may be null, and then from points around x. Throws NumericalError rather than return an
  // infeasible point.
  void project(CurvedSet& region, const Metric& metric, const double* fallback, double* x,
               Solution& solution, Effort effort);

 private:
  enum class Outcome { kOptimal, kFeasible, kLost };

  Outcome descend(Solution& solution);
  Outcome search_around(double travelled, Solution& solution);
  Outcome reconsider(Outcome found, Solution& solution);
  bool has_converged(const Solution& solution);
  bool solve_subproblem(Solution& solution);
  bool search_line(const Solution& solution);
  void learn_curvature(const Solution& solution);
  void forget_curvature();
  bool is_feasible(double tolerance, double deviations = 0) const;
  double find_resolution(const Solution& solution);
  double merit(const Vector& y) const;
  void whiten(const Vector& point, Vector& y);
  void whitened_pull(const Solution& solution, Vector& pull);
  void check_shape() const;

  // saddles.cpp
  bool leave_saddle(const Solution& solution);

  CurvedSet* region_ = nullptr;
  const Metric* metric_ = nullptr;
  Projector projector_;
  Root root_;
  Polyhedron relaxed_;
  Matrix hessian_, inverse_;
  Matrix half_, G_;                        // H^-1 B and B'H^-1 B
  Matrix basis_, conjugates_, bent_ones_;  // at a saddle: the last is the Hessian times each
  bool knows_curvature_ = false;
  bool is_relaxed_ = false;
  bool is_hurried_ = false;
  // Lengths in y: of the step in hand, of the shortest so far, and of the rounding errors.
  double length_ = 0, shortest_step_ = 0, resolution_ = 0;
  double first_reach_ = 0;  // of the last descent: how far its first target was, or zero
  int iterations_ = 0;
  std::vector<double> penalties_;
  Vector free_, point_, target_, trial_, best_;
  Vector centre_;  // that the subproblem projects
  Vector scratch_;
  Vector y_, trial_y_, step_, pull_, change_, bent_;
  Solution best_solution_;
};

}  // namespace kalbound
