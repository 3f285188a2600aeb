#include "model/penalties.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

// Of a row's own variance. Any stiffer, and the rounding of rows in conflict would move x.
constexpr double kStiffest = 1e-11;
constexpr int kCondensed = -1;  // in a label
constexpr int kBisections = 60;

}  // namespace

void Penalties::begin(const Constraints& constraints, const Matrix& G, const Vector& x,
                      bool with_inequalities) {
  const AnySize shape{x.size()};
  rows_ = &constraints.soft;
  with_inequalities_ = with_inequalities;
  has_moved_ = false;
  point_ = x;
  root_.compute(G);
  terms_.clear();
  for (int i = 0; i < rows_->rows().rows(); ++i) {
    const Row c = rows_->rows().row(i);
    const double least = kStiffest * uncorrelated_variance(shape, c, G.data());
    terms_.push_back({rows_->limits(shape.n + i), std::max(constraints.soft_variances[i], least),
                      c.dot(x.data())});
  }
  condensed_.reset(shape.n);
  condense(true);
  if (with_inequalities) condense(false);
}

// Rotates the rows [c', limit - c'x] / deviation into a triangle.
void Penalties::condense(bool equalities) {
  const int n = point_.size();
  triangle_.reset(n, n + 1);
  row_.resize(n + 1);
  for (int i = 0; i < static_cast<int>(terms_.size()); ++i) {
    const Term& term = terms_[i];
    const double excess = term.limits.excess(term.value);
    if (term.is_equality() != equalities || (!equalities && excess == 0)) continue;
    std::copy_n(rows_->rows().row(i).values, n, row_.data());
    row_[n] = -excess;
    row_.view() /= std::sqrt(term.variance);
    absorb(triangle_, row_.data());
  }
  for (int i = 0; i < n; ++i) {
    if (triangle_(i, i) == 0) continue;
    const double limit = triangle_(i, n) + triangle_.view().row(i).head(n).dot(point_.view());
    // Inequalities must not project P, so they become the narrowest of bands.
    const double upper = equalities ? limit : std::nextafter(limit, kInfinity);
    condensed_.append_row(triangle_.row(i), {limit, upper}, {kCondensed, i, 0}, 1);
  }
}

bool Penalties::settles_at(const Vector& target) {
  bool is_same = true;
  for (int i = 0; i < static_cast<int>(terms_.size()); ++i) {
    Term& term = terms_[i];
    const Row c = rows_->rows().row(i);
    const double value = c.dot(target.data());
    term.rate = value - term.value;
    if (term.is_equality() || !with_inequalities_) continue;
    const double before = term.limits.excess(term.value);
    const double after = term.limits.excess(value);
    if (before == 0 ? after == 0 : before * after > 0) continue;
    // A row that ends on its limit, but for rounding, counts either way.
    const double terms = c.terms(target.data(), std::abs(term.value));
    is_same &= std::abs(after - (before == 0 ? 0 : before + term.rate)) <= 16 * kEpsilon * terms;
  }
  // The first point may break the hard constraints, so the first step is a whole one.
  const double fraction = is_same || !has_moved_ ? 1 : search_line(target);
  has_moved_ = true;
  point_.view() = target.view() + (1 - fraction) * (point_.view() - target.view());
  for (int i = 0; i < static_cast<int>(terms_.size()); ++i)
    terms_[i].value = rows_->rows().row(i).dot(point_.data());
  if (is_same) return true;
  condensed_.reset(point_.size());
  condense(true);
  condense(false);
  return false;
}

// The condensed cost falls to its least at the target. The true one differs by the rows that cross
// a limit on the way. Returns the fraction of the way at which its slope turns positive.
double Penalties::search_line(const Vector& target) {
  row_.reset(point_.size());
  row_.view() = target.view() - point_.view();
  whitened_.resize(root_.rank());
  root_.whiten(row_.data(), whitened_.data());
  double curvature = whitened_.view().squaredNorm();
  std::vector<Term> crossing;
  for (const Term& term : terms_) {
    const double before = term.limits.excess(term.value);
    const double after = term.limits.excess(term.value + term.rate);
    if (term.is_equality() || before != 0) curvature += term.rate * term.rate / term.variance;
    if (!term.is_equality() && (before == 0 ? after != 0 : before * after <= 0))
      crossing.push_back(term);
  }
  double below = 0;
  double above = 1;
  for (int round = 0; round < kBisections; ++round) {
    const double t = (below + above) / 2;
    double slope = -curvature * (1 - t);
    for (const Term& term : crossing) {
      const double before = term.limits.excess(term.value);
      const double assumed = before == 0 ? 0 : before + t * term.rate;
      slope +=
          (term.limits.excess(term.value + t * term.rate) - assumed) * term.rate / term.variance;
    }
    (slope > 0 ? above : below) = t;
  }
  return above;
}

void Penalties::report(Solution& solution) const {
  std::vector<ActiveRow>& active = solution.active;
  const auto is_condensed = [](const ActiveRow& row) { return row.label.constraint == kCondensed; };
  active.erase(std::remove_if(active.begin(), active.end(), is_condensed), active.end());
  for (int i = 0; i < static_cast<int>(terms_.size()); ++i) {
    const Term& term = terms_[i];
    const double excess = term.limits.excess(term.value);
    if (excess == 0 && !term.is_equality()) continue;
    active.push_back(
        {kNoRow, rows_->label(point_.size() + i, 0), excess / term.variance, term.is_equality()});
  }
}

}  // namespace kalbound
