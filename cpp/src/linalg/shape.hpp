// The three ways in which the kernels see a vector of n entries, and the loops over it.
//
// Single: one filter's vector, its entries side by side in the registers.
// Lanes:  several filters' vectors, one filter per lane, so that each entry is a Pack.
// Blocks: likewise, with one filter's independent blocks in the lanes.
// A symmetric matrix is stored as its lower triangle for Lanes, and otherwise in full.
// In each a vector is a run of Packs. With Packs > 0 its length is a compile-time constant and
// the loops unroll; 0 is the one dynamic path. With Size > 0 the loops over rows unroll too.
#pragma once

#include <type_traits>

#include "kalbound/detail/storage.hpp"
#include "linalg/pack.hpp"

namespace kalbound {

template <int Packs, int Size = 0>
struct Single {
  using Pack = kalbound::Pack<1>;
  using Scalar = double;
  static constexpr int kPacks = Packs;
  static constexpr int kSize = Size;
  static constexpr int kTile = 8;  // accumulators that fit the registers
  int n;

  // n, or one more: a row of padding is all zeros, and stays so.
  constexpr int size() const { return Size > 0 ? Size : n; }
  constexpr int packs() const { return Packs > 0 ? Packs : padded(n) / Pack::kWidth; }
  constexpr Index stride() const { return Index{packs()} * Pack::kWidth; }
  // Of a symmetric matrix: where the Pack at `offset` in row j is, and the stored part of row j.
  constexpr Index place(int j, int offset = 0) const { return j * stride() + offset; }
  constexpr Single stored(int /*j*/) const { return *this; }
  static KALBOUND_INLINE double at(const double* v, int j) { return v[j]; }
  static KALBOUND_INLINE void put(double* v, int j, double value) { v[j] = value; }
};

// Two registers a lane group: the second hides the latency of the first.
using LanePack = Pack<2>;
inline constexpr int kLanes = LanePack::kWidth;

template <int Packs>
struct Lanes {
  using Pack = LanePack;
  using Scalar = LanePack;
  static constexpr int kPacks = Packs;
  static constexpr int kSize = Packs;
  static constexpr int kTile = 4;
  int n;

  constexpr int size() const { return packs(); }
  constexpr int packs() const { return Packs > 0 ? Packs : n; }
  constexpr Index stride() const { return Index{packs()} * kLanes; }
  static constexpr Index place(int j, int offset = 0) {
    const Index row = j;
    const Index column = offset / kLanes;
    return column == 0 || row >= column ? row * (row + 1) * (kLanes / 2) + offset
                                        : column * (column + 1) * (kLanes / 2) + row * kLanes;
  }
  static constexpr Lanes<0> stored(int j) { return {j + 1}; }
  static KALBOUND_INLINE Pack at(const double* v, int j) {
    return Pack::load(v + Index{j} * kLanes);
  }
  static KALBOUND_INLINE void put(double* v, int j, const Pack& value) {
    value.store(v + Index{j} * kLanes);
  }
};

inline constexpr int kLargestBlock = 6;

template <int Size>
struct Blocks {
  using Pack = kalbound::Pack<1>;
  using Scalar = Pack;
  static constexpr int kPacks = Size;
  static constexpr int kSize = Size;

  static constexpr Index stride() { return Index{Size} * Pack::kWidth; }
  static constexpr Index place(int j, int offset = 0) { return j * stride() + offset; }
  static constexpr Blocks stored(int /*j*/) { return {}; }
  static KALBOUND_INLINE Pack at(const double* v, int j) {
    return Pack::load(v + Index{j} * Pack::kWidth);
  }
  static KALBOUND_INLINE void put(double* v, int j, const Pack& value) {
    value.store(v + Index{j} * Pack::kWidth);
  }
};

using AnySize = Single<0>;
using Entries = AnySize::Pack;

// Calls `body` with the shape that fixes the length of a vector of n entries, if there is one.
template <class Body>
KALBOUND_INLINE decltype(auto) with_shape(int n, Body&& body) {
  if (n <= 4) return body(Single<4 / kPacketWidth>{n});
  if (n <= 8) return body(Single<8 / kPacketWidth>{n});
  if (n <= 12) return body(Single<12 / kPacketWidth>{n});
  if (n <= 16) return body(Single<16 / kPacketWidth>{n});
  return body(AnySize{n});
}

// Keeps a large kernel's registers and stack out of the function that chooses among them.
template <class Shape, class Body>
EIGEN_DONT_INLINE decltype(auto) call_apart(Shape shape, Body body) {
  return body(shape);
}

// The same for work on a whole covariance, where a small n gains by a fixed number of rows.
template <class Body>
KALBOUND_INLINE decltype(auto) with_size(int n, Body&& body) {
  if (n <= 2) return call_apart(Single<4 / kPacketWidth, 2>{n}, body);
  if (n <= 4) return call_apart(Single<4 / kPacketWidth, 4>{n}, body);
  if (n <= 6) return call_apart(Single<8 / kPacketWidth, 6>{n}, body);
  if (n <= 8) return call_apart(Single<8 / kPacketWidth, 8>{n}, body);
  if (n <= 12) return call_apart(Single<12 / kPacketWidth>{n}, body);
  if (n <= 16) return call_apart(Single<16 / kPacketWidth>{n}, body);
  if (n <= 20) return call_apart(Single<20 / kPacketWidth>{n}, body);
  if (n <= 24) return call_apart(Single<24 / kPacketWidth>{n}, body);
  return call_apart(AnySize{n}, body);
}

// The same with fewer shapes, for kernels that are too long to compile for all of them.
template <class Body>
KALBOUND_INLINE decltype(auto) with_small_size(int n, Body&& body) {
  if (n <= 2) return call_apart(Single<4 / kPacketWidth, 2>{n}, body);
  if (n <= 4) return call_apart(Single<4 / kPacketWidth, 4>{n}, body);
  return call_apart(AnySize{n}, body);
}

// The size() of that shape.
constexpr int small_size(int n) { return n <= 4 ? (n + 1) & ~1 : n; }

// Calls body(j) for each row.
template <class Shape, class Body>
KALBOUND_INLINE void for_rows(Shape shape, Body&& body) {
  if constexpr (Shape::kSize > 0) {
    KALBOUND_UNROLL
    for (int j = 0; j < Shape::kSize; ++j) body(j);
  } else {
    for (int j = 0; j < shape.n; ++j) body(j);
  }
}

// Calls body(offset) with the offset of each Pack of a vector.
template <class Shape, class Body>
KALBOUND_INLINE void for_packs(Shape shape, Body&& body) {
  if constexpr (Shape::kPacks > 0) {
    KALBOUND_UNROLL
    for (int p = 0; p < Shape::kPacks; ++p) body(p * Shape::Pack::kWidth);
  } else {
    const auto end = static_cast<int>(shape.stride());
    for (int offset = 0; offset < end; offset += Shape::Pack::kWidth) body(offset);
  }
}

// Calls `body` with `count` as a compile-time constant, if it is between 1 and Most.
template <int Most, class Body>
KALBOUND_INLINE void with_constant(int count, Body&& body) {
  if (count == Most) return body(std::integral_constant<int, Most>{});
  if constexpr (Most > 1) with_constant<Most - 1>(count, body);
}

// Calls body(count, offset) for runs of Packs that cover a vector. `count` is a compile-time
// constant.
template <class Shape, class Body>
KALBOUND_INLINE void for_tiles(Shape shape, Body&& body) {
  if constexpr (Shape::kPacks > 0) {
    body(std::integral_constant<int, Shape::kPacks>{}, 0);
  } else {
    int done = 0;
    for (; shape.packs() - done > Shape::kTile; done += Shape::kTile) {
      body(std::integral_constant<int, Shape::kTile>{}, done * Shape::Pack::kWidth);
    }
    with_constant<Shape::kTile>(shape.packs() - done, [&](auto count) KALBOUND_INLINE_LAMBDA {
      body(count, done * Shape::Pack::kWidth);
    });
  }
}

template <class Shape>
KALBOUND_INLINE void copy(Shape shape, const double* from, double* to) {
  for_packs(shape, [&](int at) { Shape::Pack::load(from + at).store(to + at); });
}

// To memory without padding. The last Pack overlaps the one before it.
KALBOUND_INLINE void copy_exactly(const double* from, Index count, double* to) {
  using P = AnySize::Pack;
  const Index last = count - P::kWidth;
  if (last < 0) {
    for (Index j = 0; j < count; ++j) to[j] = from[j];
    return;
  }
  for (Index j = 0; j < last; j += P::kWidth) P::load(from + j).store(to + j);
  P::load(from + last).store(to + last);
}

KALBOUND_INLINE void copy_exactly(const Matrix& from, double* to) {
  const Index n = from.cols();
  if (from.stride() == n) return copy(AnySize{from.rows() * from.cols()}, from.data(), to);
  for (int i = 0; i < from.rows(); ++i) copy_exactly(from.row(i), n, to + i * n);
}

// to = from. For a small matrix the general assignment costs several times as much.
KALBOUND_INLINE void copy(const Matrix& from, Matrix& to) {
  to.resize(from.rows(), from.cols());
  copy(AnySize{from.rows() * from.stride()}, from.data(), to.data());
}

// A model seldom changes, and to compare is quicker than to copy.
inline bool is_equal(const Matrix& a, const Matrix& b) {
  if (a.rows() != b.rows() || a.cols() != b.cols()) return false;
  using P = AnySize::Pack;
  P differs = 0.0;
  for_packs(AnySize{a.rows() * a.stride()}, [&](int at) {
    differs = differs | !(P::load(a.data() + at) == P::load(b.data() + at));
  });
  return !any(differs);
}

template <class Shape>
KALBOUND_INLINE void fill_zero(Shape shape, double* y) {
  for_packs(shape, [&](int at) { typename Shape::Pack(0.0).store(y + at); });
}

// y = a x.
template <class Shape>
KALBOUND_INLINE void set_scaled(Shape shape, typename Shape::Pack a, const double* x, double* y) {
  for_packs(shape, [&](int at) { (a * Shape::Pack::load(x + at)).store(y + at); });
}

// y += a x.
template <class Shape>
KALBOUND_INLINE void add_scaled(Shape shape, typename Shape::Pack a, const double* x, double* y) {
  using P = typename Shape::Pack;
  for_packs(shape, [&](int at) { madd(a, P::load(x + at), P::load(y + at)).store(y + at); });
}

// Writes the positions of the non-zero entries to `columns`.
KALBOUND_INLINE Row index_row(const double* values, int size, int* columns) {
  using P = AnySize::Pack;
  int count = 0;
  int at = 0;
  for (; at + P::kWidth <= size; at += P::kWidth) {
    unsigned present = bits(!(P::load(values + at) == 0.0));
    if (present == (1U << P::kWidth) - 1) {
      for (int lane = 0; lane < P::kWidth; ++lane) columns[count++] = at + lane;
      continue;
    }
    for (; present != 0; present &= present - 1) columns[count++] = at + lowest_bit(present);
  }
  for (; at < size; ++at) {
    if (values[at] != 0) columns[count++] = at;
  }
  return {values, columns, count};
}

template <class Shape>
KALBOUND_INLINE bool is_finite(Shape shape, const double* x) {
  using P = typename Shape::Pack;
  P poison = 0.0;  // NaN if any entry is not finite
  for_packs(shape, [&](int at) { poison = madd(P::load(x + at), 0.0, poison); });
  return !any(!(poison == 0.0));
}

template <int Packs, int Size>
KALBOUND_INLINE double dot(Single<Packs, Size> shape, const double* x, const double* y) {
  using P = Pack<1>;
  P total = 0.0;
  for_packs(shape, [&](int at) { total = madd(P::load(x + at), P::load(y + at), total); });
  return sum(total);
}

}  // namespace kalbound
