#include "kalbound/detail/view.hpp"

#include <stdexcept>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// `poison` becomes NaN if an entry is not finite.
KALBOUND_INLINE void copy_row(const double* from, Index step, Index count, double* to,
                              Entries& poison) {
  Index j = 0;
  for (; step == 1 && j + Entries::kWidth <= count; j += Entries::kWidth) {
    const Entries entries = Entries::load(from + j);
    entries.store(to + j);
    poison = madd(entries, 0.0, poison);
  }
  for (; j < count; ++j) poison = madd(Entries(to[j] = from[j * step]), 0.0, poison);
}

bool has_entries(const View& vector, const double* entries) {
  for (Index i = 0; i < vector.length(); ++i) {
    if (vector.entry(i) != entries[i]) return false;
  }
  return true;
}

KALBOUND_INLINE bool fits(const View& view, int rows, int cols) {
  return view.ndim == 2 && (rows < 0 || view.shape[0] == rows) &&
         (cols < 0 || view.shape[1] == cols);
}

std::string size_text(int size, const char* free) { return size < 0 ? free : std::to_string(size); }

EIGEN_DONT_INLINE void read_other_shape(const View& view, const char* name, int rows, int cols,
                                        Matrix& out) {
  const View matrix = as_matrix(view, name, rows, cols);
  out.resize(checked_size(matrix.shape[0], name), checked_size(matrix.shape[1], name));
  read_matrix(matrix, name, rows, cols, out);
}

EIGEN_DONT_INLINE void read_diagonal(const View& view, const char* name, int size, Matrix& out) {
  if (view.ndim > 0 && !(view.is_vector() && view.length() == size)) {
    const std::string text = std::to_string(size);
    throw_shape(name, "(" + text + ", " + text + "), (" + text + ",) or ()", view);
  }
  out.reset(size, size);
  for (int i = 0; i < size; ++i) out(i, i) = view.entry(i);
}

}  // namespace

View View::of(const MatrixRef& matrix) {
  const double* data = matrix.data();
  if (matrix.size() == 1) return {data, 0, {}, {}};
  if (matrix.cols() == 1) return {data, 1, {matrix.rows()}, {matrix.rowStride()}};
  if (matrix.rows() == 1) return {data, 1, {matrix.cols()}, {matrix.colStride()}};
  return {data, 2, {matrix.rows(), matrix.cols()}, {matrix.rowStride(), matrix.colStride()}};
}

View View::without_leading(int axes) const {
  View inner;
  inner.data = data;
  inner.ndim = ndim - axes;
  for (int axis = 0; axis < inner.ndim; ++axis) {
    inner.shape[axis] = shape[axis + axes];
    inner.strides[axis] = strides[axis + axes];
  }
  return inner;
}

View View::packed_at(const double* entries) const {
  View packed = *this;
  packed.data = entries;
  for (Index axis = ndim - 1, stride = 1; axis >= 0; stride *= shape[axis--])
    packed.strides[axis] = stride;
  return packed;
}

bool View::copy_to(double* out) const {
  if (ndim <= 1) {
    Entries poison = 0.0;
    copy_row(data, strides[0], length(), out, poison);
    return !any(!(poison == 0.0));
  }
  bool is_finite = true;
  View inner = without_leading(1);
  for (Index i = 0; i < shape[0]; ++i, inner.data += strides[0]) {
    is_finite &= inner.copy_to(out + i * inner.size());
  }
  return is_finite;
}

std::string View::describe() const {
  std::string text = "(";
  for (int axis = 0; axis < ndim; ++axis)
    text += (axis > 0 ? ", " : "") + std::to_string(shape[axis]);
  return text + (ndim == 1 ? ",)" : ")");
}

bool holds(const View& view, const Vector& vector) {
  return view.is_vector() && view.length() == vector.size() && has_entries(view, vector.data());
}

bool holds(const View& view, const Matrix& matrix) {
  if (!fits(view, matrix.rows(), matrix.cols())) return false;
  for (int i = 0; i < matrix.rows(); ++i) {
    for (int j = 0; j < matrix.cols(); ++j) {
      if (view.data[i * view.strides[0] + j * view.strides[1]] != matrix(i, j)) return false;
    }
  }
  return true;
}

void throw_shape(const char* name, const std::string& due, const View& view) {
  throw std::invalid_argument(std::string(name) + " must have shape " + due + ", got " +
                              view.describe());
}

void throw_not_finite(const char* name) {
  throw std::invalid_argument(std::string(name) + " must be finite, but it holds NaN or infinity");
}

void throw_too_large(const char* name, Index size) {
  throw std::invalid_argument(std::string(name) + " has " + std::to_string(size) +
                              " entries, and the limit is " + std::to_string(kMaxSize));
}

void read_vector(const View& view, const char* name, int size, Vector& out) {
  if (view.ndim == 2 && view.shape[0] == 1 && (size < 0 || view.shape[1] == size))
    return read_vector(view.unnested(), name, size, out);
  if (!view.is_vector() || (size >= 0 && view.length() != size)) {
    throw_shape(name, "(" + size_text(size, "n") + ",)", view);
  }
  out.resize(checked_size(view.length(), name));
  Entries poison = 0.0;
  copy_row(view.data, view.strides[0], out.size(), out.data(), poison);
  if (any(!(poison == 0.0))) throw_not_finite(name);
}

View as_matrix(const View& view, const char* name, int rows, int cols) {
  View matrix = view;
  if (view.ndim < 2) {
    const int along = cols < 0 && rows != 1 ? 0 : 1;
    matrix.ndim = 2;
    matrix.shape[along] = view.length();
    matrix.strides[along] = view.strides[0];
    matrix.shape[1 - along] = 1;
  }
  if (!fits(matrix, rows, cols))
    throw_shape(name, "(" + size_text(rows, "m") + ", " + size_text(cols, "k") + ")", view);
  return matrix;
}

void read_matrix(const View& view, const char* name, int rows, int cols, Matrix& out) {
  if (!fits(view, rows, cols) || !fits(view, out.rows(), out.cols()))
    return read_other_shape(view, name, rows, cols, out);
  // Rows that lie end to end on both sides are one.
  const Index stride = out.stride();
  const Index step = view.strides[1];
  const bool is_whole = step == 1 && out.cols() == stride && view.strides[0] == stride;
  const Index width = is_whole ? out.rows() * stride : out.cols();
  const double* from = view.data;
  double* to = out.data();
  Entries poison = 0.0;
  for (int rows_left = is_whole ? 1 : out.rows(); rows_left > 0; --rows_left) {
    copy_row(from, step, width, to, poison);
    from += view.strides[0];
    to += stride;
  }
  if (any(!(poison == 0.0))) throw_not_finite(name);
}

void read_rows(const View& view, const char* name, int rows, int cols, Rows& out) {
  read_matrix(view, name, rows, cols, out.edit());
  out.index();
}

void read_covariance(const View& view, const char* name, int size, Covariance& out) {
  if (fits(view, size, size)) {
    read_matrix(view, name, size, size, out.edit());
    out.accept(name);
  } else {
    read_diagonal(view, name, size, out.edit());
    out.accept_diagonal(name);
  }
}

}  // namespace kalbound
