// Checks that a model and its functions have the shapes that the pipeline relies on.
#pragma once

#include "kalbound/function.hpp"
#include "kalbound/status.hpp"

namespace kalbound {

inline void expect(const char* name, const Matrix& matrix, int rows, int cols) {
  if (matrix.rows() != rows || matrix.cols() != cols) {
    throw_wrong_shape(name, matrix.rows(), matrix.cols(), rows, cols);
  }
}

inline const Vector& expect(const Function& function, const Vector& value, int size) {
  if (value.size() != size)
    throw_wrong_size("the result of " + function.name(), value.size(), size);
  return value;  // NOLINT(bugprone-return-const-ref-from-parameter): the function owns it
}

inline const Rows& expect(const Function& function, const Rows& J, int rows, int cols) {
  if (J.rows() != rows || J.cols() != cols) {
    throw_wrong_shape("the Jacobian of " + function.name(), J.rows(), J.cols(), rows, cols);
  }
  return J;  // NOLINT(bugprone-return-const-ref-from-parameter): the function owns it
}

}  // namespace kalbound
