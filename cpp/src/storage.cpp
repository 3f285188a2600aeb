#include "kalbound/storage.hpp"

#include <algorithm>

namespace kalbound {

void Vector::reset(int size) {
  values_.assign(padded(size), 0.0);
  size_ = size;
}

void Matrix::reset(int rows, int cols) {
  values_.assign(static_cast<std::size_t>(padded(rows)) * padded(cols), 0.0);
  rows_ = rows;
  cols_ = cols;
}

void Matrix::set_identity(int size) {
  reset(size, size);
  for (int i = 0; i < size; ++i) (*this)(i, i) = 1;
}

double* Matrix::append_row() {
  values_.resize(static_cast<std::size_t>(padded(rows_ + 1)) * stride(), 0.0);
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
  std::copy_n(values, cols(), values_.append_row());
  counts_.push_back(index_row(values, cols(), columns_.data() + offset).count);
}

void Rows::clear(int cols) {
  values_.reset(0, cols);
  counts_.clear();
}

}  // namespace kalbound
