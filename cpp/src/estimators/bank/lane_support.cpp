// What the lanes accept. Anything else goes through a Filter.
//
// Each struct is taken apart by name, so a new member does not compile until it is listed here. A
// new value of an enum is not among those that are listed.
#include <algorithm>

#include "estimators/bank/lanes.hpp"

namespace kalbound {
namespace {

bool accepts_constraints(const Constraints& constraints, const Options& options) {
  if (constraints.is_empty()) return true;
  const auto& [kind, inverse_weight, feedback, relinearize, max_iterations, steps, iterations] =
      options.method;
  const int n = constraints.hard.dimension();
  // With or without feedback. Only nonlinear constraints are ever linearised.
  return constraints.is_polyhedron_without_equalities() &&
         options.prediction == Options::Prediction::kFree && kind == Method::Kind::kProjection &&
         (inverse_weight.rows() == 0 || inverse_weight.rows() == n) && max_iterations == 0;
}

bool has_shape(const Matrix& matrix, int rows, int cols) {
  return matrix.rows() == rows && matrix.cols() == cols;
}

}  // namespace

bool LaneStepper::accepts(const Job& job, const Model& model) const {
  // With any gate. The first three matter only to constraints, and the sigma points to their
  // filter.
  const auto& [method, prediction, prediction_method, look_ahead, linearization, sigma_points,
               iterations, gate, square_root, space] = options_;
  // The models ahead matter only to look-ahead, and the input gain to its noise.
  const auto& [F, f, offset, Q, input_noise, input_gain, H, h, R, Q_of_x, R_of_x, angles,
               constraints, ahead] = model;
  const int m = job.measurements.size;
  const auto is_entry = [m](int i) { return i >= 0 && i < m; };

  const bool accepts_options = look_ahead == 0 && !square_root && space.is_flat() &&
                               (linearization == Options::Linearization::kEstimate ||
                                linearization == Options::Linearization::kMidpoint);
  const bool accepts_transition =
      (f ? LaneFunction::accepts(*f, n_, n_) : has_shape(F.matrix(), n_, n_)) && !Q_of_x &&
      input_noise.size() == 0 && Q.size() == n_ && (offset.size() == 0 || offset.size() == n_);
  const bool accepts_sensor =
      (h ? LaneFunction::accepts(*h, n_, m) && iterations == 1 && R.is_diagonal()
         : has_shape(H.matrix(), m, n_)) &&
      !R_of_x && R.size() == m && std::all_of(angles.begin(), angles.end(), is_entry);
  return accepts_options && accepts_constraints(constraints, options_) &&
         (job.verb == Verb::kUpdate || accepts_transition) &&
         (job.measurements.data == nullptr || accepts_sensor);
}

}  // namespace kalbound
