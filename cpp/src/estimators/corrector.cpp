#include "estimators/corrector.hpp"

#include <algorithm>

#include "filter/reset.hpp"

namespace kalbound {

void Corrector::constrain(const Model& model, const Method& method, const View& x, const View& P,
                          const View* start) {
  const int n = model.constraints.hard.dimension();
  if (estimate_.size() != n || estimate_.is_square_root()) estimate_.reset(n, false);
  read_vector(x, "x", n, estimate_.x);
  read_covariance(P, "P", n, covariance_);
  if (start != nullptr) read_vector(*start, "start", n, start_);
  estimate_.set_covariance(covariance_);
  Task task{model, method};
  task.previous = start != nullptr ? start_.data() : nullptr;
  solution_.clear();
  if (!Constrainer::is_idle(task, estimate_.x.data()))
    constrainer_.apply(task, estimate_, solution_);
}

// In the metric of estimate_.P.
void Corrector::settle(const Model& model, double* x) {
  Task task{model, projection_};
  task.with_soft = task.moves_covariance = false;
  task.prediction = &estimate_;
  Eigen::Map<Eigen::VectorXd> mean(x, estimate_.size());
  estimate_.x = mean;
  if (Constrainer::is_idle(task, estimate_.x.data())) return;
  constrainer_.apply(task, estimate_, solution_);
  mean = estimate_.x.view();
}

void Corrector::settle(const Model& model, int n, double* x, const double* P) {
  if (estimate_.size() != n) estimate_.reset(n, false);
  estimate_.P = Eigen::Map<const Matrix::Dense>(P, n, n);
  settle(model, x);
}

void Corrector::settle(const Model& model, Chart& chart, double* x, double* P, double* state) {
  const int n = chart.space().dimension();
  const Model& flat = chart.open(model, state, {});
  chart.place_limits(x);
  Eigen::Map<Matrix::Dense> covariance(P, n, n);
  if (estimate_.size() != n) estimate_.reset(n, false);
  estimate_.P = covariance;
  thicken(chart, estimate_);
  settle(flat, x);
  estimate_.P = covariance;
  reset(chart, estimate_);
  covariance = estimate_.P.view();
  std::copy_n(estimate_.state().data(), chart.space().size(), state);
}

}  // namespace kalbound
