#include "kalbound/detail/factor.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

// A pivot below this fraction of its diagonal entry is nothing but rounding.
constexpr double kLostPivot = 8 * kEpsilon;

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
    if (M(k, k) > kLostPivot * diagonal[k]) {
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

double rotate(int n, double a, double b, double* with_a, double* with_b) {
  using P = AnySize::Pack;
  const double length = quick_hypot(a, b);
  const P cosine = a / length;
  const P sine = b / length;
  for_packs(AnySize{n}, [&](int at) {
    const P first = P::load(with_a + at);
    const P second = P::load(with_b + at);
    (cosine * first + sine * second).store(with_a + at);
    (cosine * second - sine * first).store(with_b + at);
  });
  return length;
}

void absorb(Matrix& B, double* row) {
  for (int j = 0; j < B.rows(); ++j) {
    if (row[j] == 0) continue;
    rotate(B.cols(), B(j, j), row[j], B.row(j), row);
    row[j] = 0;
  }
}

std::vector<int> orthogonalize(Matrix& M, double negligible, const Matrix& scale) {
  const int count = M.rows();
  const AnySize shape{M.cols()};
  const auto squared = [&](int i) { return dot(shape, M.row(i), M.row(i)); };
  std::vector<double> waiting(count);  // the scale of each row, until it is taken
  for (int i = 0; i < count; ++i) waiting[i] = std::max(scale(i, i), 0.0);
  std::vector<int> order;
  for (;;) {
    int pivot = -1;
    double best = negligible * negligible;
    for (int i = 0; i < count; ++i) {
      if (waiting[i] == 0 || !(squared(i) > best * waiting[i])) continue;
      best = squared(i) / waiting[i];
      pivot = i;
    }
    if (pivot < 0) return order;
    order.push_back(pivot);
    waiting[pivot] = 0;
    const double length = squared(pivot);
    for (int i = 0; i < count; ++i) {
      if (waiting[i] == 0) continue;
      const double share = dot(shape, M.row(i), M.row(pivot)) / length;
      add_scaled(shape, -share, M.row(pivot), M.row(i));
    }
  }
}

void Root::compute(const Matrix& M, double rank_tolerance, const Matrix& scale) {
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
      if (scale(j, j) > 0 && remaining_[j] > best * scale(j, j)) {
        best = remaining_[j] / scale(j, j);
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

double Root::whitened_rounding(const double* v) const {
  double total = 0;
  for (int k = 0; k < rank(); ++k) total += std::abs(v[pivots_[k]] / B_(k, pivots_[k]));
  return kEpsilon * total;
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

void transform_covariance(const Matrix& H, const Matrix& P, const Matrix& R, Matrix& S) {
  const AnySize shape{P.rows()};
  S = R;
  for (int i = 0; i < H.rows(); ++i) {
    for_packs(shape, [&](int at) {
      Entries spread = 0.0;  // of h'P
      for (int k = 0; k < shape.n; ++k) {
        if (H(i, k) != 0) spread = madd(Entries(H(i, k)), Entries::load(P.row(k) + at), spread);
      }
      for (int j = 0; j <= i; ++j) S(i, j) += sum(spread * Entries::load(H.row(j) + at));
    });
    for (int j = 0; j < i; ++j) S(j, i) = S(i, j);
  }
}

// With W = L D L' and X = L^-1, G = X' D^-1 X. Each row of D L', X and G is one sum of other rows,
// which stays in the registers.
bool invert_definite(const Matrix& W, Matrix& G) {
  const int n = W.rows();
  Matrix U = W;
  Matrix X;
  X.set_identity(n);
  Vector weights(n);
  Vector inverse_pivots(n);
  std::vector<int> columns(n);
  const auto add_rows = [](Row c, const Matrix& from, int begin, int end, double* y) {
    const int first = begin & ~3;
    const double* corner = from.data() + first;
    const Index stride = from.stride();
    const auto row = [=](int j, int at) { return Pack<1>::load(corner + j * stride + at); };
    if (c.count > 0) combine_with(AnySize{end - first}, c, row, y + first, y + first);
  };
  for (int k = 0; k < n; ++k) {
    for (int i = 0; i < k; ++i) weights[i] = -U(i, k) * inverse_pivots[i];
    const Row c = index_row(weights.data(), k, columns.data());
    add_rows(c, U, k, n, U.row(k));
    add_rows(c, X, 0, k, X.row(k));
    if (!(U(k, k) > kLostPivot * W(k, k) && U(k, k) > 0)) return false;
    inverse_pivots[k] = 1 / U(k, k);
  }
  G.reset(n, n);
  for (int i = 0; i < n; ++i) {
    for (int k = i; k < n; ++k) weights[k] = X(k, i) * inverse_pivots[k];
    add_rows(index_row(weights.data(), n, columns.data()), X, 0, i + 1, G.row(i));
    weights[i] = 0;
    for (int j = 0; j < i; ++j) G(j, i) = G(i, j);
  }
  return true;
}

}  // namespace kalbound
