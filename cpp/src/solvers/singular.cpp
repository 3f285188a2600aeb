// The projection for P + eI as e -> 0, where the constraints cannot be met within the range of P.
//
// The limit moves as little as possible outside the range, in the Euclidean norm, and then as
// little as possible inside it, in the metric of P. This is rare, and it allocates.
#include <algorithm>
#include <cmath>

#include "kalbound/detail/factor.hpp"
#include "linalg/shape.hpp"
#include "solvers/projector.hpp"

namespace kalbound {
namespace {

// Outside the range a move costs 1 / kStiffness times as much as inside.
constexpr double kStiffness = 1e-6;
constexpr int kRecentrings = 200;
// Of the size of x: the most that is taken for rounding.
constexpr double kSlip = 1e-5;

// The orthogonal projector on the row space of `root`, by Gram-Schmidt done twice.
Matrix range_projector(const Root& root) {
  Matrix basis = root.rows();
  const AnySize shape{basis.cols()};
  Matrix projector(shape.n, shape.n);
  for (int k = 0; k < root.rank(); ++k) {
    double* v = basis.row(k);
    for (int pass = 0; pass < 2; ++pass) {
      for (int i = 0; i < k; ++i) add_scaled(shape, -dot(shape, v, basis.row(i)), basis.row(i), v);
    }
    set_scaled(shape, 1 / std::sqrt(dot(shape, v, v)), v, v);
    for (int j = 0; j < shape.n; ++j) add_scaled(shape, v[j], v, projector.row(j));
  }
  return projector;
}

// A definite metric in the units of the problem: G's diagonal, with its zeros filled in so that
// no state dominates a row by its units alone.
Matrix balanced_diagonal(const Polyhedron& set, const Matrix& G) {
  const int n = set.dimension();
  Matrix diagonal(n, n);
  for (int j = 0; j < n; ++j) diagonal(j, j) = G(j, j);
  for (int j = 0; j < n; ++j) {
    if (G(j, j) > 0) continue;
    double logarithms = 0;
    int count = 0;
    for (int i = 0; i < set.rows().rows(); ++i) {
      const double* c = set.rows().row(i).values;
      double others = 0;
      for (int k = 0; k < n; ++k) others += c[k] * c[k] * diagonal(k, k);
      if (c[j] == 0 || others == 0) continue;
      logarithms += std::log(others / (c[j] * c[j]));
      ++count;
    }
    diagonal(j, j) = count > 0 ? std::exp(logarithms / count) : 1;
  }
  return diagonal;
}

}  // namespace

// A nearly singular G, as after a diffuse start, makes any rows nearly parallel in its metric. The
// rounding that this magnifies is removed in a plain one.
void Projector::mend_rows(const Problem& problem) {
  if (problem.metric.is_definite) {
    throw NumericalError(
        "the constraints cannot be met to working precision: some rows are nearly parallel and "
        "nearly contradictory");
  }
  const Polyhedron& set = problem.set;
  Vector found(set.dimension());
  copy(AnySize{found.size()}, problem.x, found.data());
  Solution solution;
  helper().project(set, {balanced_diagonal(set, problem.metric.G), true}, problem.x, solution);
  for (int j = 0; j < found.size(); ++j) {
    if (std::abs(problem.x[j] - found[j]) > kSlip * reach_.view().maxCoeff())
      problem.solution.status |= kNotConverged;
  }
}

void Projector::project_in_limit(const Problem& problem) {
  const Polyhedron& set = problem.set;
  const int n = set.dimension();
  const AnySize shape{n};
  Root root;
  // Well above the solver's own threshold: the direction that stopped it must count as outside.
  root.compute(problem.metric.G, 1000 * kRankTolerance);

  // Is the set empty? That does not depend on the metric.
  const Matrix diagonal = balanced_diagonal(set, problem.metric.G);
  Vector feasible = start_;
  Solution solution;
  helper().project(set, {diagonal, true}, feasible.data(), solution);

  // The least move outside the range, by proximal steps: the centre follows within the range.
  const Matrix range = range_projector(root);
  Matrix stiff = range;
  for (int j = 0; j < n; ++j) {
    set_scaled(shape, 1 - kStiffness, range.row(j), stiff.row(j));
    stiff(j, j) += kStiffness;
  }
  Vector move(n);
  const auto part_in_range = [&](const Vector& point, Vector& part) {
    move.view() = point.view() - start_.view();
    for (int j = 0; j < n; ++j) part[j] = dot(shape, range.row(j), move.data());
  };
  Vector inside(n);
  Vector trial(n);
  part_in_range(feasible, inside);
  for (int round = 0; round < kRecentrings; ++round) {
    trial.view() = start_.view() + inside.view();
    if (!helper().solve({set, {stiff, true}, trial.data(), solution}, nullptr)) break;
    const double change = (trial.view() - feasible.view()).norm();
    feasible = trial;
    part_in_range(feasible, inside);
    if (change <= 1e-14 * move.view().norm()) break;
  }

  // The least move inside the range, from there.
  trial.view() = feasible.view() - inside.view();
  Solution exact;
  const bool is_exact = helper().solve({set, problem.metric, trial.data(), exact}, nullptr);
  copy(shape, is_exact ? trial.data() : feasible.data(), problem.x);
  problem.solution.active = is_exact ? exact.active : solution.active;
  problem.solution.status |= is_exact ? kOutsideRange : kOutsideRange | kNotConverged;
}

}  // namespace kalbound
