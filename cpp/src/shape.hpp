// The two ways in which the kernels see a vector of n entries, and the loops over it.
//
// Single: one filter's vector, its entries side by side in the registers.
// Lanes:  several filters' vectors, one filter per lane, so that each entry is a Pack.
// Either way a vector is a run of Packs. With Packs > 0 its length is a compile-time constant and
// the loops unroll; 0 is the one dynamic path.
#pragma once

#include <cstddef>
#include <type_traits>

#include "kalbound/storage.hpp"
#include "pack.hpp"

namespace kalbound {

template <int Packs>
struct Single {
  using Pack = kalbound::Pack<1>;
  using Scalar = double;
  static constexpr int kPacks = Packs;
  static constexpr int kTile = 8;  // accumulators that fit the registers
  int n;

  constexpr int packs() const { return Packs > 0 ? Packs : padded(n) / Pack::kWidth; }
  constexpr std::ptrdiff_t stride() const { return std::ptrdiff_t{packs()} * Pack::kWidth; }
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
  static constexpr int kTile = 4;
  int n;

  constexpr int packs() const { return Packs > 0 ? Packs : n; }
  constexpr std::ptrdiff_t stride() const { return std::ptrdiff_t{packs()} * kLanes; }
  static KALBOUND_INLINE Pack at(const double* v, int j) {
    return Pack::load(v + std::ptrdiff_t{j} * kLanes);
  }
  static KALBOUND_INLINE void put(double* v, int j, const Pack& value) {
    value.store(v + std::ptrdiff_t{j} * kLanes);
  }
};

using AnySize = Single<0>;

// Calls `body` with the fastest shape for one filter of n states.
template <class Body>
KALBOUND_INLINE decltype(auto) with_shape(int n, Body&& body) {
  switch (padded(n)) {
    case 4:
      return body(Single<4 / kPacketWidth>{n});
    case 8:
      return body(Single<8 / kPacketWidth>{n});
    case 12:
      return body(Single<12 / kPacketWidth>{n});
    case 16:
      return body(Single<16 / kPacketWidth>{n});
    default:
      return body(AnySize{n});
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

// Calls body(count, offset) for runs of Packs that cover a vector. `count` is a compile-time
// constant.
template <class Shape, class Body>
KALBOUND_INLINE void for_tiles(Shape shape, Body&& body) {
  if constexpr (Shape::kPacks > 0) {
    body(std::integral_constant<int, Shape::kPacks>{}, 0);
  } else {
    int done = 0;
    const auto cover = [&](auto count) {
      for (; done + count <= shape.packs(); done += count) body(count, done * Shape::Pack::kWidth);
    };
    cover(std::integral_constant<int, Shape::kTile>{});
    if constexpr (Shape::kTile > 4) cover(std::integral_constant<int, 4>{});
    cover(std::integral_constant<int, 2>{});
    cover(std::integral_constant<int, 1>{});
  }
}

template <class Shape>
KALBOUND_INLINE void copy(Shape shape, const double* from, double* to) {
  for_packs(shape, [&](int at) { Shape::Pack::load(from + at).store(to + at); });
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

template <int Packs>
KALBOUND_INLINE double dot(Single<Packs> shape, const double* x, const double* y) {
  using P = Pack<1>;
  P total = 0.0;
  for_packs(shape, [&](int at) { total = madd(P::load(x + at), P::load(y + at), total); });
  return sum(total);
}

}  // namespace kalbound
