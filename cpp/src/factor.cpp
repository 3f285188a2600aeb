#include "kalbound/factor.hpp"

#include <algorithm>
#include <cmath>

#include "kernels.hpp"

namespace kalbound {
namespace {

// y += a x over the Packs that cover [begin, end).
KALBOUND_INLINE void add_scaled_range(int begin, int end, Pack<1> a, const double* x, double* y) {
  using P = Pack<1>;
  for (int at = begin - begin % P::kWidth; at < end; at += P::kWidth) {
    madd(a, P::load(x + at), P::load(y + at)).store(y + at);
  }
}

// Clears column k below the diagonal. Only the upper triangle stays meaningful.
KALBOUND_INLINE void eliminate_column(Matrix& M, int k) {
  const int n = M.rows();
  const double* pivot_row = M.row(k);
  const double inverse = -1 / pivot_row[k];
  for (int i = k + 1; i < n; ++i) {
    if (pivot_row[i] != 0) add_scaled_range(i, n, pivot_row[i] * inverse, pivot_row, M.row(i));
  }
}

}  // namespace

void eliminate(Matrix& M, Vector& diagonal) {
  const int n = M.rows();
  diagonal.resize(n);
  for (int k = 0; k < n; ++k) diagonal[k] = M(k, k);
  for (int k = 0; k < n; ++k) {
    if (M(k, k) > 8 * kEpsilon * diagonal[k]) {
      eliminate_column(M, k);
    } else {
      std::fill_n(M.row(k), n, 0.0);
    }
  }
}

bool is_definite_when_shifted(Matrix& M, double shift) {
  const int n = M.rows();
  for (int k = 0; k < n; ++k) M(k, k) *= 1 + shift;
  for (int k = 0; k < n; ++k) {
    if (M(k, k) > 0) {
      eliminate_column(M, k);
    } else if (std::any_of(M.row(k) + k, M.row(k) + n, [](double entry) { return entry != 0; })) {
      return false;
    }
  }
  return true;
}

void Root::compute(const Matrix& M, double rank_tolerance) {
  const int n = M.rows();
  const AnySize shape{n};
  B_.reset(n, n);
  remaining_.resize(n);
  pivots_.clear();
  pivots_.reserve(n);
  for (int j = 0; j < n; ++j) remaining_[j] = M(j, j);
  for (int k = 0; k < n; ++k) {
    int pivot = -1;
    double best = rank_tolerance;
    for (int j = 0; j < n; ++j) {
      if (M(j, j) > 0 && remaining_[j] > best * M(j, j)) {
        best = remaining_[j] / M(j, j);
        pivot = j;
      }
    }
    if (pivot < 0) return;
    double* row = B_.row(k);
    copy(shape, M.row(pivot), row);
    for (int i = 0; i < k; ++i) {
      if (B_(i, pivot) != 0) add_scaled(shape, -B_(i, pivot), B_.row(i), row);
    }
    set_scaled(shape, 1 / std::sqrt(remaining_[pivot]), row, row);
    for (const int earlier : pivots_) row[earlier] = 0;
    for (int j = 0; j < n; ++j) remaining_[j] -= row[j] * row[j];
    remaining_[pivot] = 0;
    pivots_.push_back(pivot);
  }
}

void Root::whiten(const double* v, double* y) const {
  for (int k = 0; k < rank(); ++k) {
    const int pivot = pivots_[k];
    double rest = v[pivot];
    for (int i = 0; i < k; ++i) rest -= B_(i, pivot) * y[i];
    y[k] = rest / B_(k, pivot);
  }
}

void Root::solve(double* v) {
  double* y = remaining_.data();
  whiten(v, y);
  std::fill_n(v, B_.cols(), 0.0);
  for (int k = rank() - 1; k >= 0; --k) {
    double rest = y[k];
    for (int i = k + 1; i < rank(); ++i) rest -= B_(k, pivots_[i]) * v[pivots_[i]];
    v[pivots_[k]] = rest / B_(k, pivots_[k]);
  }
}

// With W = L D L': G = L'^-1 D^-1 L^-1, whose lower triangle is the sum of the outer products of
// the rows of L^-1.
bool invert_definite(const Matrix& W, Matrix& G) {
  const int n = W.rows();
  Matrix U = W;
  Vector scratch;
  eliminate(U, scratch);
  Matrix inverse;
  inverse.set_identity(n);
  G.reset(n, n);
  for (int k = 0; k < n; ++k) {
    if (!(U(k, k) > 0)) return false;
    const double inverse_pivot = 1 / U(k, k);
    const double* row = inverse.row(k);
    for (int i = k + 1; i < n; ++i) {
      if (U(k, i) != 0) add_scaled_range(0, k + 1, -U(k, i) * inverse_pivot, row, inverse.row(i));
    }
    for (int i = 0; i <= k; ++i) {
      if (row[i] != 0) add_scaled_range(0, i + 1, row[i] * inverse_pivot, row, G.row(i));
    }
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) G(j, i) = G(i, j);
  }
  return true;
}

}  // namespace kalbound
