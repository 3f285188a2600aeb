// The covariance form of Gaussian. square_root.cpp has the other.
#include "kalbound/detail/gaussian.hpp"

#include <algorithm>

#include "filter/gaussian_kernels.hpp"
#include "kalbound/status.hpp"
#include "linalg/text.hpp"

namespace kalbound {

void Gaussian::throw_overflow() {
  throw NumericalError(
      "the estimate overflowed: the model is unstable and unobserved, or an input is huge");
}

void Gaussian::reset(int n, bool square_root) {
  x.reset(n);
  P.reset(n, n);
  root.reset(square_root ? n : 0, square_root ? n : 0);
  scratch_.reset(n, n);
  for (Vector* vector : {&spread_, &gain_, &residue_, &shift_, &deviations_, &tie_})
    vector->reset(n);
  columns_.resize(n);
}

void Gaussian::assign(const Gaussian& other) {
  copy(AnySize{size()}, other.x.data(), x.data());
  copy(other.P, P);
  if ((root.rows() | other.root.rows()) != 0) root = other.root;
}

void Gaussian::set_covariance(const Covariance& covariance) {
  copy(covariance.matrix(), P);
  if (is_square_root()) root = covariance.root();
}

void Gaussian::extend(const Gaussian& other, const std::vector<double>& variances) {
  const int n = other.size();
  const int extra = static_cast<int>(variances.size());
  reset(n + extra, other.is_square_root());
  std::copy_n(other.x.data(), n, x.data());
  for (int i = 0; i < n; ++i) std::copy_n(other.P.row(i), n, P.row(i));
  for (int i = 0; i < extra; ++i) P(n + i, n + i) = variances[i];
  if (!is_square_root()) return;
  for (int i = 0; i < n; ++i) std::copy_n(other.root.row(i), n, root.row(i));
  for (int i = 0; i < extra; ++i) root(n + i, n + i) = std::sqrt(variances[i]);
}

void Gaussian::marginalize(Gaussian& other) {
  const int n = size();
  std::copy_n(other.x.data(), n, x.data());
  for (int i = 0; i < n; ++i) std::copy_n(other.P.row(i), n, P.row(i));
  if (!other.is_square_root()) return drop_root();
  other.triangularize();
  root.resize(n, n);
  for (int i = 0; i < n; ++i) std::copy_n(other.root.row(i), n, root.row(i));
}

// The mean is summed as steps from the heaviest part's, so a bound that all parts meet still holds.
void Gaussian::mix(const std::vector<Share>& shares, bool keeps_roots) {
  const auto has_root = [](const Share& share) { return share.part->is_square_root(); };
  const bool takes_root = keeps_roots && std::any_of(shares.begin(), shares.end(), has_root);
  with_small_size(size(), [&](auto shape) {
    const double* first = shares[0].part->x.data();
    double* mean = x.data();
    double* offset = shift_.data();
    for_packs(shape, [&](int at) {
      Entries step = 0.0;
      for (const Share& share : shares) {
        const Entries own = Entries::load(share.part->x.data() + at) - Entries::load(first + at);
        step = madd(share.weight, own, step);
      }
      (Entries::load(first + at) + step).store(mean + at);
    });
    if (takes_root) return mix_roots(shares);
    if (is_square_root()) drop_root();
    double* total = P.data();
    for_rows(shape, [&](int j) { fill_zero(shape, total + shape.place(j)); });
    for (const Share& share : shares) {
      const double* own = share.part->P.data();
      const Entries weight = share.weight;
      copy(shape, share.part->x.data(), offset);
      add_scaled(shape, -1.0, mean, offset);
      for_rows(shape, [&](int j) {
        for_packs(shape, [&](int at) {
          const Index place = shape.place(j, at);
          const Entries entry =
              madd(offset[j], Entries::load(offset + at), Entries::load(own + place));
          madd(weight, entry, Entries::load(total + place)).store(total + place);
        });
      });
    }
    if (!is_finite(AnySize{P.rows() * P.stride()}, total)) throw_overflow();
  });
}

namespace {

// Without pivoting, a small pivot spoils the rows after it, and one that is dropped may leave more
// than rounding behind.
bool is_sound_root(const Matrix& B, const Matrix& P) {
  for (int j = 0; j < P.rows(); ++j) {
    if (B(j, j) != 0 && B(j, j) * B(j, j) <= kRoutineNoise * P(j, j)) return false;
    for (int k = j; B(j, j) == 0 && k < P.rows(); ++k) {
      double left = P(j, k);
      for (int i = 0; i < j; ++i) left -= B(i, j) * B(i, k);
      if (std::abs(left) > 10 * kRankTolerance * std::sqrt(P(j, j)) * std::sqrt(P(k, k)))
        return false;
    }
  }
  return true;
}

}  // namespace

void Gaussian::cholesky(Matrix& B) {
  if (is_square_root()) {
    triangularize();
    B = root;
    // A diagonal entry that is only rounding would pass for a direction with a variance.
    for (int i = 0; i < size(); ++i) {
      if (std::abs(B(i, i)) > 10 * kRankTolerance * std::sqrt(P(i, i))) continue;
      copy(AnySize{size()}, B.row(i), spread_.data());
      fill_zero(AnySize{size()}, B.row(i));
      spread_[i] = 0;
      absorb(B, spread_.data());
    }
    return;
  }
  B = P;
  eliminate(B, deviations_);
  for (int i = 0; i < size(); ++i) {
    std::fill_n(B.row(i), i, 0.0);
    if (B(i, i) > 0) set_scaled(AnySize{size()}, 1 / std::sqrt(B(i, i)), B.row(i), B.row(i));
  }
  if (is_sound_root(B, P)) return;
  take_root();
  cholesky(B);
}

void Gaussian::propagate(const Gaussian& from, const Rows& F, const Covariance& Q) {
  propagate(AnySize{size()}, from, F, Q);
}

void Gaussian::add(const Covariance& Q) {
  const AnySize shape{size()};
  if (!is_square_root()) {
    for (int i = 0; i < size(); ++i) add_scaled(shape, 1.0, Q.matrix().row(i), P.row(i));
    return;
  }
  triangularize();
  for (int i = 0; i < size(); ++i) {
    copy(shape, Q.root().row(i), spread_.data());
    absorb(root, spread_.data());
  }
  square();
}

void Gaussian::add_outer(const double* v, double weight) {
  const AnySize shape{size()};
  if (!is_square_root()) {
    for (int i = 0; i < size(); ++i) add_scaled(shape, weight * v[i], v, P.row(i));
    return;
  }
  triangularize();
  set_scaled(shape, std::sqrt(weight), v, spread_.data());
  absorb(root, spread_.data());
  square();
}

void Gaussian::add_variance(int j, double variance) {
  tie_.reset(size());
  tie_[j] = 1;
  add_outer(tie_.data(), variance);
}

EIGEN_DONT_INLINE double Gaussian::observe_with_care(const IndependentRows& rows, int i,
                                                     double residual) {
  const Row h = rows.H.row(i);
  const double r = rows.variances(i, i);
  if (r > 0 && !is_square_root()) take_root();
  const double s = is_square_root() ? observe_in_root(h, r) : observe_perfect(h);
  if (s == 0) check_redundant(h, residual, rows.z[i]);
  if (s > 0 && r == 0 && h.count > 1) restore_ties(h);
  return s;
}

// A state whose variance has cancelled is still tied to the others in the row, if only by cos(90
// degrees). Without that the same row would next pass for a measurement of those.
void Gaussian::restore_ties(Row h) {
  double length = 0;
  for (int j = 0; j < size(); ++j) {
    tie_[j] = P(j, j) == 0 ? deviations_[j] * deviations_[j] * h.values[j] : 0;
    length += tie_[j] * h.values[j];
  }
  if (!(length > 0)) return;
  tie_.view() /= length;
  deflate(h.values, tie_.data());
}

// A row without noise. Expects P h in spread_, leaves the gain in gain_, and returns the
// innovation's variance, or zero if the row tells nothing new.
double Gaussian::observe_perfect(Row h) {
  const int n = size();
  note_deviations();
  double bound = 0;  // on the standard deviation of h'x
  for (int j = 0; j < n; ++j) bound += std::abs(h.values[j]) * deviations_[j];
  const double s = h.dot(spread_.data());
  if (s <= kRankTolerance * bound * bound) return 0;
  for (int j = 0; j < n; ++j) gain_[j] = spread_[j] / s;
  joseph(AnySize{n}, h, 0.0, spread_.data(), gain_.data(), residue_.data(), P.data());
  flush_cancelled(kRankTolerance / 16);
  return s;
}

// A perfect measurement of something already known exactly must agree with it.
void Gaussian::check_redundant(Row h, double residual, double z) const {
  double terms = std::abs(z);
  for (int j = 0; j < size(); ++j) {
    terms += std::abs(h.values[j]) * (std::abs(x[j]) + std::abs(shift_[j]));
  }
  if (std::abs(residual) <= 1e-7 * terms) return;
  throw NumericalError(
      "the innovation covariance is singular: a measurement with zero noise contradicts, by " +
      to_text(residual) + ", a state with zero variance. Give R or Q a positive entry");
}

void Gaussian::deflate(const double* u, const double* k) {
  const Row row = index_row(u, size(), columns_.data());
  note_deviations();
  if (is_square_root()) {
    for (int i = 0; i < size(); ++i)
      add_scaled(AnySize{size()}, -row.dot(root.row(i)), k, root.row(i));
    square();
  } else {
    with_size(size(), [&](auto shape) {
      combine(shape, row, P.data(), spread_.data());
      joseph(shape, row, 0.0, spread_.data(), k, residue_.data(), P.data());
    });
  }
  flush_cancelled(is_square_root() ? kRankTolerance * kRankTolerance : kRankTolerance / 16);
}

void Gaussian::correct(const double* c, const double* k, double innovation, double noise) {
  add_scaled(AnySize{size()}, innovation, k, x.data());
  deflate(c, k);
  if (noise > 0) add_outer(k, noise);
}

void Gaussian::condition(Row c, double noise) {
  if (noise == 0) note_deviations();
  with_shape(size(), [&](auto shape) {
    combine(shape, c, P.data(), spread_.data());
    set_scaled(shape, 1 / (c.dot(spread_.data()) + noise), spread_.data(), gain_.data());
    joseph(shape, c, noise, spread_.data(), gain_.data(), residue_.data(), P.data());
  });
  if (noise > 0) return;
  flush_cancelled(kRankTolerance / 16);
  if (c.count > 1) restore_ties(c);
}

void Gaussian::subtract_outers(const Matrix& rows, int count) {
  with_shape(size(), [&](auto shape) {
    for (int first = 0; first < count; first += 2) {
      const double* u = rows.row(first);
      const double* v = rows.row(std::min(first + 1, count - 1));
      const double share = first + 1 < count ? -1 : 0;
      double* row = P.data();
      for (int j = 0; j < shape.n; ++j, row += shape.stride()) {
        const Entries by_u = -u[j];
        const Entries by_v = share * v[j];
        for_packs(shape, [&](int at) {
          const Entries less = madd(by_u, Entries::load(u + at), Entries::load(row + at));
          madd(by_v, Entries::load(v + at), less).store(row + at);
        });
      }
    }
  });
}

bool Gaussian::has_cancelled(const Matrix& before, double least) const {
  bool found = false;
  for (int j = 0; j < size(); ++j)
    found |= P(j, j) < kCancelled * before(j, j) && P(j, j) > least * before(j, j);
  return found;
}

void Gaussian::make_semidefinite(const Matrix& before, Root& factor) {
  if (is_square_root()) return;
  factor.compute(P, 16 * kEpsilon, before);
  P.view() = factor.rows().view().transpose().lazyProduct(factor.rows().view());
}

void Gaussian::note_deviations() {
  for (int j = 0; j < size(); ++j) deviations_[j] = std::sqrt(std::max(P(j, j), 0.0));
}

// What is left of a variance that cancelled is noise. An exact zero lets later steps see that,
// whatever the units.
void Gaussian::flush_cancelled(double fraction) {
  for (int j = 0; j < size(); ++j) {
    if (P(j, j) <= fraction * deviations_[j] * deviations_[j]) clear_coordinate(j);
  }
}

void Gaussian::clear_coordinate(int j) {
  for (int i = 0; i < size(); ++i) P(i, j) = P(j, i) = 0;
  for (int i = 0; i < root.rows(); ++i) root(i, j) = 0;
}

void Gaussian::tidy() { tidy(AnySize{size()}); }

void Gaussian::tidy_covariance() {
  with_size(size(), [this](auto shape) { tidy(shape, false); });
}

// F P F' may leave a zero variance slightly negative when P is singular.
EIGEN_DONT_INLINE void Gaussian::repair_diagonal() {
  for (int j = 0; j < size(); ++j) {
    if (P(j, j) < 0) clear_coordinate(j);
  }
}

}  // namespace kalbound
