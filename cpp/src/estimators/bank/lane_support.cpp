// What the lanes accept. Anything else goes through a Filter.
//
// Each struct is taken apart by name, so a new member does not compile until it is listed here. A
// new value of an enum is not among those that are listed.
#include <algorithm>

#include "estimators/bank/lanes.hpp"

namespace kalbound {

bool LaneStepper::prepare(const Job& job, const Model& model, const VaryingModel* own, Index step) {
  // With any gate. The first three matter only to constraints, the sigma points to their filter,
  // and the iterations to the sensor.
  const auto& [method, prediction, prediction_method, look_ahead, linearization, sigma_points,
               iterations, gate, square_root, space] = options_;
  // The models ahead matter only to look-ahead, and the input gain to its noise.
  const auto& [F, f, offset, Q, input_noise, input_gain, H, h, R, Q_of_x, R_of_x, angles,
               constraints, ahead] = model;
  job_ = &job;
  places_.step = step;
  constraints.fit(n_);
  const bool accepts_options =
      look_ahead == 0 && !square_root && !space.has_quaternions() &&
      (linearization == Options::Linearization::kEstimate ||
       (linearization == Options::Linearization::kMidpoint && space.is_flat()));
  return accepts_options && prepare_constraints(constraints, own) &&
         (job.verb == Verb::kUpdate || prepare_transition(model, own)) &&
         (job.measurements.data == nullptr || prepare_sensor(model, own));
}

bool LaneStepper::prepare_constraints(const Constraints& constraints, const VaryingModel* own) {
  if (!limits_.prepare(own, constraints, places_.step)) return false;
  if (limits_.is_empty()) return true;
  // With or without feedback. Only nonlinear constraints are ever linearised.
  const auto& [kind, inverse_weight, feedback, relinearize, max_iterations, steps, iterations] =
      options_.method;
  const std::vector<int>& angles = options_.space.angles();
  return options_.prediction == Options::Prediction::kFree && kind == Method::Kind::kProjection &&
         (inverse_weight.rows() == 0 ||
          (inverse_weight.rows() == n_ && limits_.equalities().empty())) &&
         max_iterations == 0 &&
         std::none_of(angles.begin(), angles.end(), [this](int j) { return limits_.reads(j); });
}

bool LaneStepper::prepare_transition(const Model& model, const VaryingModel* own) {
  return model.input_noise.size() == 0 &&
         F_.prepare(own, Part::kF, model.f.get(), model.F, n_, n_) &&
         Q_.prepare(own, Part::kQ, model.Q_of_x.get(), model.Q, n_, n_) &&
         control_.prepare(own, model.offset, n_);
}

bool LaneStepper::prepare_sensor(const Model& model, const VaryingModel* own) {
  const int m = job_->measurements.size;
  const auto is_entry = [m](int i) { return i >= 0 && i < m; };
  if (model.R.size() != m || (model.h && options_.iterations > 1) ||
      !std::all_of(model.angles.begin(), model.angles.end(), is_entry) ||
      !H_.prepare(own, Part::kH, model.h.get(), model.H, m, n_) ||
      !R_.prepare(own, Part::kR, model.R_of_x.get(), model.R, m, n_))
    return false;
  measured_angles_ = model.angles;
  if (!options_.space.is_flat() && !H_.is_function()) {
    if (!H_.is_shared()) return false;
    options_.space.list_angles(model.H, measured_angles_);
  }
  for (Buffer* vector : {&innovation_, &variances_, &pivots_})
    vector->resize(AnyLanes{m}.stride(), 0.0);
  full_R_ = H_.is_shared() && R_.is_shared() && !R_.is_diagonal() ? &model.R : nullptr;
  if (full_R_ == nullptr) return true;
  decorrelate_rows(model.R.eliminated(), model.H, whitened_);
  for (int i = 0; i < m; ++i) AnyLanes::put(pivots_.data(), i, model.R.eliminated()(i, i));
  return true;
}

}  // namespace kalbound
