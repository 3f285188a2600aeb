// The member templates of Gaussian: what every step does, so that it inlines into the pipeline.
#pragma once

#include <algorithm>
#include <cmath>

#include "kalbound/detail/gaussian.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {

template <class Shape>
KALBOUND_INLINE void Gaussian::assign(Shape shape, const Gaussian& other) {
  const double* from = other.P.data();
  double* to = P.data();
  copy(shape, other.x.data(), x.data());
  for (int i = 0; i < shape.size(); ++i)
    copy(shape, from + i * shape.stride(), to + i * shape.stride());
  if ((root.rows() | other.root.rows()) != 0) root = other.root;
}

template <class Shape>
KALBOUND_INLINE void Gaussian::propagate(Shape shape, const Gaussian& from, const Rows& F,
                                         const Covariance& Q) {
  if (from.is_square_root()) return propagate_root(from.root, F, Q);
  if (is_square_root()) drop_root();
  propagate_covariance(shape, rows_for<Shape>(F), from.P.data(), Q.matrix().data(), scratch_.data(),
                       P.data());
}

template <class Shape>
KALBOUND_INLINE void Gaussian::keep_precision(Shape shape, const Gaussian& from, const Rows& F,
                                              const Covariance& Q) {
  if (may_be_swamped(shape, from.P.data(), P.data())) propagate_swamped(from, F, Q);
}

template <class Shape>
KALBOUND_INLINE Fit Gaussian::observe(Shape shape, const IndependentRows& rows) {
  double* g = spread_.data();
  double* k = gain_.data();
  double* shift = shift_.data();
  double* covariance = P.data();
  double* residue = residue_.data();
  bool is_plain = !is_square_root();
  const int m = rows.H.rows();
  Fit fit;
  fill_zero(shape, shift);
  for (int i = 0; i < m; ++i) {
    double residual = rows.innovation[i];
    if (std::isnan(residual)) {
      if (!std::isnan(rows.z[i])) throw_overflow();
      continue;
    }
    const double r = rows.variances(i, i);
    double s = 0;
    double inverse = 0;
    const bool is_done = with_row<Shape>(rows.H.row(i), [&](const auto& h) KALBOUND_INLINE_LAMBDA {
      residual -= apply<Shape>(h, shift);
      combine(shape, h, covariance, g);
      s = apply<Shape>(h, g) + r;
      if (!is_plain || is_routine(shape, h, covariance, r, s) == 0) return false;
      inverse = 1 / s;
      set_scaled(shape, inverse, g, k);
      joseph(shape, h, r, g, k, residue, covariance);
      return true;
    });
    if (!is_done) {
      fit.needs_root |= r > 0 && !is_routine(AnySize{size()}, rows.H.row(i), covariance, r, s);
      s = observe_with_care(rows, i, residual);
      is_plain = !is_square_root();
      if (s == 0) continue;
      inverse = 1 / s;
    }
    add_scaled(shape, residual, k, shift);
    fit.add(residual * residual * inverse, s);
  }
  add_scaled(shape, 1.0, shift, x.data());
  if (!is_plain) square();
  return fit;
}

template <class Shape>
KALBOUND_INLINE void Gaussian::tidy(Shape shape, bool with_mean) {
  using Pk = Pack<1>;
  const Index stride = shape.stride();
  double* covariance = P.data();
  Pk poison = 0.0;  // NaN if any entry is not finite
  const auto flush = [&](double* vector) {
    for_packs(shape, [&](int at) {
      const Pk entry = flush_subnormal(Pk::load(vector + at));
      poison = madd(entry, 0.0, poison);
      entry.store(vector + at);
    });
  };
  if (with_mean) flush(x.data());
  for (int i = 0; i < root.rows(); ++i) flush(root.row(i));
  for_tile_pairs(shape, covariance, [&](double* lower, double* upper) KALBOUND_INLINE_LAMBDA {
    Tile below(lower, stride);
    Tile above(upper, stride);
    above.transpose();
    Pk total = 0.0;
    KALBOUND_UNROLL
    for (int r = 0; r < kPacketWidth; ++r) {
      Pk a;
      Pk b;
      a.part[0] = below.block.packet[r];
      b.part[0] = above.block.packet[r];
      const Pk entry = flush_subnormal((a + b) * 0.5);
      total = total + entry;
      below.block.packet[r] = entry.part[0];
    }
    poison = madd(total, 0.0, poison);
    below.store(lower, stride);
    if (lower != upper) below.transpose().store(upper, stride);
  });
  if (any(!(poison == 0.0))) throw_overflow();
  double least = 0;
  for (int j = 0; j < shape.size(); ++j) least = std::min(least, covariance[j * stride + j]);
  if (least < 0) repair_diagonal();
}

}  // namespace kalbound
