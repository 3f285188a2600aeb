#include "kalbound/report.hpp"

#include <cmath>

#include "linalg/shape.hpp"

namespace kalbound {

void Record::take(const Filter& filter) {
  const Snapshot& snapshot = filter.snapshot();
  const Observation& observation = snapshot.observation;
  const AnySize shape{snapshot.free.size()};
  nis = snapshot.nis();
  log_likelihood = snapshot.log_likelihood();
  active = snapshot.solution.active;
  iterations = snapshot.solution.iterations;
  status = snapshot.status;
  correction.resize(shape.n);
  if (snapshot.has_moved) {
    copy(shape, snapshot.estimate().x.data(), correction.data());
    add_scaled(shape, -1.0, snapshot.free.data(), correction.data());
  } else {
    fill_zero(shape, correction.data());
  }
  innovation.resize(observation.has_happened ? observation.innovation.size() : 0);
  if (!observation.has_happened) return;
  copy(AnySize{innovation.size()}, observation.innovation.data(), innovation.data());
  copy(observation.H, H_);
  copy(observation.R, R_);
  copy(observation.prior.P, prior_);
  is_restricted_ = filter.options().method.kind == Method::Kind::kRestrictedGain && nis > 0 &&
                   (status & kNoGain) == 0;
}

void Record::take_nothing(const Filter& filter, Status reason) {
  innovation.resize(0);
  nis = kMissing;
  log_likelihood = 0;
  correction.reset(filter.P().rows());
  active.clear();
  iterations = 0;
  status = reason;
}

Matrix Record::innovation_covariance() const {
  Matrix S;
  if (innovation.size() > 0) transform_covariance(H_, prior_, R_, S);
  return S;
}

// K = P H' S^-1, and the restricted gain adds delta nu' S^-1 / NIS.
Matrix Record::gain() const {
  const AnySize shape{correction.size()};
  const int m = innovation.size();
  Matrix K(m > 0 ? shape.n : 0, m);
  if (m == 0 || (status & kGated) != 0) return K;
  Matrix present = innovation_covariance();
  for (int i = 0; i < m; ++i) {
    if (!std::isnan(innovation[i])) continue;
    for (int j = 0; j < m; ++j) present(i, j) = present(j, i) = 0;
  }
  Root root;
  root.compute(present);
  for (int j = 0; j < shape.n; ++j) {
    for (int i = 0; i < m; ++i) {
      K(j, i) = dot(shape, prior_.row(j), H_.row(i));
      if (is_restricted_) K(j, i) += correction[j] * innovation[i] / nis;
    }
    root.solve(K.row(j));
  }
  return K;
}

Report::Report(const Filter& filter) {
  take(filter);
  S = innovation_covariance();
  K = gain();
}

}  // namespace kalbound
