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
KALBOUND_INLINE void multiply_tile(const double* a, const double* b, int depth,
                                   Multiplier::Mode mode, double* c, Index stride) {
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

}  // namespace

void Multiplier::reserve(int size) {
  const std::size_t depth = std::min(padded(size), kPanelDepth);
  left_.resize(std::max(left_.size(), depth * std::min(padded(size), kPanelRows)));
  right_.resize(std::max(right_.size(), depth * kTileColumns));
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
      for (int j = C.is_upper ? top : 0; j < padded(C.columns); j += kTileColumns) {
        const int width = std::min(padded(C.columns) - j, kTileColumns);
        const int end = C.is_upper ? std::min(bottom, j + width) : bottom;
        with_constant<kTilePacks>(width / kPacketWidth, [&](auto packs) {
          constexpr int kPacks = decltype(packs)::value;
          pack_panel(B, k, j, deep, kPacks * kPacketWidth, right_.data());
          for (int i = top; i < end; i += kTileRows) {
            multiply_tile<kPacks>(panel(i), right_.data(), deep, mode,
                                  C.matrix.row(C.first_row + i) + C.first_column + j, stride);
          }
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
