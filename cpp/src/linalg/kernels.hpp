// The arithmetic of a Kalman step, written once for a single filter and for a bank's lanes.
//
// Matrices are row-major with the stride of the shape. `c` and `h` are rows that list their
// non-zeros (see Row), and the cost follows the number of those.
#pragma once

#include <algorithm>
#include <limits>

#include "kalbound/detail/factor.hpp"
#include "linalg/row_forms.hpp"

namespace kalbound {

// A row is routine if its noise is above this fraction of sum(h_j^2 P_jj). No variance can then
// shrink by much more than the inverse, and plain double precision keeps enough digits.
inline constexpr double kRoutineNoise = 1e-9;

// y = sum(c_j row_j) + base. `row(j, offset)` gives a Pack of row j. `base` may be null.
template <class Shape, class Coefficients, class RowAt>
KALBOUND_INLINE void combine_with(Shape shape, const Coefficients& c, RowAt&& row,
                                  const double* base, double* y) {
  using P = typename Shape::Pack;
  for_tiles(shape, [&](auto count, int offset) KALBOUND_INLINE_LAMBDA {
    constexpr int kCount = decltype(count)::value;
    P total[kCount];
    KALBOUND_UNROLL
    for (int p = 0; p < kCount; ++p) {
      total[p] = base != nullptr ? P::load(base + offset + p * P::kWidth) : P(0.0);
    }
    for (int e = 0; e < c.count; ++e) {
      const int j = c.columns[e];
      const P weight = c.weight(j);
      KALBOUND_UNROLL
      for (int p = 0; p < kCount; ++p) {
        total[p] = madd(weight, row(j, offset + p * P::kWidth), total[p]);
      }
    }
    KALBOUND_UNROLL
    for (int p = 0; p < kCount; ++p) total[p].store(y + offset + p * P::kWidth);
  });
}

// y' = c'X, which is X c for a symmetric X. On lanes X must be symmetric.
template <class Shape, class Coefficients>
KALBOUND_INLINE void combine(Shape shape, const Coefficients& c, const double* X, double* y) {
  const auto row = [&](int j, int at) { return Shape::Pack::load(X + shape.place(j, at)); };
  combine_with(shape, c, row, nullptr, y);
}

// c'x.
template <class Shape, class Coefficients>
KALBOUND_INLINE typename Shape::Scalar apply(const Coefficients& c, const double* x) {
  typename Shape::Scalar total = 0.0;
  for (int e = 0; e < c.count; ++e) {
    total = madd(c.weight(c.columns[e]), Shape::at(x, c.columns[e]), total);
  }
  return total;
}

// sum(c_j^2 P_jj): the variance that c'x would have without correlations, and the scale of the
// rounding error in c'Pc.
template <class Shape, class Coefficients>
KALBOUND_INLINE typename Shape::Scalar uncorrelated_variance(Shape shape, const Coefficients& c,
                                                             const double* P) {
  typename Shape::Scalar total = 0.0;
  for (int e = 0; e < c.count; ++e) {
    const int j = c.columns[e];
    total = total + c.weight(j) * c.weight(j) * Shape::at(P + shape.place(j), j);
  }
  return total;
}

// c'Pc. `column` receives P c.
inline double variance_of(Row c, const Matrix& P, Vector& column) {
  combine(AnySize{P.rows()}, c, P.data(), column.data());
  return c.dot(column.data());
}

// Whether a row with the noise r and the innovation variance s needs no special care.
template <class Shape, class Coefficients>
KALBOUND_INLINE auto is_routine(Shape shape, const Coefficients& h, const double* P,
                                const typename Shape::Scalar& r, const typename Shape::Scalar& s) {
  return (uncorrelated_variance(shape, h, P) * kRoutineNoise < r) & (r * 0.5 < s);
}

// Whether a prediction has added so much to a variance that little is left of its earlier digits.
// Noise does not count: what it swamps is lost in any form.
template <class Shape>
KALBOUND_INLINE auto is_swamped(Shape shape, const double* before, const double* after,
                                const double* Q, int j) {
  const auto variance = [&](const double* P) { return Shape::at(P + shape.place(j), j); };
  return (0.0 < variance(before)) &
         (variance(before) < (variance(after) - variance(Q)) * kRoutineNoise);
}

// A quicker test, which is true wherever that one is for some state.
template <class Shape>
KALBOUND_INLINE bool may_be_swamped(Shape shape, const double* before, const double* after) {
  double least = 0;
  for_rows(shape, [&](int j) KALBOUND_INLINE_LAMBDA {
    const Index at = shape.place(j, j);
    least = std::min(before[at] - after[at] * kRoutineNoise, least);
  });
  return least < 0;
}

// With R = L D L' and U = D L', the rows L^-1 H have the independent noises D. That turns any
// measurement into scalar ones, and leaves det S as it is.
inline void decorrelate_rows(const Matrix& U, const Rows& H, Rows& whitened) {
  const AnySize shape{H.cols()};
  Matrix& rows = whitened.edit();
  rows.resize(H.rows(), shape.n);
  for (int i = 0; i < H.rows(); ++i) {
    copy(shape, H.row(i).values, rows.row(i));
    for (int j = 0; j < i; ++j) {
      if (U(j, i) != 0) add_scaled(shape, -U(j, i) / U(j, j), rows.row(j), rows.row(i));
    }
    // A row that repeats others, noise and all, must cancel to nothing and not to rounding.
    for (int j = 0; U(i, i) == 0 && j < shape.n; ++j) {
      if (std::abs(rows(i, j)) <= kRankTolerance * std::abs(H.matrix()(i, j))) rows(i, j) = 0;
    }
  }
  whitened.index();
}

// v = L^-1 v, to go with those rows.
template <class Shape>
KALBOUND_INLINE void decorrelate_values(const Matrix& U, double* v) {
  for (int i = 1; i < U.rows(); ++i) {
    for (int j = 0; j < i; ++j) {
      if (U(j, i) != 0) Shape::put(v, i, Shape::at(v, i) - Shape::at(v, j) * (U(j, i) / U(j, j)));
    }
  }
}

// A square of one register's width, held in registers.
struct Tile {
  simd::PacketBlock<Packet, kPacketWidth> block;

  KALBOUND_INLINE Tile(const double* corner, Index stride) {
    KALBOUND_UNROLL
    for (int r = 0; r < kPacketWidth; ++r)
      block.packet[r] = simd::ploadu<Packet>(corner + r * stride);
  }
  KALBOUND_INLINE Tile& transpose() {
    simd::ptranspose(block);
    return *this;
  }
  KALBOUND_INLINE void store(double* corner, Index stride) const {
    KALBOUND_UNROLL
    for (int r = 0; r < kPacketWidth; ++r) store_packet(corner + r * stride, block.packet[r]);
  }
};

// y = M x, for a matrix with as many columns as the shape. x and y are padded. Short rows are
// summed as apply() sums them, so that a block gives the same bits by itself as within a matrix.
template <class Shape>
KALBOUND_INLINE void multiply(Shape shape, const Rows& M, const double* x, double* y) {
  const int rows = M.rows();
  if constexpr (Shape::kSize == 0) {
    for (int i = 0; i < rows; ++i) {
      const Row c = M.row(i);
      const bool is_long = c.count > kLargestBlock && is_dense(c.count, shape.n);
      y[i] = is_long ? dot(shape, c.values, x) : apply<Shape>(c, x);
    }
  } else {
    for (int i = 0; i < rows; i += kPacketWidth) {
      Packet total = simd::pset1<Packet>(0.0);
      KALBOUND_UNROLL
      for (int j = 0; j < Shape::kSize; j += kPacketWidth) {
        Tile columns(M.matrix().data() + shape.place(i, j), shape.stride());
        columns.transpose();
        const int count = std::min(kPacketWidth, Shape::kSize - j);
        KALBOUND_UNROLL
        for (int c = 0; c < count; ++c)
          total = simd::pmadd(columns.block.packet[c], simd::pset1<Packet>(x[j + c]), total);
      }
      store_packet(y + i, total);
    }
  }
}

// Calls body(lower, upper) with the corners of each pair of mirrored tiles.
template <int Packs, int Size, class Body>
KALBOUND_INLINE void for_tile_pairs(Single<Packs, Size> shape, double* X, Body&& body) {
  const Index stride = shape.stride();
  for (Index i = 0; i < stride; i += kPacketWidth) {
    for (Index j = 0; j <= i; j += kPacketWidth) body(X + i * stride + j, X + j * stride + i);
  }
}

// Each returns a function like combine_with()'s `row`, for the columns of the full matrix X.
template <int Packs, int Size>
KALBOUND_INLINE auto transposed(Single<Packs, Size> shape, double* X) {
  const Index stride = shape.stride();
  for_tile_pairs(shape, X, [&](double* lower, double* upper) KALBOUND_INLINE_LAMBDA {
    Tile below(lower, stride);
    if (lower != upper) Tile(upper, stride).transpose().store(lower, stride);
    below.transpose().store(upper, stride);
  });
  return [=](int j, int at) { return Pack<1>::load(X + j * stride + at); };
}

template <int Packs>
KALBOUND_INLINE auto transposed(Lanes<Packs> shape, const double* X) {
  return [=](int j, int at) { return shape.at(X + Index{at} * shape.packs(), j); };
}

template <int Size>
KALBOUND_INLINE auto transposed(Blocks<Size> shape, const double* X) {
  return [=](int j, int at) { return shape.at(X + Index{at} * Size, j); };
}

// to = F P F' + Q, as F (F P)' + Q so that both products skip the zeros of F.
template <class Shape, class Transition>
KALBOUND_INLINE void propagate_covariance(Shape shape, const Transition& F, const double* P,
                                          const double* Q, double* scratch, double* to) {
  for_rows(shape, [&](int i) KALBOUND_INLINE_LAMBDA {
    combine(shape, F.row(i), P, scratch + i * shape.stride());
  });
  const auto columns = transposed(shape, scratch);
  for_rows(shape, [&](int i) KALBOUND_INLINE_LAMBDA {
    combine_with(shape.stored(i), F.row(i), columns, Q + shape.place(i), to + shape.place(i));
  });
}

// P = (I - k h') P (I - k h')' + r k k' for any gain k, given g = P h.
//
// Computed as M = P - g k', then M + k (r k - M'h)'. The second step reads the rounded M, which is
// what makes the Joseph form insensitive to errors in k, and the whole costs O(n^2).
template <class Shape, class Coefficients>
KALBOUND_INLINE void joseph(Shape shape, const Coefficients& h, typename Shape::Scalar r,
                            const double* g, const double* k, double* residue, double* P) {
  using Pk = typename Shape::Pack;
  const auto reduced = [&](int j, int at) {
    return madd(-Pk(Shape::at(g, j)), Pk::load(k + at), Pk::load(P + shape.place(j, at)));
  };
  combine_with(shape, h, reduced, nullptr, residue);
  for_packs(shape, [&](int at) {
    madd(Pk(r), Pk::load(k + at), -Pk::load(residue + at)).store(residue + at);
  });
  for_rows(shape, [&](int j) KALBOUND_INLINE_LAMBDA {
    const typename Shape::Scalar g_j = Shape::at(g, j);
    const typename Shape::Scalar k_j = Shape::at(k, j);
    // A state that is uncorrelated with the measurement keeps its row.
    if constexpr (Shape::kSize == 0) {
      using std::abs;
      if (!any(0.0 < abs(g_j) + abs(k_j))) return;
    }
    double* row = P + shape.place(j);
    for_packs(shape.stored(j), [&](int at) {
      const Pk first = madd(-Pk(g_j), Pk::load(k + at), Pk::load(row + at));
      madd(Pk(k_j), Pk::load(residue + at), first).store(row + at);
    });
  });
}

// Subnormal numbers are slow on many processors, and a decaying state would stay among them.
template <class P>
KALBOUND_INLINE P flush_subnormal(const P& value) {
  return unless(abs(value) < std::numeric_limits<double>::min(), value);
}

}  // namespace kalbound
