// The square-root form of Gaussian: P = B'B, where only plane rotations ever touch B.
//
// B spans half as many orders of magnitude as P, and a rotation subtracts no variances.
#include <algorithm>
#include <utility>

#include "kalbound/gaussian.hpp"
#include "kernels.hpp"

namespace kalbound {
namespace {

// Rotates (a, b) to (length, 0), and the rows that go with them likewise. Returns the length.
double rotate(AnySize shape, double a, double b, double* with_a, double* with_b) {
  using P = AnySize::Pack;
  const double length = quick_hypot(a, b);
  const P cosine = a / length;
  const P sine = b / length;
  for_packs(shape, [&](int at) {
    const P first = P::load(with_a + at);
    const P second = P::load(with_b + at);
    (cosine * first + sine * second).store(with_a + at);
    (cosine * second - sine * first).store(with_b + at);
  });
  return length;
}

}  // namespace

// B'B += row row', for an upper triangular B. Destroys `row`.
void Gaussian::absorb(double* row) {
  for (int j = 0; j < size(); ++j) {
    if (row[j] == 0) continue;
    rotate(AnySize{size()}, root(j, j), row[j], root.row(j), row);
    row[j] = 0;
  }
}

void Gaussian::triangularize() {
  std::swap(root, scratch_);
  root.reset(size(), size());
  for (int i = 0; i < size(); ++i) absorb(scratch_.row(i));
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

void Gaussian::propagate_root(const Gaussian& from, const Rows& F, const Covariance& Q) {
  for (int i = 0; i < size(); ++i) multiply(AnySize{size()}, F, from.root.row(i), root.row(i));
  add(Q);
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
    if (std::abs(component) > noise) length = rotate(shape, length, component, k, root.row(i));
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
