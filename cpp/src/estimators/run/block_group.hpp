// A few independent blocks of one constant model, one in each lane, and a step of them.
//
// Each operation is the one that Pipeline applies to that entry, so the results agree to the last
// bit. A method that returns false has met something that needs Pipeline's care.
#pragma once

#include <array>
#include <vector>

#include "linalg/kernels.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {

// Calls body(item) for each. Most models have one group with one sensor, and then no loop is left.
template <bool IsSingle, class Items, class Body>
KALBOUND_INLINE void for_items(Items& items, Body&& body) {
  if constexpr (IsSingle) {
    body(items.front());
  } else {
    for (auto& item : items) body(item);
  }
}

template <int Size>
struct BlockGroup {
  using Shape = Blocks<Size>;
  using Pk = typename Shape::Pack;
  static constexpr Shape kShape{};
  static constexpr int kWidth = Pk::kWidth;
  using Entry = std::array<double, kWidth>;
  using Column = std::array<double, Size * kWidth>;
  using Square = std::array<double, Size * Size * kWidth>;

  // Steps write to two sides in turn. If a step finds its side made from the same P, with the same
  // entries missing, P and the gains are still right. Rounding ends most P in a cycle of one or
  // two.
  struct alignas(Pk) Side {
    Square P{};
    Column x{};
    Column held{};         // x, made feasible
    bool follows = false;  // P was made from what the other side now holds
  };
  struct alignas(Pk) Gain {
    Column k{};
    Entry s{}, inverse{};
    unsigned present = 0;  // a bit for each lane
  };
  // One row of H from each block. Where a block has none, h is zero and z is any entry.
  struct alignas(Pk) Sensor {
    Column h{};
    Entry r{}, z{}, residual{};
    std::array<const double*, kWidth> sources{};
    std::array<Gain, 2> gains;
  };

  alignas(Pk) Square F{}, Q{};
  alignas(Pk) Column offset{}, lower{}, upper{};
  std::array<Side, 2> sides;
  std::vector<Sensor> sensors;

  // Reads z, which lies so far from the sources. Returns whether the side's P is out of date.
  template <bool IsSingle>
  KALBOUND_INLINE bool read(int side, Index distance, unsigned& present) {
    unsigned changed = 0;
    for_items<IsSingle>(sensors, [&](Sensor& sensor) KALBOUND_INLINE_LAMBDA {
      const Pk z = Pk::gather(sensor.sources.data(), distance);
      const unsigned own = bits(is_number(z));
      z.store(sensor.z.data());
      present |= own;
      changed |= std::exchange(sensor.gains[side].present, own) ^ own;
    });
    return changed != 0 || !sides[side].follows;
  }

  KALBOUND_INLINE bool advance_covariance(int side) {
    Side& last = sides[1 - side];
    Side& next = sides[side];
    alignas(Pk) Square P;
    alignas(Pk) Square scratch;
    propagate_covariance(kShape, BlockRows<Size>{F.data()}, last.P.data(), Q.data(), scratch.data(),
                         P.data());
    Pk trouble = 0.0;
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      trouble = trouble | is_swamped(kShape, last.P.data(), P.data(), Q.data(), j);
    });
    for (Sensor& sensor : sensors)
      trouble = trouble | observe(sensor, sensor.gains[side], P.data());

    Pk has_changed = 0.0;
    for_rows(kShape, [&](int i) KALBOUND_INLINE_LAMBDA {
      for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
        if (j > i) return;
        const Pk entry = flush_subnormal((at(P, i, j) + at(P, j, i)) * 0.5);
        trouble = trouble | !(abs(entry) < kInfinity);
        if (i == j) trouble = trouble | (entry < 0.0);
        has_changed = has_changed | !(entry == at(next.P, i, j));
        Shape::put(next.P.data() + kShape.place(i), j, entry);
        Shape::put(next.P.data() + kShape.place(j), i, entry);
      });
    });
    next.follows = true;
    last.follows &= !any(has_changed);
    return !any(trouble);
  }

  // This and hold_bounds move `mean`, and leave a copy in the side.
  template <bool IsSingle>
  KALBOUND_INLINE bool advance_mean(int side, Column& mean, bool has_offset) {
    alignas(Pk) Column x;
    alignas(Pk) Column shift{};
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      apply<Shape>(BlockRows<Size>{F.data()}.row(j), mean.data()).store(&x[j * kWidth]);
    });
    if (has_offset) add_scaled(kShape, 1.0, offset.data(), x.data());
    for_items<IsSingle>(sensors, [&](Sensor& sensor) KALBOUND_INLINE_LAMBDA {
      const BlockRow<Size> h{sensor.h.data()};
      // The gain of a missing entry is zero.
      Pk residual = (is_number(load(sensor.z)) & load(sensor.z)) - apply<Shape>(h, x.data());
      if constexpr (!IsSingle) residual = residual - apply<Shape>(h, shift.data());
      residual.store(sensor.residual.data());
      add_scaled(kShape, residual, sensor.gains[side].k.data(), shift.data());
    });
    Pk is_tidy = !Pk(0.0);
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      const Pk entry = at(x, j) + at(shift, j);
      is_tidy = is_tidy & (flush_subnormal(entry) - entry == 0.0);
      Shape::put(mean.data(), j, entry);
    });
    copy(kShape, mean.data(), sides[side].x.data());
    return !any(!is_tidy);
  }

  // The first iteration of the dual method, in the metric of P. It is the last if it leaves every
  // block inside its other bounds. Adds the bounds that it met to `active`.
  // A branch around it would be mispredicted too often to pay.
  KALBOUND_INLINE bool hold_bounds(int side, Column& mean, int& active) {
    const Square& P = sides[side].P;
    Pk limits[Size];
    Pk is_outside[Size];
    Pk moves[Size];
    Pk seen = 0.0;
    Pk has_several = 0.0;
    Pk doubt = 0.0;
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      const Pk x = at(mean, j);
      limits[j] = min(max(x, at(lower, j)), at(upper, j));
      is_outside[j] = !(limits[j] == x);
      const Pk shortfall = limits[j] - x;
      const Pk can_move = 2 * kVanishedVariance < at(P, j, j);
      moves[j] = shortfall * (can_move & (1.0 / at(P, j, j)));
      const Pk is_clear = can_move & (abs(x) * (4 * kRounding) < abs(shortfall));
      doubt = doubt | unless(is_clear, is_outside[j]);
      has_several = has_several | (seen & is_outside[j]);
      seen = seen | is_outside[j];
    });
    if (any(has_several)) {
      keep_worst(P, mean, limits, is_outside);
      for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA { moves[j] = is_outside[j] & moves[j]; });
    }
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      add_scaled(kShape, moves[j], P.data() + kShape.place(j), mean.data());
    });
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      const Pk held = select(is_outside[j], limits[j], at(mean, j));
      doubt = doubt | (held < at(lower, j)) | (at(upper, j) < held) | !(abs(held) < kInfinity);
      Shape::put(mean.data(), j, held);
    });
    copy(kShape, mean.data(), sides[side].held.data());
    active += count_bits(bits(seen));
    return !any(doubt);
  }

 private:
  // NOLINTNEXTLINE(misc-redundant-expression)
  static KALBOUND_INLINE Pk is_number(const Pk& z) { return z == z; }
  static KALBOUND_INLINE Pk load(const Entry& entry) { return Pk::load(entry.data()); }
  static KALBOUND_INLINE Pk at(const Column& v, int j) { return Shape::at(v.data(), j); }
  static KALBOUND_INLINE Pk at(const Square& M, int i, int j) {
    return Shape::at(M.data() + kShape.place(i), j);
  }

  // Leaves each block the bound that Projector would take first.
  static KALBOUND_INLINE void keep_worst(const Square& P, const Column& x, const Pk* limits,
                                         Pk* is_outside) {
    Pk worst = -1.0;
    for_rows(kShape, [&](int j) KALBOUND_INLINE_LAMBDA {
      const Pk outside = at(x, j) - limits[j];
      const Pk score = outside * outside / at(P, j, j);
      is_outside[j] = is_outside[j] & (worst < score);
      worst = select(is_outside[j], score, worst);
      for_rows(kShape, [&](int i) KALBOUND_INLINE_LAMBDA {
        if (i < j) is_outside[i] = unless(is_outside[j], is_outside[i]);
      });
    });
  }

  // Returns the lanes whose row is not routine.
  static KALBOUND_INLINE Pk observe(const Sensor& sensor, Gain& gain, double* P) {
    const BlockRow<Size> h{sensor.h.data()};
    const Pk r = load(sensor.r);
    const Pk is_present = is_number(load(sensor.z));
    alignas(Pk) Column g;
    alignas(Pk) Column k;
    alignas(Pk) Column residue;
    combine(kShape, h, P, g.data());
    const Pk s = apply<Shape>(h, g.data()) + r;
    const Pk needs_care = unless(is_routine(kShape, h, P, r, s), is_present);
    const Pk inverse = is_present & (1.0 / s);
    set_scaled(kShape, inverse, g.data(), k.data());
    joseph(kShape, h, r, g.data(), k.data(), residue.data(), P);
    copy(kShape, k.data(), gain.k.data());
    s.store(gain.s.data());
    inverse.store(gain.inverse.data());
    return needs_care;
  }
};

}  // namespace kalbound
