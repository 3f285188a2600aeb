// Stand-ins for Row whose number of entries is a compile-time constant.
//
// In a small filter, walking a list of non-zeros costs more than multiplying by the zeros.
#pragma once

#include <array>

#include "shape.hpp"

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

  FullRow<Size> row(int i) const { return {values + std::ptrdiff_t{i} * padded(Size)}; }
};

// A sensor that reads one state, as most do.
struct SingleEntry {
  static constexpr int count = 1;
  std::array<int, 1> columns;
  double value;

  explicit SingleEntry(Row row) : columns{row.columns[0]}, value(row.values[columns[0]]) {}
  double weight(int /*column*/) const { return value; }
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
  if (row.count == 1) return body(SingleEntry(row));
  if constexpr (Shape::kSize > 0) {
    return body(FullRow<Shape::kSize>{row.values});
  } else {
    return body(row);
  }
}

}  // namespace kalbound
