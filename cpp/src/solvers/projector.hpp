// The nearest point of a polyhedron in a metric W: the paper's sections 3.1 and 4.1.
//
// W is never formed. The solvers need only products with G = W^-1, so P may be singular. Every
// tolerance is relative to the terms of the sum that it judges.
#pragma once

#include <memory>
#include <vector>

#include "kalbound/detail/polyhedron.hpp"
#include "kalbound/detail/solution.hpp"
#include "solvers/active_set.hpp"

namespace kalbound {

// The equalities as a projection met them, made orthogonal in its metric. The paper's projector is
// I - Upsilon A = prod (I - gain_i row_i').
struct HeldEqualities {
  int count = 0;
  Matrix rows, gains;
  bool has_rigid = false;     // the metric had no variance along some combination of them
  bool is_magnified = false;  // a small pivot has made a gain large

  // Of the first `number` members.
  void assign(const ActiveSet& factor, int number);
};

// What the anytime solver works with.
struct Budget {
  int iterations;
  const double* start;  // a point that may be feasible, or null
  double* last_change;  // receives the last iteration's move
};

// Throws InfeasibleError if the polyhedron is empty. `x` is padded, like Vector::data().
// Allocates only when a problem is larger than any before, or needs the limit of P + eI.
class Projector {
 public:
  // Takes now the memory that projections on such a set will need.
  void reserve(const Polyhedron& set);
  // The dual active-set method of Goldfarb and Idnani. Rows of `hint` are tried first. `held`,
  // unless it is null, receives the equalities.
  void project(const Polyhedron& set, const Metric& metric, double* x, Solution& solution,
               const Solution* hint = nullptr, HeldEqualities* held = nullptr);
  // With fewer limits a search is as quick, and only the number of the hint's rows is read.
  static bool tries_hinted_rows(const Polyhedron& set) { return set.ids() > 8; }
  // The paper's primal method: every iterate is feasible and no worse than the one before.
  void project_within(const Budget& budget, const Polyhedron& set, const Metric& metric, double* x,
                      Solution& solution, HeldEqualities* held);
  void project_on_equalities(const Polyhedron& set, const Metric& metric, double* x,
                             HeldEqualities& held);

 private:
  enum class Mark : char { kFree, kActive, kImplied };
  struct Violation {
    int id;
    double side;
  };
  struct Problem {
    const Polyhedron& set;
    const Metric& metric;
    double* x;
    Solution& solution;
    HeldEqualities* held = nullptr;
  };

  // projector.cpp
  void begin(const Problem& problem);
  bool hold_equalities(const Problem& problem);
  bool meet_rigid_rows(const Problem& problem);
  bool is_spurious(const Problem& problem, Row c, double limit) const;
  void mend_equalities(const Problem& problem);
  void finish(const Problem& problem);
  bool meets_rows(const Problem& problem) const;
  void note_conflict(const Problem& problem, Violation violation);
  double scale(Row c, double limit) const;
  double unexplained(const Problem& problem, Row c, double limit, double& noise) const;
  void load_residuals(const Problem& problem, const double* x);
  Row row(const Polyhedron& set, int id) const {
    return id < set.dimension() ? axes_.row(id) : set.rows().row(id - set.dimension());
  }
  Projector& helper();

  // dual.cpp
  struct Worst;
  template <class Shape, class Rounding, class IsFree>
  static Worst worst_bound(Shape shape, const Problem& problem, Rounding&& rounding,
                           IsFree&& is_free);
  bool rests_on_one_bound(const Problem& problem);
  bool solve(const Problem& problem, const Solution* hint);
  template <class Shape>
  bool solve_dual(Shape shape, const Problem& problem, const Solution* hint);
  template <class Shape>
  Violation most_violated(Shape shape, const Problem& problem) const;
  template <class Shape>
  bool enter(Shape shape, const Problem& problem, Violation violation);
  double excess(const Problem& problem, int id) const;
  bool polish(const Problem& problem);

  // primal.cpp
  bool find_start(const Budget& budget, const Problem& problem);
  bool is_feasible(const Polyhedron& set, const double* x) const;
  bool activate(const Problem& problem, Violation violation);
  Violation first_blocking(const Problem& problem, double& fraction) const;
  int most_misplaced() const;

  // singular.cpp
  void project_in_limit(const Problem& problem);
  void mend_rows(const Problem& problem);

  ActiveSet active_;
  std::vector<Mark> marks_;
  Rows axes_;
  Vector start_;
  Vector reach_;         // the largest |x_j| on the way, which sets the rounding error of x_j
  double distance_ = 0;  // about (x - start)' W (x - start)
  double tolerance_ = 0;
  bool has_implied_ = false;
  int equalities_ = 0;  // the leading members of active_
  Polyhedron rigid_;    // combinations of equalities along which G has no variance
  ActiveSet flat_;      // all the equalities, orthogonal in the plain metric, for removing rounding
  Vector target_;       // of the primal method
  Vector rigid_move_, on_one_bound_;
  std::vector<Label> conflict_;
  std::unique_ptr<Projector> helper_;
  Solution rigid_solution_, unreported_;
};

}  // namespace kalbound
