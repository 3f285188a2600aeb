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
    if (std::abs(z[i]) < kInfinity) {
      has_any = true;
    } else if (std::isinf(z[i])) {
      throw_infinite(i);
    }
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
  if (!model.f) {
    expect("F", model.F.matrix(), from.size(), from.size());
    multiply(model.F, from.x.data(), to.x.data());
    if (model.offset.size() > 0) model.add_offset(to.x);
  }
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
  if (about != nullptr) shift_from(about, from, F, 1, x);
  model.add_offset(x);
  return {F, model.Q};
}

LinearPart Stages::innovate(const Model& model, const Gaussian& prior, const double* z,
                            Vector& innovation, const double* about) {
  const int m = model.R.size();
  if (!model.angles.empty()) model.check_angles();
  innovation.resize(m);
  double* values = innovation.data();
  if (!model.h) {
    expect("H", model.H.matrix(), m, prior.size());
    multiply(model.H, prior.x.data(), values);
  }
  const LinearPart sensor =
      model.h ? linearize_sensor(model, prior, about, innovation) : LinearPart{model.H, model.R};
  for (int i = 0; i < m; ++i) values[i] = z[i] - values[i];
  for (const int i : model.angles) values[i] = wrap_angle(values[i]);
  if (about != nullptr && model.h) shift_from(about, prior, sensor.matrix, -1, innovation);
  return sensor;
}

LinearPart Stages::linearize_sensor(const Model& model, const Gaussian& prior, const double* about,
                                    Vector& predicted) {
  const AnySize shape{predicted.size()};
  Function& h = *model.h;
  if (about == nullptr && linearization_ == Options::Linearization::kUnscented) {
    unscented_sensor_.compute(sigma_points_, model, h, model.R, &model.angles, prior);
    copy(shape, unscented_sensor_.mean().data(), predicted.data());
    return {unscented_sensor_.slope(), unscented_sensor_.noise()};
  }
  const Linearization linear = h.linearize(about != nullptr ? about : prior.x.data(),
                                           {prior.P, model.constraints.hard, &model.angles});
  copy(shape, expect(h, linear.value, shape.n).data(), predicted.data());
  return {expect(h, linear.jacobian, shape.n, prior.size()), model.R};
}

// y += sign J (estimate - about), for a function that was linearised away from the estimate.
void Stages::shift_from(const double* about, const Gaussian& estimate, const Rows& J, double sign,
                        Vector& y) {
  scratch_ = estimate.x.view() - Eigen::Map<const Eigen::VectorXd>(about, estimate.size());
  for (int i = 0; i < y.size(); ++i) y[i] += sign * J.row(i).dot(scratch_.data());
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
    copy(sensor.matrix.matrix(), observation.H);
    copy(sensor.noise.matrix(), observation.R);
    const Vector& innovation = observation.innovation;
    observation.fit = estimate.observe(
        sensor.noise.is_diagonal()
            ? IndependentRows{sensor.matrix, innovation.data(), sensor.noise.matrix(), z}
            : decorrelate(sensor, innovation, z));
    if (pass == 0 && gate_.rejects(observation.fit.nis, observation.fit.count)) {
      estimate.assign(prior);
      return kGated;
    }
  }
  return kOk;
}

IndependentRows Stages::decorrelate(const LinearPart& sensor, const Vector& innovation,
                                    const double* z) {
  const Matrix& U = eliminated(sensor.noise, innovation);
  decorrelate_rows(U, sensor.matrix, whitened_);
  whitened_innovation_ = innovation;
  decorrelate_values<AnySize>(U, whitened_innovation_.data());
  return {whitened_, whitened_innovation_.data(), U, z};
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
