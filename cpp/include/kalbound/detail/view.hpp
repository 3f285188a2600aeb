// Someone else's numbers, with any strides, and the checked ways to read them into the core's
// types.
#pragma once

#include <array>
#include <cstddef>
#include <string>

#include "kalbound/detail/covariance.hpp"
#include "kalbound/detail/storage.hpp"

namespace kalbound {

// The limit on the number of states, of measurements and of a function's outputs.
inline constexpr int kMaxSize = 2000;
inline constexpr int kMaxAxes = 5;

// Strides count doubles.
struct View {
  const double* data = nullptr;
  int ndim = 0;
  std::array<Index, kMaxAxes> shape{}, strides{};

  // One entry is a number, and one row or column a vector.
  static View of(const MatrixRef& matrix);
  static View of(const Vector& vector) { return {vector.data(), 1, {vector.size()}, {1}}; }

  Index size() const {
    Index total = 1;
    for (int axis = 0; axis < ndim; ++axis) total *= shape[axis];
    return total;
  }
  // Entry i of a scalar, a vector or a column. A single entry broadcasts.
  double entry(Index i) const { return ndim == 0 || shape[0] == 1 ? *data : data[i * strides[0]]; }
  bool is_vector() const { return ndim <= 1 || (ndim == 2 && shape[1] == 1); }
  // A single row as a vector, and anything else as it is.
  View unnested() const { return ndim == 2 && shape[0] == 1 ? without_leading(1) : *this; }
  Index length() const { return ndim == 0 ? 1 : shape[0]; }
  bool has_shape_of(const View& other) const {
    bool is_same = ndim == other.ndim;
    for (int axis = 0; axis < ndim; ++axis) is_same &= shape[axis] == other.shape[axis];
    return is_same;
  }
  View without_leading(int axes) const;
  // The same shape, in C order there.
  View packed_at(const double* entries) const;
  // Writes the entries in C order. Returns whether all are finite.
  bool copy_to(double* out) const;
  std::string describe() const;
};

// Whether the view has just this shape and these entries.
bool holds(const View& view, const Vector& vector);
bool holds(const View& view, const Matrix& matrix);

[[noreturn]] void throw_shape(const char* name, const std::string& due, const View& view);
[[noreturn]] void throw_not_finite(const char* name);
[[noreturn]] void throw_too_large(const char* name, Index size);

inline int checked_size(Index size, const char* name) {
  if (size > kMaxSize) throw_too_large(name, size);
  return static_cast<int>(size);
}

// Each checks the shape and that every entry is finite. A size of -1 is free.
void read_vector(const View& view, const char* name, int size, Vector& out);
// A vector stands for a single row, or for a single column if it is the columns that are free.
View as_matrix(const View& view, const char* name, int rows, int cols);
void read_matrix(const View& view, const char* name, int rows, int cols, Matrix& out);
void read_rows(const View& view, const char* name, int rows, int cols, Rows& out);
// A scalar stands for that times I, and a vector for the diagonal.
void read_covariance(const View& view, const char* name, int size, Covariance& out);

}  // namespace kalbound
