#include "filter/stages.hpp"

#include <algorithm>
#include <cmath>
#include <string>

#include "filter/stages_kernels.hpp"

namespace kalbound {
void Stages::throw_infinite(int entry) {
  throw std::invalid_argument("z must not hold infinity, but z[" + std::to_string(entry) +
                              "] does. NaN marks a missing entry");
}

Stages::Stages(const Options& options, Updates updates)
    : linearization_(options.linearization),
      sigma_points_(options.sigma_points),
      iterations_(options.iterations),
      keeps_root_(options.square_root),
      updates_(updates),
      gate_(options.gate),
      noise_(options.space.size()) {
  for (const int index : options.space.angles()) angles_.push_back(options.space.coordinate(index));
}

LinearPart Stages::predict(const Model& model, const Gaussian& from, Gaussian& to,
                           const double* about) {
  return with_small_size(from.size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
    return predict(shape, model, from, to, about);
  });
}

Status Stages::update(const Model& model, const double* z, Gaussian& estimate,
                      Observation& observation, const double* about) {
  whitened_noise_ = nullptr;
  return with_small_size(estimate.size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
    const Status status = update(shape, model, z, estimate, observation, about);
    estimate.tidy(shape);
    return status;
  });
}

LinearPart Stages::innovate(const Model& model, const Gaussian& prior, const double* z,
                            Vector& innovation) {
  return innovate(AnySize{prior.size()}, model, prior, z, innovation);
}

LinearPart Stages::linearize_transition(const Model& model, const Gaussian& from,
                                        const double* about, Vector& x) {
  const int n = from.size();
  const double* point = about != nullptr ? about : from.x.data();
  if (!model.f) return {model.F, noise_.of_transition(model, point, n)};
  Function& f = model.f->serving("f", n);
  const Surroundings around{from.P, model.constraints.hard};
  if (draws_points(about)) {
    unscented_transition_.compute(sigma_points_, model, f, noise_.of_transition(model, point, n),
                                  &angles_, from);
    unscented_transition_.allow_for_rounding();
    x = unscented_transition_.mean();
    model.add_offset(x);
    return {unscented_transition_.slope(), unscented_transition_.noise()};
  }
  if (about == nullptr && linearization_ == Options::Linearization::kMidpoint) {
    model.advance(from.x.data(), x);
    point_ = (from.x.view() + x.view()) / 2;
    const Covariance& Q = noise_.of_transition(model, point, n);
    return {expect(f, f.differentiate(point_.data(), around), n, n), Q};
  }
  const Linearization linear = f.linearize(point, around);
  copy(AnySize{n}, expect(f, linear.value, n).data(), x.data());
  const Rows& F = expect(f, linear.jacobian, n, n);
  if (about != nullptr) shift_from(about, from, F, 1, x);
  model.add_offset(x);
  return {F, noise_.of_transition(model, point, n)};
}

LinearPart Stages::linearize_sensor(const Model& model, const Gaussian& prior, const double* about,
                                    Vector& predicted) {
  const AnySize shape{predicted.size()};
  const double* point = about != nullptr ? about : prior.x.data();
  const Covariance& R = noise_.of_sensor(model, point, prior.size());
  if (!model.h) return {model.H, R};
  Function& h = model.h->serving("h", prior.size());
  if (draws_points(about)) {
    unscented_sensor_.compute(sigma_points_, model, h, R, &model.angles, prior);
    copy(shape, unscented_sensor_.mean().data(), predicted.data());
    return {unscented_sensor_.slope(), unscented_sensor_.noise()};
  }
  const Linearization linear = h.linearize(point, {prior.P, model.constraints.hard, &model.angles});
  copy(shape, expect(h, linear.value, shape.n).data(), predicted.data());
  return {expect(h, linear.jacobian, shape.n, prior.size()), R};
}

// y += sign J (estimate - about), for a function that was linearised away from the estimate.
void Stages::shift_from(const double* about, const Gaussian& estimate, const Rows& J, double sign,
                        Vector& y) {
  scratch_ = estimate.x.view() - Eigen::Map<const Eigen::VectorXd>(about, estimate.size());
  for (int i = 0; i < y.size(); ++i) y[i] += sign * J.row(i).dot(scratch_.data());
}

// Makes the update again, with h linearised at its last result.
EIGEN_DONT_INLINE void Stages::iterate(const Model& model, const double* z, Gaussian& estimate,
                                       Observation& observation) {
  for (int pass = 1; pass < iterations_; ++pass) {
    if (pass > 1 && point_.view() == estimate.x.view()) break;
    point_ = estimate.x;
    estimate.assign(observation.prior);
    observe(AnySize{estimate.size()}, model, z, estimate, observation, point_.data());
  }
}

// A root that was taken for precision goes once a whole step could have done without it.
EIGEN_DONT_INLINE void Stages::shed_root(Gaussian& estimate, Observation& observation) {
  if (!observation.fit.needs_root && observation.prior.is_square_root() &&
      observation.prior.is_well_conditioned() && estimate.is_well_conditioned()) {
    estimate.drop_root();
  }
}

IndependentRows Stages::decorrelate(const LinearPart& sensor, const Vector& innovation,
                                    const double* z) {
  const Matrix& U = eliminated(sensor.noise, innovation);
  decorrelate_rows(U, sensor.matrix, whitened_);
  whitened_noise_ = &U;
  whitened_innovation_ = innovation;
  decorrelate_values<AnySize>(U, whitened_innovation_.data());
  return {whitened_, whitened_innovation_.data(), U, z};
}

// D L' of the block of R whose entries are present, with zeros for the others.
const Matrix& Stages::eliminated(const Covariance& R, const Vector& innovation) {
  present_.resize(R.size(), R.size());  // so that the first gap allocates nothing
  diagonal_.resize(R.size());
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
