// The member templates of Stages.
#pragma once

#include <cmath>

#include "filter/gaussian_kernels.hpp"
#include "filter/stages.hpp"
#include "model/expect.hpp"

namespace kalbound {

template <class Shape>
KALBOUND_INLINE LinearPart Stages::predict(Shape shape, const Model& model, const Gaussian& from,
                                           Gaussian& to, const double* about) {
  if (!model.f) {
    expect("F", model.F.matrix(), shape.n, shape.n);
    multiply(shape, model.F, from.x.data(), to.x.data());
    if (model.offset.size() > 0) model.add_offset(to.x);
  }
  const LinearPart transition = model.f || !model.has_plain_Q()
                                    ? linearize_transition(model, from, about, to.x)
                                    : LinearPart{model.F, model.Q};
  expect("Q", transition.noise.matrix(), shape.n, shape.n);
  const bool took_root = model.f && draws_points(about) && unscented_transition_.took_root(from);
  propagate(shape, took_root ? unscented_transition_.last_point() : from, transition, to);
  return transition;
}

template <class Shape>
KALBOUND_INLINE void Stages::propagate(Shape shape, const Gaussian& from,
                                       const LinearPart& transition, Gaussian& to) {
  const auto& [F, Q] = transition;
  if (Shape::kPacks > 0 || !dense_.propagate(from, F, Q, to)) to.propagate(shape, from, F, Q);
  to.keep_precision(shape, from, F, Q);
}

template <class Shape>
KALBOUND_INLINE LinearPart Stages::innovate(Shape shape, const Model& model, const Gaussian& prior,
                                            const double* z, Vector& innovation,
                                            const double* about) {
  const int m = model.R.size();
  if (!model.angles.empty()) model.check_angles();
  innovation.resize(m);
  double* values = innovation.data();
  if (!model.h) {
    expect("H", model.H.matrix(), m, shape.n);
    multiply(shape, model.H, prior.x.data(), values);
  }
  const LinearPart sensor = model.h || model.R_of_x
                                ? linearize_sensor(model, prior, about, innovation)
                                : LinearPart{model.H, model.R};
  for (int i = 0; i < m; ++i) values[i] = z[i] - values[i];
  for (const int i : model.angles) values[i] = wrap_angle(values[i]);
  if (about != nullptr && model.h) shift_from(about, prior, sensor.matrix, -1, innovation);
  return sensor;
}

// `estimate` comes as the prior.
template <class Shape>
KALBOUND_INLINE void Stages::observe(Shape shape, const Model& model, const double* z,
                                     Gaussian& estimate, Observation& observation,
                                     const double* about) {
  Vector& innovation = observation.innovation;
  const LinearPart sensor = innovate(shape, model, estimate, z, innovation, about);
  if (model.h && draws_points(about) && unscented_sensor_.took_root(estimate)) estimate.take_root();
  copy(sensor.matrix.matrix(), observation.H);
  copy(sensor.noise.matrix(), observation.R);
  if (Shape::kPacks == 0 && updates_ == Updates::kQuickest &&
      dense_.observe(sensor.matrix, sensor.noise, innovation, z, estimate, observation.fit))
    return;
  observation.fit = estimate.observe(
      shape, sensor.noise.is_diagonal()
                 ? IndependentRows{sensor.matrix, innovation.data(), sensor.noise.matrix(), z}
                 : decorrelate(sensor, innovation, z));
}

template <class Shape>
KALBOUND_INLINE Status Stages::update(Shape shape, const Model& model, const double* z,
                                      Gaussian& estimate, Observation& observation,
                                      const double* about) {
  Gaussian& prior = observation.prior;
  observation.has_happened = has_any_entry(z, model.R.size());
  if (!observation.has_happened) {
    observation.fit = {};
    return kNoMeasurement;
  }
  prior.assign(shape, estimate);
  observe(shape, model, z, estimate, observation, about);
  if (gate_.rejects(observation.fit.nis, observation.fit.count)) {
    estimate.assign(prior);
    return kGated;
  }
  if (iterations_ > 1 && model.h && about == nullptr) iterate(model, z, estimate, observation);
  if (estimate.is_square_root() && !keeps_root_) shed_root(estimate, observation);
  return kOk;
}

}  // namespace kalbound
