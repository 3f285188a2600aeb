#include "kalbound/detail/storage.hpp"

#include <algorithm>
#include <cstring>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

void resize_with_zeros(Buffer& values, std::size_t kept, std::size_t size) {
  values.resize(size);
  if (size > kept) std::memset(values.data() + kept, 0, (size - kept) * sizeof(double));
}

}  // namespace

void Vector::reset(int size) {
  resize_with_zeros(values_, 0, padded(size));
  size_ = size;
}

void Matrix::reset(int rows, int cols) {
  resize_with_zeros(values_, 0, static_cast<std::size_t>(padded(rows)) * padded(cols));
  rows_ = rows;
  cols_ = cols;
}

void Matrix::set_identity(int size) {
  reset(size, size);
  for (int i = 0; i < size; ++i) (*this)(i, i) = 1;
}

double* Matrix::append_row() {
  resize_with_zeros(values_, values_.size(),
                    static_cast<std::size_t>(padded(rows_ + 1)) * stride());
  return row(rows_++);
}

void Rows::index() {
  columns_.resize(static_cast<std::size_t>(rows()) * cols());
  counts_.resize(rows());
  int* columns = columns_.data();
  for (int i = 0; i < rows(); ++i, columns += cols()) {
    counts_[i] = index_row(values_.row(i), cols(), columns).count;
  }
}

void Rows::append(const double* values) {
  const std::size_t offset = static_cast<std::size_t>(rows()) * cols();
  if (columns_.size() < offset + cols()) columns_.resize(2 * (offset + cols()));
  double* own = values_.append_row();
  std::copy_n(values, cols(), own);
  counts_.push_back(index_row(own, cols(), columns_.data() + offset).count);
}

void Rows::clear(int cols) {
  values_.reset(0, cols);
  counts_.clear();
}

}  // namespace kalbound
