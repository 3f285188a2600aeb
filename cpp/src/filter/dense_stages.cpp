#include "filter/dense_stages.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

using Mode = Multiplier::Mode;

// Up to here a row of P stays in the registers.
constexpr int kMostSmallStates = 24;
constexpr int kFewestEntries = 4;
// P - W'W is no Joseph form, and loses the digits by which a variance shrinks. So each noise must
// be above this fraction of its innovation's variance.
constexpr double kMildNoise = 1e-4;
// Rows that are eliminated one by one, between two products.
constexpr int kBand = 16;

bool has_dense_rows(const Rows& M) {
  Index count = 0;
  for (int i = 0; i < M.rows(); ++i) count += M.row(i).count;
  return is_dense(count, Index{M.rows()} * M.cols());
}

// Judged by the first state that is measured. A row at a time skips the uncorrelated ones.
bool is_coupled(const Rows& H, const Matrix& P) {
  const double* row = P.row(H.row(0).count > 0 ? H.row(0).columns[0] : 0);
  return is_dense(P.cols() - std::count(row, row + P.cols(), 0.0), P.cols());
}

}  // namespace

bool DenseStages::propagate(const Gaussian& from, const Rows& F, const Covariance& Q,
                            Gaussian& to) {
  const int n = from.size();
  if (n <= kMostSmallStates || from.is_square_root() || !has_dense_rows(F)) return false;
  if (to.is_square_root()) to.drop_root();
  moved_.resize(n, n);
  multiplier_.multiply({moved_, n, n}, Mode::kSet, Operand(F.matrix()), Operand(from.P), n);
  copy(Q.matrix(), to.P);
  multiplier_.multiply({to.P, n, n, 0, 0, true}, Mode::kAdd, Operand(moved_),
                       Operand(F.matrix()).transpose(), n);
  mirror_upper(to.P);
  return true;
}

bool DenseStages::observe(const Rows& H, const Covariance& R, const Vector& innovation,
                          const double* z, Gaussian& estimate, Fit& fit) {
  const int n = estimate.size();
  const int m = H.rows();
  // With more entries than states, S is dearer than all the rows.
  if (n <= kMostSmallStates || m < kFewestEntries || m > 2 * n) return false;
  const int first_of_W = padded(m);
  const int w = first_of_W + padded(n);
  system_.resize(m, w + 1);
  weights_.resize(m);
  variances_.resize(n);
  shift_.resize(n);
  columns_.resize(m);
  multiplier_.reserve(std::max(m, n));
  if (estimate.is_square_root() || !is_coupled(H, estimate.P)) return false;
  write_system(H, R.matrix(), estimate.P);
  if (!is_mild(H, R, estimate.P)) return false;
  for (int i = 0; i < m; ++i) {
    system_(i, w) = innovation[i];
    if (!std::isnan(innovation[i])) continue;
    if (!std::isnan(z[i])) return false;
    leave_out(i, m);
  }
  whiten(m);

  fit = {};
  for (int i = 0; i < m; ++i) {
    weights_[i] = system_(i, w);
    if (!std::isnan(z[i])) fit.add(weights_[i] * weights_[i], system_(i, i) * system_(i, i));
  }
  const auto row_of_W = [&](int i, int at) {
    return Pack<1>::load(system_.row(i) + first_of_W + at);
  };
  combine_with(AnySize{n}, index_row(weights_.data(), m, columns_.data()), row_of_W, nullptr,
               shift_.data());
  add_scaled(AnySize{n}, 1.0, shift_.data(), estimate.x.data());
  const Operand W(system_, 0, first_of_W);
  multiplier_.multiply({estimate.P, n, n, 0, 0, true}, Mode::kSubtract, W.transpose(), W, m);
  mirror_upper(estimate.P);
  return true;
}

// Only the upper triangle of S.
void DenseStages::write_system(const Rows& H, const Matrix& R, const Matrix& P) {
  const int n = P.rows();
  const int m = H.rows();
  for (int i = 0; i < m; ++i) copy(AnySize{m}, R.row(i), system_.row(i));
  if (has_dense_rows(H)) {
    multiplier_.multiply({system_, m, n, 0, padded(m)}, Mode::kSet, Operand(H.matrix()), Operand(P),
                         n);
    multiplier_.multiply({system_, m, m, 0, 0, true}, Mode::kAdd, Operand(system_, 0, padded(m)),
                         Operand(H.matrix()).transpose(), n);
    return;
  }
  for (int i = 0; i < m; ++i) {
    double* spread = system_.row(i) + padded(m);
    combine(AnySize{n}, H.row(i), P.data(), spread);
    for (int j = i; j < m; ++j) system_(i, j) += H.row(j).dot(spread);
  }
}

// The noise that counts is what the entries before it leave, and a gap can only leave more.
bool DenseStages::is_mild(const Rows& H, const Covariance& R, const Matrix& P) {
  const Matrix& noises = R.is_diagonal() ? R.matrix() : R.eliminated();
  for (int j = 0; j < P.rows(); ++j) variances_[j] = P(j, j);
  for (int i = 0; i < H.rows(); ++i) {
    Entries terms = 0.0;
    for_packs(AnySize{P.rows()}, [&](int at) {
      const Entries h = Entries::load(H.row(i).values + at);
      terms = madd(h * h, Entries::load(variances_.data() + at), terms);
    });
    if (!(noises(i, i) > kMildNoise * std::max(system_(i, i), sum(terms)))) return false;
  }
  return true;
}

// It becomes a measurement of nothing, with a noise of its own.
void DenseStages::leave_out(int entry, int m) {
  fill_zero(AnySize{system_.cols()}, system_.row(entry));
  for (int i = 0; i < m; ++i) system_(i, entry) = i == entry ? 1 : 0;
}

// Cholesky's method, on whole rows. Left of the diagonal they hold nothing of use.
void DenseStages::whiten(int m) {
  const int columns = system_.cols();
  for (int top = 0; top < m; top += kBand) {
    const int bottom = std::min(top + kBand, m);
    const Operand above(system_, 0, top);
    multiplier_.multiply({system_, bottom - top, columns - top, top, top}, Mode::kSubtract,
                         above.transpose(), above, top);
    const AnySize rest{columns - top};
    const double* corner = system_.row(top) + top;
    const Index stride = system_.stride();
    const auto band = [=](int k, int at) { return Pack<1>::load(corner + k * stride + at); };
    for (int i = top; i < bottom; ++i) {
      double* row = system_.row(i) + top;
      for (int k = top; k < i; ++k) weights_[k - top] = -system_(k, i);
      combine_with(rest, index_row(weights_.data(), i - top, columns_.data()), band, row, row);
      set_scaled(rest, 1 / std::sqrt(system_(i, i)), row, row);
    }
  }
}

}  // namespace kalbound
