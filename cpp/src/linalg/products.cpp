#include "linalg/products.hpp"

#include <algorithm>

#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

// A tile of C has 4 x 3 registers, which leaves four for the operands. A panel of B stays in the
// first cache, and all the panels of A in the second.
constexpr int kTileRows = 4;
constexpr int kTilePacks = 3;
constexpr int kTileColumns = kTilePacks * kPacketWidth;
constexpr int kWideColumns = 2 * kTileColumns;
constexpr int kPanelDepth = 192;
constexpr int kPanelRows = 256;

// Writes `width` columns of `depth` rows, from row k and column j of M, one row after the other.
KALBOUND_INLINE void pack_panel(Operand M, Index k, Index j, int depth, int width, double* to) {
  if (!M.is_transposed) {
    const double* from = M.corner + k * M.stride + j;
    for (int row = 0; row < depth; ++row, from += M.stride, to += width) {
      for (int at = 0; at < width; at += kPacketWidth) Pack<1>::load(from + at).store(to + at);
    }
    return;
  }
  for (int at = 0; at < width; at += kPacketWidth) {
    const double* from = M.corner + (j + at) * M.stride + k;
    for (Index row = 0; row < depth; row += kPacketWidth)
      Tile(from + row, M.stride).transpose().store(to + row * width + at, width);
  }
}

template <int Packs>
void multiply_tile(const double* a, const double* b, int depth, Multiplier::Mode mode, double* c,
                   Index stride) {
  using P = Pack<Packs>;
  P totals[kTileRows] = {0.0, 0.0, 0.0, 0.0};
  KALBOUND_UNROLL
  for (int i = 0; i < kTileRows; ++i) {
    prefetch(c + i * stride, 0);
    prefetch(c + i * stride + P::kWidth - 1, 0);
  }
  const auto add_outer = [&]() KALBOUND_INLINE_LAMBDA {
    const P row = P::load(b);
    KALBOUND_UNROLL
    for (int i = 0; i < kTileRows; ++i) totals[i] = madd(P(a[i]), row, totals[i]);
    a += kTileRows;
    b += P::kWidth;
  };
  for (int k = 0; k < depth; k += 2) {
    add_outer();
    add_outer();
  }
  KALBOUND_UNROLL
  for (int i = 0; i < kTileRows; ++i, c += stride) {
    if (mode == Multiplier::Mode::kSubtract) totals[i] = P::load(c) - totals[i];
    if (mode == Multiplier::Mode::kAdd) totals[i] = P::load(c) + totals[i];
    totals[i].store(c);
  }
}

// Where the processor has AVX-512, a tile of twice the width gives the same bits.
#if defined(__GNUC__) && defined(EIGEN_VECTORIZE_AVX2)
bool has_wide_tiles() { return __builtin_cpu_supports("avx512f"); }

[[gnu::target("avx512f")]] void multiply_wide_tile(const double* a, const double* b, int depth,
                                                   Multiplier::Mode mode, double* c, Index stride) {
  constexpr int kCount = kTileRows * kTilePacks;
  const auto at = [=](int t) { return c + t / kTilePacks * stride + Index{t % kTilePacks} * 8; };
  __m512d totals[kCount];
  KALBOUND_UNROLL
  for (int t = 0; t < kCount; ++t) {
    totals[t] = _mm512_setzero_pd();
    prefetch(at(t), 0);
  }
  for (int k = 0; k < depth; ++k, a += kTileRows, b += kWideColumns) {
    KALBOUND_UNROLL
    for (int t = 0; t < kCount; ++t) {
      totals[t] = _mm512_fmadd_pd(_mm512_set1_pd(a[t / kTilePacks]),
                                  _mm512_loadu_pd(b + Index{t % kTilePacks} * 8), totals[t]);
    }
  }
  KALBOUND_UNROLL
  for (int t = 0; t < kCount; ++t) {
    if (mode == Multiplier::Mode::kSubtract) totals[t] = _mm512_loadu_pd(at(t)) - totals[t];
    if (mode == Multiplier::Mode::kAdd) totals[t] = _mm512_loadu_pd(at(t)) + totals[t];
    _mm512_storeu_pd(at(t), totals[t]);
  }
}
#else
bool has_wide_tiles() { return false; }
constexpr auto multiply_wide_tile = multiply_tile<2 * kTilePacks>;
#endif

}  // namespace

void Multiplier::reserve(int size) {
  const std::size_t depth = std::min(padded(size), kPanelDepth);
  left_.resize(std::max(left_.size(), depth * std::min(padded(size), kPanelRows)));
  right_.resize(std::max(right_.size(), depth * kWideColumns));
}

void Multiplier::multiply(const Target& C, Mode mode, Operand A, Operand B, int depth) {
  reserve(std::max(C.rows, depth));
  const Index stride = C.matrix.stride();
  for (int k = 0; k < depth; k += kPanelDepth) {
    const int deep = std::min(padded(depth) - k, kPanelDepth);
    for (int top = 0; top < C.rows; top += kPanelRows) {
      const int bottom = std::min(C.rows, top + kPanelRows);
      const auto panel = [&](int i) { return left_.data() + Index{i - top} * deep; };
      for (int i = top; i < bottom; i += kTileRows)
        pack_panel(A.transpose(), k, i, deep, kTileRows, panel(i));
      int j = C.is_upper ? top : 0;
      const auto take_columns = [&](int width, auto&& multiply) KALBOUND_INLINE_LAMBDA {
        pack_panel(B, k, j, deep, width, right_.data());
        const int end = C.is_upper ? std::min(bottom, j + width) : bottom;
        for (int i = top; i < end; i += kTileRows) {
          multiply(panel(i), right_.data(), deep, mode,
                   C.matrix.row(C.first_row + i) + C.first_column + j, stride);
        }
        j += width;
      };
      while (has_wide_tiles() && j + kWideColumns <= padded(C.columns))
        take_columns(kWideColumns, multiply_wide_tile);
      while (j < padded(C.columns)) {
        const int width = std::min(padded(C.columns) - j, kTileColumns);
        with_constant<kTilePacks>(width / kPacketWidth, [&](auto packs) {
          constexpr int kPacks = decltype(packs)::value;
          take_columns(kPacks * kPacketWidth, multiply_tile<kPacks>);
        });
      }
    }
    if (mode == Mode::kSet) mode = Mode::kAdd;
  }
}

void mirror_upper(Matrix& M) {
  const Index stride = M.stride();
  for_tile_pairs(AnySize{M.rows()}, M.data(), [&](double* lower, double* upper) {
    if (lower != upper) return Tile(upper, stride).transpose().store(lower, stride);
    for (int i = 1; i < kPacketWidth; ++i) {
      for (int j = 0; j < i; ++j) lower[i * stride + j] = upper[j * stride + i];
    }
  });
}

}  // namespace kalbound
