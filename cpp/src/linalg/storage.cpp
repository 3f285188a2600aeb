#include "kalbound/detail/storage.hpp"

#include <array>
#include <atomic>
#include <cstring>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

void resize_with_zeros(Buffer& values, std::size_t kept, std::size_t size) {
  values.resize(size);
  if (size > kept) std::memset(values.data() + kept, 0, (size - kept) * sizeof(double));
}

// For each set of four columns, as bits: its members, and their number.
struct Subset {
  std::array<int, 4> columns{};
  int count = 0;
};
constexpr auto kSubsets = [] {
  std::array<Subset, 16> subsets{};
  for (unsigned set = 0; set < subsets.size(); ++set) {
    for (int column = 0; column < 4; ++column) {
      if ((set >> column & 1U) != 0) subsets[set].columns[subsets[set].count++] = column;
    }
  }
  return subsets;
}();

// As index_row(), without a branch, for a padded row. `columns` has room for the padding too.
KALBOUND_INLINE int index_padded(const double* values, int stride, int* columns) {
  using Four = Pack<4 / kPacketWidth>;
  int count = 0;
  for (int at = 0; at < stride; at += 4) {
    const Subset& present = kSubsets[bits(Four::load(values + at) == 0.0) ^ 15U];
    Eigen::Array4i::Map(columns + count) = Eigen::Array4i::Map(present.columns.data()) + at;
    count += present.count;
  }
  return count;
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
  const std::size_t size = static_cast<std::size_t>(padded(rows_ + 1)) * stride();
  if (size != values_.size()) resize_with_zeros(values_, values_.size(), size);
  rows_ = rows_ + 1;
  return row(rows_ - 1);
}

std::uint64_t Rows::name_pattern() const {
  static std::atomic<std::uint64_t> last{0};
  return pattern_ = last.fetch_add(1, std::memory_order_relaxed) + 1;
}

void Rows::index() {
  pattern_ = 0;
  const int stride = values_.stride();
  const std::size_t size = static_cast<std::size_t>(rows()) * stride;
  if (columns_.size() < size) columns_.resize(size);
  if (counts_.size() != static_cast<std::size_t>(rows())) counts_.resize(rows());
  const double* row = values_.data();
  int* columns = columns_.data();
  for (int& count : counts_) {
    count = index_padded(row, stride, columns);
    row += stride;
    columns += stride;
  }
}

void Rows::append(const double* values) {
  pattern_ = 0;
  const int stride = values_.stride();
  const std::size_t offset = static_cast<std::size_t>(rows()) * stride;
  if (columns_.size() < offset + stride) columns_.resize(2 * (offset + stride));
  double* own = values_.append_row();
  for (int j = 0; j < cols(); ++j) own[j] = values[j];
  counts_.push_back(index_padded(own, stride, columns_.data() + offset));
}

void Rows::clear(int cols) {
  pattern_ = 0;
  values_.reset(0, cols);
  counts_.clear();
}

}  // namespace kalbound
