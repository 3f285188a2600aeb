// Products of a chain's small dense squares, whose rows are padded.
#pragma once

#include "linalg/kernels.hpp"

namespace kalbound {

// y = base + sum(weight(i) M_i), over the rows of a square. `base` may be null.
template <class Shape, class Weight>
KALBOUND_INLINE void sum_rows(Shape shape, Weight&& weight, const double* M, const double* base,
                              double* y) {
  const auto row = [&](int i, int at) { return Entries::load(M + i * shape.stride() + at); };
  if constexpr (Shape::kSize > 0) {
    for_packs(shape, [&](int at) KALBOUND_INLINE_LAMBDA {
      // Two sums, because each link waits for the one before.
      Entries even = Entries(weight(0)) * row(0, at);
      Entries odd = Entries(weight(1)) * row(1, at);
      if (base != nullptr) even = even + Entries::load(base + at);
      KALBOUND_UNROLL
      for (int i = 2; i < Shape::kSize; i += 2) {
        even = madd(Entries(weight(i)), row(i, at), even);
        odd = madd(Entries(weight(i + 1)), row(i + 1, at), odd);
      }
      (even + odd).store(y + at);
    });
  } else {
    struct Weights {
      Weight& weight;
      int count;
      EveryColumn columns;
    };
    combine_with(shape, Weights{weight, shape.n, {}}, row, base, y);
  }
}

// y = base + M'v.
template <class Shape>
KALBOUND_INLINE void add_product(Shape shape, const double* v, const double* M, const double* base,
                                 double* y) {
  sum_rows(shape, [v](int i) { return v[i]; }, M, base, y);
}

// Z = X M, for squares.
template <class Shape>
KALBOUND_INLINE void multiply_squares(Shape shape, const double* X, const double* M, double* Z) {
  for_rows(shape, [&](int i) KALBOUND_INLINE_LAMBDA {
    add_product(shape, X + i * shape.stride(), M, nullptr, Z + i * shape.stride());
  });
}

// P = B'B, exactly symmetric.
template <class Shape>
KALBOUND_INLINE void square(Shape shape, const double* B, double* P) {
  for_rows(shape, [&](int j) KALBOUND_INLINE_LAMBDA {
    sum_rows(
        shape, [&](int i) { return B[i * shape.stride() + j]; }, B, nullptr,
        P + j * shape.stride());
  });
}

}  // namespace kalbound
