// Stand-ins for Row whose number of entries is a compile-time constant.
//
// In a small filter, walking a list of non-zeros costs more than multiplying by the zeros.
#pragma once

#include <array>

#include "linalg/shape.hpp"

namespace kalbound {

struct EveryColumn {
  constexpr int operator[](int e) const { return e; }
};

template <int Size>
struct FullRow {
  static constexpr int count = Size;
  static constexpr EveryColumn columns{};
  const double* values;

  double weight(int column) const { return values[column]; }
};

template <int Size>
struct FullRows {
  const double* values;

  FullRow<Size> row(int i) const { return {values + Index{i} * padded(Size)}; }
};

// A row, and a square matrix, that differ from block to block.
template <int Size>
struct BlockRow {
  static constexpr int count = Size;
  static constexpr EveryColumn columns{};
  const double* values;

  KALBOUND_INLINE auto weight(int column) const { return Blocks<Size>::at(values, column); }
};

template <int Size>
struct BlockRows {
  const double* values;

  BlockRow<Size> row(int i) const { return {values + Blocks<Size>::place(i)}; }
};

// Whether so many non-zeros are quicker to take with the zeros than from their list.
constexpr bool is_dense(Index count, Index size) { return 4 * count > size; }

// Most sensors read one state, or two.
template <int Count>
struct ShortRow {
  static constexpr int count = Count;
  const double* values;
  std::array<int, Count> columns{};

  explicit ShortRow(Row row) : values(row.values) {
    for (int e = 0; e < Count; ++e) columns[e] = row.columns[e];
  }
  double weight(int column) const { return values[column]; }
};

// The rows of a square matrix, in the form that suits the shape.
template <class Shape>
KALBOUND_INLINE decltype(auto) rows_for(const Rows& F) {
  if constexpr (Shape::kSize > 0) {
    return FullRows<Shape::kSize>{F.matrix().data()};
  } else {
    return (F);
  }
}

// Calls `body` with the form of the row that suits it and the shape.
template <class Shape, class Body>
KALBOUND_INLINE decltype(auto) with_row(Row row, Body&& body) {
  if (row.count == 1) return body(ShortRow<1>(row));
  if constexpr (Shape::kSize > 4) {
    if (row.count == 2) return body(ShortRow<2>(row));
  }
  if constexpr (Shape::kSize > 0) {
    return body(FullRow<Shape::kSize>{row.values});
  } else {
    return body(row);
  }
}

}  // namespace kalbound
