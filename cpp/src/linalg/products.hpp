// Products of large dense matrices, in tiles that fit the registers and panels that fit the caches.
//
// Eigen's would take memory from the heap at each call.
#pragma once

#include "kalbound/detail/storage.hpp"

namespace kalbound {

// Part of a Matrix, from a corner whose row and column are multiples of four. Or its transpose.
struct Operand {
  const double* corner;
  Index stride;
  bool is_transposed = false;

  explicit Operand(const Matrix& M, int row = 0, int column = 0)
      : corner(M.row(row) + column), stride(M.stride()) {}
  Operand transpose() const {
    Operand other = *this;
    other.is_transposed = !is_transposed;
    return other;
  }
};

// The part of a Matrix that receives a product. Sizes are rounded up to the padding.
struct Target {
  Matrix& matrix;
  int rows, columns;
  int first_row = 0, first_column = 0;
  bool is_upper = false;  // only what is on or above the diagonal is wanted
};

class Multiplier {
 public:
  enum class Mode { kSet, kAdd, kSubtract };

  // Takes now the memory that products of at most this size need.
  void reserve(int size);
  // C = A B, C += A B or C -= A B, where A has `depth` columns.
  void multiply(const Target& C, Mode mode, Operand A, Operand B, int depth);

 private:
  Buffer left_, right_;
};

// Copies the upper triangle of a square matrix to the lower.
void mirror_upper(Matrix& M);

}  // namespace kalbound
