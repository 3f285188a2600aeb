#include "solvers/definite_qp.hpp"

#include <algorithm>
#include <cmath>

#include "kalbound/detail/factor.hpp"
#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// On P_jj G_jj, a condition number that units do not change. A projection loses as many digits.
constexpr double kIllConditioned = 1e5;
// On the gradient of the Lagrangian, as a fraction of its terms.
constexpr double kStationary = 16 * kEpsilon;
constexpr int kMaxRounds = 50;

}  // namespace

void DefiniteQp::solve(const Matrix& P, const Vector& q, const Polyhedron& set,
                       const Solution* hint) {
  const int n = P.rows();
  if (q.size() != n) throw_wrong_size("q", q.size(), n);
  if (set.dimension() != n) throw_wrong_size("a constraint row", set.dimension(), n);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) {
      const double gap = P(i, j) - P(j, i);
      if (gap != 0 && std::abs(gap) > 1e-7 * std::sqrt(std::abs(P(i, i) * P(j, j)))) {
        throw std::invalid_argument("P must be symmetric");
      }
    }
  }
  invert(P);
  double condition = 0;
  for (int j = 0; j < n; ++j) condition = std::max(condition, P(j, j) * G_(j, j));
  passes_ = condition > kIllConditioned ? 8 : 2;
  if (condition > kIllConditioned) {
    solve_ill_conditioned(P, q, set, hint);
  } else {
    project(P, q, set, hint);
  }
}

void DefiniteQp::invert(const Matrix& P) {
  if (!invert_definite(P, G_)) throw std::invalid_argument("P must be positive definite");
}

// Expects the inverse of P in G_.
void DefiniteQp::project(const Matrix& P, const Vector& q, const Polyhedron& set,
                         const Solution* hint) {
  const int n = P.rows();
  const AnySize shape{n};
  // The free minimiser. Each later pass refines it, by the digits that G has.
  x_.reset(n);
  gradient_.resize(n);
  for (int pass = 0; pass < passes_; ++pass) {
    for (int i = 0; i < n; ++i) gradient_[i] = dot(shape, P.row(i), x_.data()) + q[i];
    for (int i = 0; i < n; ++i) x_[i] -= dot(shape, G_.row(i), gradient_.data());
  }
  try {
    projector_.project(set, {G_, true}, x_.data(), solution_, hint);
  } catch (const NumericalError&) {
    projector_ = {};  // an overflow may have left NaN in the padding of its buffers
    throw;
  }
}

// The way back from a far free minimiser loses digits that the problem on its active rows does not.
// So solve again with a penalty on leaving those rows. If they all stay active, it has changed
// neither the optimum nor its multipliers. If not, the objective has fallen, and the rows are new.
void DefiniteQp::solve_ill_conditioned(const Matrix& P, const Vector& q, const Polyhedron& set,
                                       const Solution* hint) {
  // Rounding may also pass for a conflict. A rounder objective finds a start, or a true conflict.
  const auto start_rounder = [&] {
    stiff_P_ = P;
    for (int j = 0; j < P.rows(); ++j) stiff_P_(j, j) *= 1 + 1 / kIllConditioned;
    invert(stiff_P_);
    project(stiff_P_, q, set, hint);
  };
  try {
    project(P, q, set, hint);
    if (solution_.active.empty()) return;
  } catch (const InfeasibleError&) {
    start_rounder();
  } catch (const NumericalError&) {
    start_rounder();
  }
  const auto is_active = [this](const ActiveRow& row) {
    const auto is_same = [&](const ActiveRow& other) {
      return other.id == row.id && (row.is_equality || other.multiplier * row.multiplier >= 0);
    };
    return std::any_of(solution_.active.begin(), solution_.active.end(), is_same);
  };
  for (int round = 0; round < kMaxRounds && !is_stationary(P, q, set); ++round) {
    earlier_ = solution_;
    stiffen(P, q, set);
    invert(stiff_P_);
    project(stiff_P_, stiff_q_, set, &earlier_);
    solution_.iterations += earlier_.iterations;
    if (solution_.active.size() == earlier_.active.size() &&
        std::all_of(earlier_.active.begin(), earlier_.active.end(), is_active))
      return;
  }
}

bool DefiniteQp::is_stationary(const Matrix& P, const Vector& q, const Polyhedron& set) {
  const int n = P.rows();
  terms_.resize(n);
  for (int i = 0; i < n; ++i) {
    gradient_[i] = dot(AnySize{n}, P.row(i), x_.data()) + q[i];
    terms_[i] = P.view().row(i).cwiseAbs().dot(x_.view().cwiseAbs()) + std::abs(q[i]);
  }
  for (const ActiveRow& row : solution_.active) {
    const double* c = normal(set, row.id);
    for (int j = 0; j < n; ++j) {
      gradient_[j] += row.multiplier * c[j];
      terms_[j] += std::abs(row.multiplier * c[j]);
    }
  }
  return (gradient_.view().array().abs() <= kStationary * terms_.view().array()).all();
}

// Adds weight (c'x - limit)^2 / 2 for each active row, about as curved as P is on its states.
void DefiniteQp::stiffen(const Matrix& P, const Vector& q, const Polyhedron& set) {
  const AnySize shape{P.rows()};
  stiff_P_ = P;
  stiff_q_ = q;
  for (const ActiveRow& row : solution_.active) {
    const double* c = normal(set, row.id);
    const double value = dot(shape, c, x_.data());
    const auto [lower, upper] = set.limits(row.id);
    const double limit = value - lower < upper - value ? lower : upper;
    double compliance = 0;
    for (int j = 0; j < shape.n; ++j) compliance += c[j] * c[j] / P(j, j);
    for (int j = 0; j < shape.n; ++j) {
      if (c[j] != 0) add_scaled(shape, c[j] / compliance, c, stiff_P_.row(j));
    }
    add_scaled(shape, -limit / compliance, c, stiff_q_.data());
  }
}

const double* DefiniteQp::normal(const Polyhedron& set, int id) {
  const int n = set.dimension();
  if (id >= n) return set.rows().row(id - n).values;
  axis_.reset(n);
  axis_[id] = 1;
  return axis_.data();
}

}  // namespace kalbound
