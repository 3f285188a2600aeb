// The square-root form of Gaussian: P = B'B, where only plane rotations ever touch B.
//
// B spans half as many orders of magnitude as P, and a rotation subtracts no variances.
#include <algorithm>
#include <utility>

#include "kalbound/detail/gaussian.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

// P holds a variance well if at least this fraction of it is left, given the other states.
constexpr double kWellHeld = 1e-6;

}  // namespace

void Gaussian::take_root() {
  Root factor;
  factor.compute(P);
  root = factor.rows();
}

// A direction without any variance is no obstacle: P keeps that as well as the root does.
bool Gaussian::is_well_conditioned() {
  scratch_.view() = root.view().transpose();
  const std::vector<int> order = orthogonalize(scratch_, 10 * kRankTolerance, P);
  return std::all_of(order.begin(), order.end(), [this](int j) {
    return dot(AnySize{size()}, scratch_.row(j), scratch_.row(j)) > kWellHeld * P(j, j);
  });
}

void Gaussian::resolve(Row c, double value) {
  const AnySize shape{size()};
  double variance = 0;
  fill_zero(shape, tie_.data());
  for (int i = 0; i < size(); ++i) {
    const double component = c.dot(root.row(i));
    variance += component * component;
    add_scaled(shape, component, root.row(i), tie_.data());
  }
  if (variance == 0 || variance > kRoutineNoise * uncorrelated_variance(shape, c, P.data())) return;
  tie_.view() /= variance;
  correct(c.values, tie_.data(), value - c.dot(x.data()), 0);
}

void Gaussian::mix_roots(const std::vector<Share>& shares) {
  const AnySize shape{size()};
  Root factor;
  root.reset(size(), size());
  for (const auto& [part, weight] : shares) {
    if (!part->is_square_root()) factor.compute(part->P);
    const Matrix& B = part->is_square_root() ? part->root : factor.rows();
    shift_.view() = part->x.view() - x.view();
    for (int i = 0; i <= size(); ++i) {
      set_scaled(shape, std::sqrt(weight), i < size() ? B.row(i) : shift_.data(), spread_.data());
      absorb(root, spread_.data());
    }
  }
  square();
}

void Gaussian::triangularize() {
  std::swap(root, scratch_);
  root.reset(size(), size());
  for (int i = 0; i < size(); ++i) absorb(root, scratch_.row(i));
}

void Gaussian::square() {
  const AnySize shape{size()};
  for (int j = 0; j < size(); ++j) {
    fill_zero(shape, P.row(j));
    for (int i = 0; i < size(); ++i) {
      if (root(i, j) != 0) add_scaled(shape, root(i, j), root.row(i), P.row(j));
    }
  }
}

void Gaussian::propagate_root(const Matrix& from, const Rows& F, const Covariance& Q) {
  root.resize(size(), size());
  for (int i = 0; i < size(); ++i) multiply(AnySize{size()}, F, from.row(i), root.row(i));
  add(Q);
}

EIGEN_DONT_INLINE void Gaussian::propagate_swamped(const Gaussian& from, const Rows& F,
                                                   const Covariance& Q) {
  for (int j = 0; j < size() && !is_square_root(); ++j) {
    if (!is_swamped(AnySize{size()}, from.P.data(), P.data(), Q.matrix().data(), j)) continue;
    Root factor;
    factor.compute(from.P);
    propagate_root(factor.rows(), F, Q);
  }
}

// Rotates [sqrt(r), 0; B h, B] to [sqrt(s), sqrt(s) k'; 0, B+]. Leaves k in gain_ and returns s,
// or zero if the row tells nothing new. P is stale until square().
double Gaussian::observe_in_root(Row h, double r) {
  const AnySize shape{size()};
  double* k = gain_.data();
  fill_zero(shape, k);
  if (r == 0) {
    square();
    note_deviations();
  }
  double length = std::sqrt(r);
  for (int i = size() - 1; i >= 0; --i) {
    const double component = h.dot(root.row(i));
    double noise = 0;
    if (r == 0) {
      for (int j = 0; j < size(); ++j)
        noise += kRankTolerance * std::abs(h.values[j]) * deviations_[j];
    }
    if (std::abs(component) > noise) length = rotate(shape.n, length, component, k, root.row(i));
  }
  if (length == 0) return 0;
  set_scaled(shape, 1 / length, k, k);
  if (r == 0) {
    square();
    flush_cancelled(kRankTolerance * kRankTolerance);
  }
  return length * length;
}

}  // namespace kalbound
