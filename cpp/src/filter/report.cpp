#include "kalbound/report.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// To memory without padding. The last Pack overlaps the one before it.
KALBOUND_INLINE void copy_exactly(const double* from, std::ptrdiff_t count, double* to) {
  using P = AnySize::Pack;
  const std::ptrdiff_t last = count - P::kWidth;
  if (last < 0) {
    for (std::ptrdiff_t j = 0; j < count; ++j) to[j] = from[j];
    return;
  }
  for (std::ptrdiff_t j = 0; j < last; j += P::kWidth) P::load(from + j).store(to + j);
  P::load(from + last).store(to + last);
}

}  // namespace

void innovation_covariance(const Matrix& H, const Matrix& P, const Matrix& R, Matrix& S) {
  const AnySize shape{P.rows()};
  S = R;
  for (int i = 0; i < H.rows(); ++i) {
    for (int k = 0; k < shape.n; ++k) {
      if (H(i, k) == 0) continue;
      for (int j = 0; j <= i; ++j) S(i, j) += H(i, k) * dot(shape, P.row(k), H.row(j));
    }
    for (int j = 0; j < i; ++j) S(j, i) = S(i, j);
  }
}

Report::Report(const Filter& filter) : correction(filter.size()) {
  const Snapshot& snapshot = filter.snapshot();
  const Observation& observation = snapshot.observation;
  if (snapshot.has_moved) correction = filter.x().view() - snapshot.free.view();
  if (!observation.has_happened) return;

  const AnySize shape{filter.size()};
  const int m = observation.innovation.size();
  innovation_covariance(observation.H, observation.prior.P, observation.R, S);
  K.reset(shape.n, m);
  if ((snapshot.status & kGated) != 0) return;
  Matrix present = S;
  for (int i = 0; i < m; ++i) {
    if (!std::isnan(observation.innovation[i])) continue;
    for (int j = 0; j < m; ++j) present(i, j) = present(j, i) = 0;
  }
  Root root;
  root.compute(present);
  const bool is_restricted = filter.options().method.kind == Method::Kind::kRestrictedGain &&
                             observation.fit.nis > 0 && (snapshot.status & kNoGain) == 0;
  // K = P H' S^-1, and the restricted gain adds delta nu' S^-1 / NIS.
  for (int j = 0; j < shape.n; ++j) {
    for (int i = 0; i < m; ++i) {
      K(j, i) = dot(shape, observation.prior.P.row(j), observation.H.row(i));
      if (is_restricted) K(j, i) += correction[j] * observation.innovation[i] / observation.fit.nis;
    }
    root.solve(K.row(j));
  }
}

void Outputs::record(std::ptrdiff_t index, const Snapshot& snapshot) const {
  const Gaussian& estimate = snapshot.estimate();
  const Observation& observation = snapshot.observation;
  const std::ptrdiff_t n = estimate.size();
  if (x != nullptr) copy_exactly(estimate.x.data(), n, x + index * n);
  if (P != nullptr) {
    const std::ptrdiff_t stride = estimate.P.stride();
    const double* from = estimate.P.data();
    double* to = P + index * n * n;
    if (stride == n) copy_exactly(from, n * n, to);
    for (int i = 0; stride != n && i < n; ++i) copy_exactly(from + i * stride, n, to + i * n);
  }
  if (nis != nullptr) nis[index] = observation.has_happened ? observation.fit.nis : kMissing;
  if (log_likelihood != nullptr) {
    const bool counts = observation.has_happened && (snapshot.status & kGated) == 0;
    log_likelihood[index] = counts ? observation.fit.log_likelihood() : 0;
  }
  if (status != nullptr) status[index] = snapshot.status;
  if (active != nullptr) {
    const std::vector<ActiveRow>& rows = snapshot.solution.active;
    active[index] = static_cast<std::int32_t>(std::count_if(
        rows.begin(), rows.end(), [](const ActiveRow& row) { return !row.is_equality; }));
  }
}

}  // namespace kalbound
