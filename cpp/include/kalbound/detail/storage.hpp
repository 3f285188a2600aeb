// Vectors and matrices laid out for the kernels.
//
// Every row is padded with zeros to a multiple of four doubles and is aligned, so that a kernel
// needs no scalar tail. Resizing keeps the capacity: a warmed-up filter allocates nothing.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <limits>
#include <new>
#include <utility>
#include <vector>

#include "kalbound/status.hpp"

namespace kalbound {

using Index = std::ptrdiff_t;
// Any Eigen matrix, vector or block of doubles. Only an expression, or a matrix that is stored row
// by row, is copied.
using MatrixRef =
    Eigen::Ref<const Eigen::MatrixXd, 0, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>>;

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kMissing = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
inline constexpr double kPi = 3.14159265358979323846;

constexpr int padded(int size) { return (size + 3) & ~3; }

template <class T>
struct CacheLineAllocator {
  using value_type = T;
  static constexpr std::align_val_t kAlignment{64};

  CacheLineAllocator() = default;
  template <class Other>
  explicit CacheLineAllocator(const CacheLineAllocator<Other>& /*other*/) {}

  T* allocate(std::size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), kAlignment));
  }
  void deallocate(T* pointer, std::size_t /*count*/) { ::operator delete(pointer, kAlignment); }
  // resize() leaves new entries unset, for a memset that is faster than its own loop.
  void construct(T* /*entry*/) {}
  bool operator==(const CacheLineAllocator& /*other*/) const { return true; }
  bool operator!=(const CacheLineAllocator& /*other*/) const { return false; }
};

using Buffer = std::vector<double, CacheLineAllocator<double>>;

// A size that a move takes along, as it does the buffer's entries.
class BufferSize {
 public:
  BufferSize() = default;
  BufferSize(const BufferSize&) = default;
  BufferSize(BufferSize&& other) noexcept : value_(std::exchange(other.value_, 0)) {}
  BufferSize& operator=(const BufferSize&) = default;
  BufferSize& operator=(BufferSize&& other) noexcept {
    value_ = std::exchange(other.value_, 0);
    return *this;
  }
  ~BufferSize() = default;

  BufferSize& operator=(int value) {
    value_ = value;
    return *this;
  }
  operator int() const { return value_; }  // NOLINT(google-explicit-constructor)

 private:
  int value_ = 0;
};

class Vector {
 public:
  Vector() = default;
  explicit Vector(int size) { reset(size); }
  template <class Derived>
  Vector& operator=(const Eigen::MatrixBase<Derived>& values) {
    const auto size = static_cast<int>(values.size());
    if constexpr (Derived::IsVectorAtCompileTime) {
      resize(size);
      view() = values;
    } else {
      const auto rows = static_cast<int>(values.rows());
      const auto cols = static_cast<int>(values.cols());
      if (rows > 1 && cols > 1) throw_wrong_shape("a vector", rows, cols, size, 1);
      resize(size);
      Eigen::Map<Eigen::MatrixXd>(data(), rows, cols) = values;
    }
    return *this;
  }

  // Sets the size and zeroes every entry.
  void reset(int size);
  // Leaves the entries alone if the size stays.
  void resize(int size) {
    if (size != size_) reset(size);
  }

  int size() const { return size_; }
  double* data() { return values_.data(); }
  const double* data() const { return values_.data(); }
  double& operator[](int i) { return values_[i]; }
  double operator[](int i) const { return values_[i]; }
  Eigen::Map<Eigen::VectorXd> view() { return {data(), size()}; }
  Eigen::Map<const Eigen::VectorXd> view() const { return {data(), size()}; }

 private:
  Buffer values_;
  BufferSize size_;
};

// Row-major. The number of rows is padded too, so a square matrix transposes in place.
class Matrix {
 public:
  using Dense = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using View = Eigen::Map<Dense, Eigen::Unaligned, Eigen::OuterStride<>>;
  using ConstView = Eigen::Map<const Dense, Eigen::Unaligned, Eigen::OuterStride<>>;

  Matrix() = default;
  Matrix(int rows, int cols) { reset(rows, cols); }
  template <class Derived>
  Matrix& operator=(const Eigen::MatrixBase<Derived>& values) {
    // A new shape clears the entries, and `values` may be a block of them.
    const bool is_reshaped = values.rows() != rows() || values.cols() != cols();
    Buffer earlier;
    if (is_reshaped && overlaps(values)) earlier.swap(values_);
    if (is_reshaped) reset(static_cast<int>(values.rows()), static_cast<int>(values.cols()));
    view() = values;
    return *this;
  }

  // Sets the shape and zeroes every entry.
  void reset(int rows, int cols);
  // Leaves the entries alone if the shape stays.
  void resize(int rows, int cols) {
    if (rows != rows_ || cols != cols_) reset(rows, cols);
  }
  void set_identity(int size);
  // Adds a row of zeros and returns it. Pointers to earlier rows may go stale.
  double* append_row();

  int rows() const { return rows_; }
  int cols() const { return cols_; }
  int stride() const { return padded(cols_); }
  double* data() { return values_.data(); }
  const double* data() const { return values_.data(); }
  double* row(int i) { return data() + Index{i} * stride(); }
  const double* row(int i) const { return data() + Index{i} * stride(); }
  double& operator()(int i, int j) { return row(i)[j]; }
  double operator()(int i, int j) const { return row(i)[j]; }
  View view() { return {data(), rows(), cols(), Eigen::OuterStride<>(stride())}; }
  ConstView view() const { return {data(), rows(), cols(), Eigen::OuterStride<>(stride())}; }

 private:
  template <class Derived>
  bool overlaps(const Eigen::MatrixBase<Derived>& values) const {
    if constexpr ((Derived::Flags & Eigen::DirectAccessBit) == 0) {
      return false;
    } else {
      const std::less<const void*> is_before;
      const void* first = values.derived().data();
      return !is_before(first, data()) && is_before(first, data() + values_.size());
    }
  }

  Buffer values_;
  BufferSize rows_, cols_;
};

// One padded row, with the list of the columns where it may be non-zero.
struct Row {
  const double* values;
  const int* columns;
  int count;

  double weight(int column) const { return values[column]; }
  double dot(const double* x) const {
    double sum = 0;
    for (int e = 0; e < count; ++e) sum += values[columns[e]] * x[columns[e]];
    return sum;
  }
  // start + |c|'|x|: the scale of the rounding error in c'x.
  double terms(const double* x, double start = 0) const {
    for (int e = 0; e < count; ++e) start += std::abs(values[columns[e]] * x[columns[e]]);
    return start;
  }
};

// A matrix that knows its non-zeros. Real F, H and C are mostly zeros, and the kernels skip them.
class Rows {
 public:
  template <class Derived>
  Rows& operator=(const Eigen::MatrixBase<Derived>& values) {
    values_ = values;
    index();
    return *this;
  }

  template <class Derived>
  Rows& operator=(const Eigen::DiagonalBase<Derived>& values) {
    values_.reset(static_cast<int>(values.rows()), static_cast<int>(values.rows()));
    values_.view().diagonal() = values.diagonal();
    index();
    return *this;
  }

  // Call index() after writing to this.
  Matrix& edit() { return values_; }
  void index();
  // Appends a copy of `values`, which has cols() entries.
  void append(const double* values);
  void clear(int cols);

  int rows() const { return values_.rows(); }
  int cols() const { return values_.cols(); }
  const Matrix& matrix() const { return values_; }
  // Never zero. While it stays the same, so does the index.
  std::uint64_t pattern() const { return pattern_ != 0 ? pattern_ : name_pattern(); }
  Row row(int i) const {
    const Index offset = Index{i} * values_.stride();
    return {values_.data() + offset, columns_.data() + offset, counts_[i]};
  }

 private:
  std::uint64_t name_pattern() const;

  Matrix values_;
  std::vector<int> columns_;
  std::vector<int> counts_;
  mutable std::uint64_t pattern_ = 0;  // zero until it is asked for
};

}  // namespace kalbound
