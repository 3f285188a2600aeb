// A few SIMD registers of doubles as one value, on top of Eigen's portable packets.
#pragma once

#include <Eigen/Core>
#include <bitset>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>

// Without optimisation, forced inlining only makes the compiler slow.
#if defined(__GNUC__) && !defined(__OPTIMIZE__)
#define KALBOUND_INLINE inline
#define KALBOUND_UNROLL
#define KALBOUND_INLINE_LAMBDA
#define KALBOUND_UNREACHABLE __builtin_unreachable()
#elif defined(__GNUC__)
#define KALBOUND_INLINE EIGEN_ALWAYS_INLINE
#define KALBOUND_UNROLL _Pragma("GCC unroll 16")
#define KALBOUND_INLINE_LAMBDA __attribute__((always_inline))
#define KALBOUND_UNREACHABLE __builtin_unreachable()
#else
#define KALBOUND_INLINE EIGEN_ALWAYS_INLINE
#define KALBOUND_UNROLL
#define KALBOUND_INLINE_LAMBDA
#define KALBOUND_UNREACHABLE __assume(false)
#endif

namespace kalbound {

namespace simd = Eigen::internal;

// At most four wide, because rows are padded to four.
using Packet = simd::find_best_packet<double, 4>::type;
inline constexpr int kPacketWidth = simd::unpacket_traits<Packet>::size;

// An intrinsic's store may alias anything, so GCC would reload every pointer and size after it.
KALBOUND_INLINE void store_packet(double* to, const Packet& packet) {
#if defined(__GNUC__) && defined(EIGEN_VECTORIZE_SSE2)
  using Doubles [[gnu::vector_size(sizeof(Packet)), gnu::aligned(sizeof(double))]] = double;
  *reinterpret_cast<Doubles*>(to) = packet;
#else
  simd::pstoreu(to, packet);
#endif
}

// Unlike Eigen's, the compiler's own negation folds into a fused multiply-add.
KALBOUND_INLINE Packet negate_packet(const Packet& packet) {
#if defined(__GNUC__) && defined(EIGEN_VECTORIZE_SSE2)
  return -packet;
#else
  return simd::pnegate(packet);
#endif
}

// Through memory, the load would wait for the stores.
template <std::size_t... Lane>
KALBOUND_INLINE Packet gather_packet(const double* const* from, std::ptrdiff_t offset,
                                     std::index_sequence<Lane...> /*lanes*/) {
#if defined(__GNUC__) && defined(EIGEN_VECTORIZE_SSE2)
  return Packet{from[Lane][offset]...};
#else
  const double entries[]{from[Lane][offset]...};
  return simd::ploadu<Packet>(entries);
#endif
}

// Masks. In a register a true lane has every bit set. Without SIMD that depends on Eigen's version,
// so there a mask is any number but zero, and is never combined bit by bit.
template <class P>
KALBOUND_INLINE P mask_and(const P& mask, const P& a) {
  return simd::pand(mask, a);
}
template <class P>
KALBOUND_INLINE P mask_or(const P& mask, const P& other) {
  return simd::por(mask, other);
}
template <class P>
KALBOUND_INLINE P mask_not(const P& mask) {
  return simd::pandnot(simd::ptrue(mask), mask);
}
template <class P>
KALBOUND_INLINE P mask_unless(const P& mask, const P& a) {
  return simd::pandnot(a, mask);
}
template <class P>
KALBOUND_INLINE P mask_select(const P& mask, const P& a, const P& b) {
  return simd::pselect(mask, a, b);
}
KALBOUND_INLINE double mask_and(double mask, double a) { return mask != 0 ? a : 0; }
KALBOUND_INLINE double mask_or(double mask, double other) { return mask != 0 ? mask : other; }
KALBOUND_INLINE double mask_not(double mask) { return mask != 0 ? 0 : 1; }
KALBOUND_INLINE double mask_unless(double mask, double a) { return mask != 0 ? 0 : a; }
KALBOUND_INLINE double mask_select(double mask, double a, double b) { return mask != 0 ? a : b; }

// A comparison gives a Pack too: a mask for select() and any(). `mask & value` is the value where
// the mask is set and zero elsewhere, and `|` joins masks, or values of which one is zero.
template <int Registers>
struct Pack {
  static constexpr int kWidth = Registers * kPacketWidth;
  Packet part[Registers];

  Pack() = default;
  KALBOUND_INLINE Pack(double value) {  // NOLINT(google-explicit-constructor): scalars broadcast
    KALBOUND_UNROLL
    for (int r = 0; r < Registers; ++r) part[r] = simd::pset1<Packet>(value);
  }
  static KALBOUND_INLINE Pack load(const double* from) {
    Pack result;
    KALBOUND_UNROLL
    for (int r = 0; r < Registers; ++r)
      result.part[r] = simd::ploadu<Packet>(from + r * kPacketWidth);
    return result;
  }
  // Lane i is from[i][offset].
  static KALBOUND_INLINE Pack gather(const double* const* from, std::ptrdiff_t offset) {
    Pack result;
    KALBOUND_UNROLL
    for (int r = 0; r < Registers; ++r) {
      result.part[r] =
          gather_packet(from + r * kPacketWidth, offset, std::make_index_sequence<kPacketWidth>{});
    }
    return result;
  }
  KALBOUND_INLINE void store(double* to) const {
    KALBOUND_UNROLL
    for (int r = 0; r < Registers; ++r) store_packet(to + r * kPacketWidth, part[r]);
  }

#define KALBOUND_LANEWISE(signature, expression)                     \
  friend KALBOUND_INLINE Pack signature {                            \
    Pack result;                                                     \
    KALBOUND_UNROLL                                                  \
    for (int r = 0; r < Registers; ++r) result.part[r] = expression; \
    return result;                                                   \
  }
  KALBOUND_LANEWISE(operator+(const Pack & a, const Pack & b), simd::padd(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator-(const Pack & a, const Pack & b), simd::psub(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator*(const Pack & a, const Pack & b), simd::pmul(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator/(const Pack & a, const Pack & b), simd::pdiv(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator<(const Pack & a, const Pack & b), simd::pcmp_lt(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator<=(const Pack & a, const Pack & b), simd::pcmp_le(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator==(const Pack & a, const Pack & b), simd::pcmp_eq(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator&(const Pack & a, const Pack & b), mask_and(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator|(const Pack & a, const Pack & b), mask_or(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(operator!(const Pack & a), mask_not(a.part[r]))
  KALBOUND_LANEWISE(operator-(const Pack & a), negate_packet(a.part[r]))
  KALBOUND_LANEWISE(abs(const Pack& a), simd::pabs(a.part[r]))
  KALBOUND_LANEWISE(sqrt(const Pack& a), simd::psqrt(a.part[r]))
  KALBOUND_LANEWISE(max(const Pack& a, const Pack& b), simd::pmax(a.part[r], b.part[r]))
  KALBOUND_LANEWISE(min(const Pack& a, const Pack& b), simd::pmin(a.part[r], b.part[r]))
  // a b + c, fused where the processor can.
  KALBOUND_LANEWISE(madd(const Pack& a, const Pack& b, const Pack& c),
                    simd::pmadd(a.part[r], b.part[r], c.part[r]))
  // Zero where the mask is set.
  KALBOUND_LANEWISE(unless(const Pack& mask, const Pack& a), mask_unless(mask.part[r], a.part[r]))
  KALBOUND_LANEWISE(select(const Pack& mask, const Pack& a, const Pack& b),
                    mask_select(mask.part[r], a.part[r], b.part[r]))
#undef KALBOUND_LANEWISE

  // Bit i is set if lane i of the mask is.
  friend KALBOUND_INLINE unsigned bits(const Pack& mask) {
    unsigned result = 0;
    KALBOUND_UNROLL
    for (int r = 0; r < Registers; ++r) result |= packet_bits(mask.part[r]) << (r * kPacketWidth);
    return result;
  }
  friend KALBOUND_INLINE bool any(const Pack& mask) { return bits(mask) != 0; }
  friend KALBOUND_INLINE double sum(const Pack& a) {
    Packet total = a.part[0];
    for (int r = 1; r < Registers; ++r) total = simd::padd(total, a.part[r]);
    return simd::predux(total);
  }

 private:
  static KALBOUND_INLINE unsigned packet_bits(const Packet& mask) {
#if defined(EIGEN_VECTORIZE_AVX)
    return static_cast<unsigned>(_mm256_movemask_pd(mask));
#elif defined(EIGEN_VECTORIZE_SSE2)
    return static_cast<unsigned>(_mm_movemask_pd(mask));
#else
    double lanes[kPacketWidth];
    simd::pstoreu(lanes, mask);
    unsigned result = 0;
    for (int i = 0; i < kPacketWidth; ++i) result |= static_cast<unsigned>(lanes[i] != 0) << i;
    return result;
#endif
  }
};

// Asks for the memory so many bytes on, which need not exist.
KALBOUND_INLINE void prefetch([[maybe_unused]] const double* from, [[maybe_unused]] int bytes) {
#if defined(__GNUC__)
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<std::intptr_t>(from) + bytes));
#endif
}

// The position of the lowest set bit of a non-zero mask.
KALBOUND_INLINE int lowest_bit(unsigned mask) {
#if defined(__GNUC__)
  return __builtin_ctz(mask);
#else
  int position = 0;
  while ((mask >> position & 1U) == 0) ++position;
  return position;
#endif
}

KALBOUND_INLINE int count_bits(unsigned mask) {
  return static_cast<int>(std::bitset<32>(mask).count());
}

// std::hypot guards against overflow at ten times the cost.
inline double quick_hypot(double a, double b) {
  const double squares = a * a + b * b;
  return squares > 1e-290 && squares < 1e290 ? std::sqrt(squares) : std::hypot(a, b);
}

// The same words for plain numbers, so that one template serves both.
KALBOUND_INLINE double select(bool mask, double a, double b) { return mask ? a : b; }
KALBOUND_INLINE bool any(bool mask) { return mask; }
KALBOUND_INLINE double madd(double a, double b, double c) {
#if defined(EIGEN_VECTORIZE_FMA) || defined(__ARM_FEATURE_FMA)
  return std::fma(a, b, c);
#else
  return a * b + c;
#endif
}

}  // namespace kalbound
