#include "kalbound/stages.hpp"

#include <algorithm>
#include <cmath>
#include <string>

#include "expect.hpp"
#include "kernels.hpp"

namespace kalbound {
namespace {

[[noreturn]] void throw_infinite(int entry) {
  throw std::invalid_argument("z must not hold infinity, but z[" + std::to_string(entry) +
                              "] does. NaN marks a missing entry");
}

bool has_any_entry(const double* z, int m) {
  bool has_any = false;
  for (int i = 0; z != nullptr && i < m; ++i) {
    if (std::isinf(z[i])) throw_infinite(i);
    has_any |= !std::isnan(z[i]);
  }
  return has_any;
}

}  // namespace

Stages::Stages(const Options& options)
    : linearization_(options.linearization),
      sigma_points_(options.sigma_points),
      iterations_(options.iterations),
      gate_(options.gate) {}

LinearPart Stages::predict(const Model& model, const Gaussian& from, Gaussian& to,
                           const double* about) {
  expect("Q", model.Q.matrix(), from.size(), from.size());
  if (!model.f) model.advance(from.x.data(), to.x);
  const LinearPart transition =
      model.f ? linearize_transition(model, from, about, to.x) : LinearPart{model.F, model.Q};
  to.propagate(from, transition.matrix, transition.noise);
  return transition;
}

LinearPart Stages::linearize_transition(const Model& model, const Gaussian& from,
                                        const double* about, Vector& x) {
  const int n = from.size();
  Function& f = *model.f;
  const Surroundings around{from.P, model.constraints.hard};
  if (about == nullptr && linearization_ == Options::Linearization::kUnscented) {
    unscented_transition_.compute(sigma_points_, model, f, model.Q, nullptr, from);
    x = unscented_transition_.mean();
    model.add_offset(x);
    return {unscented_transition_.slope(), unscented_transition_.noise()};
  }
  if (about == nullptr && linearization_ == Options::Linearization::kMidpoint) {
    model.advance(from.x.data(), x);
    point_ = (from.x.view() + x.view()) / 2;
    return {expect(f, f.differentiate(point_.data(), around), n, n), model.Q};
  }
  const Linearization linear = f.linearize(about != nullptr ? about : from.x.data(), around);
  copy(AnySize{n}, expect(f, linear.value, n).data(), x.data());
  const Rows& F = expect(f, linear.jacobian, n, n);
  if (about != nullptr) {
    point_ = from.x.view() - Eigen::Map<const Eigen::VectorXd>(about, n);
    for (int i = 0; i < n; ++i) x[i] += F.row(i).dot(point_.data());
  }
  model.add_offset(x);
  return {F, model.Q};
}

LinearPart Stages::innovate(const Model& model, const Gaussian& prior, const double* z,
                            Vector& innovation, const double* about) {
  const int n = prior.size();
  const int m = model.R.size();
  model.check_angles();
  innovation.resize(m);
  const Rows* H = &model.H;
  const Covariance* R = &model.R;
  if (!model.h) {
    expect("H", model.H.matrix(), m, n);
    for (int i = 0; i < m; ++i) innovation[i] = z[i] - H->row(i).dot(prior.x.data());
  } else if (about == nullptr && linearization_ == Options::Linearization::kUnscented) {
    unscented_sensor_.compute(sigma_points_, model, *model.h, model.R, &model.angles, prior);
    for (int i = 0; i < m; ++i) innovation[i] = z[i] - unscented_sensor_.mean()[i];
    H = &unscented_sensor_.slope();
    R = &unscented_sensor_.noise();
  } else {
    const Linearization linear =
        model.h->linearize(about != nullptr ? about : prior.x.data(),
                           {prior.P, model.constraints.hard, &model.angles});
    const Vector& predicted = expect(*model.h, linear.value, m);
    for (int i = 0; i < m; ++i) innovation[i] = z[i] - predicted[i];
    H = &expect(*model.h, linear.jacobian, m, n);
  }
  for (const int i : model.angles) innovation[i] = wrap_angle(innovation[i]);
  if (model.h && about != nullptr) {
    scratch_ = prior.x.view() - Eigen::Map<const Eigen::VectorXd>(about, n);
    for (int i = 0; i < m; ++i) innovation[i] -= H->row(i).dot(scratch_.data());
  }
  return {*H, *R};
}

Status Stages::update(const Model& model, const double* z, Gaussian& estimate,
                      Observation& observation, const double* about) {
  Gaussian& prior = observation.prior;
  observation.fit = {};
  observation.has_happened = has_any_entry(z, model.R.size());
  if (!observation.has_happened) return kNoMeasurement;
  prior.assign(estimate);
  const int passes = model.h && about == nullptr ? iterations_ : 1;
  for (int pass = 0; pass < passes; ++pass) {
    if (pass > 0) {
      if (pass > 1 && point_.view() == estimate.x.view()) break;
      point_ = estimate.x;
      about = point_.data();
      estimate.assign(prior);
    }
    const LinearPart sensor = innovate(model, prior, z, observation.innovation, about);
    observation.H = sensor.matrix.matrix();
    observation.R = sensor.noise.matrix();
    observation.fit = estimate.observe(decorrelate(sensor, observation.innovation, z));
    if (pass == 0 && gate_.rejects(observation.fit.nis, observation.fit.count)) {
      estimate.assign(prior);
      return kGated;
    }
  }
  return kOk;
}

IndependentRows Stages::decorrelate(const LinearPart& sensor, const Vector& innovation,
                                    const double* z) {
  const int m = innovation.size();
  variances_.resize(m);
  if (sensor.noise.is_diagonal()) {
    for (int i = 0; i < m; ++i) variances_[i] = sensor.noise.matrix()(i, i);
    return {sensor.matrix, innovation.data(), variances_.data(), z};
  }
  const Matrix& U = eliminated(sensor.noise, innovation);
  for (int i = 0; i < m; ++i) variances_[i] = U(i, i);
  decorrelate_rows(U, sensor.matrix, whitened_);
  whitened_innovation_ = innovation;
  decorrelate_values<AnySize>(U, whitened_innovation_.data());
  return {whitened_, whitened_innovation_.data(), variances_.data(), z};
}

// D L' of the block of R whose entries are present, with zeros for the others.
const Matrix& Stages::eliminated(const Covariance& R, const Vector& innovation) {
  if (!innovation.view().hasNaN()) return R.eliminated();
  present_ = R.matrix();
  for (int i = 0; i < R.size(); ++i) {
    if (!std::isnan(innovation[i])) continue;
    for (int j = 0; j < R.size(); ++j) present_(i, j) = present_(j, i) = 0;
  }
  eliminate(present_, diagonal_);
  return present_;
}

}  // namespace kalbound
