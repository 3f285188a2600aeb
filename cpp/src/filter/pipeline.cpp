#include "filter/pipeline.hpp"

#include <cmath>

#include "filter/reset.hpp"
#include "filter/stages_kernels.hpp"

namespace kalbound {
namespace {

// What the methods need to know of the update.
void describe_update(const double* z, const Snapshot& next, Task& task) {
  const Observation& observation = next.observation;
  task.prediction = observation.has_happened ? &observation.prior : &next.carried;
  if (!observation.has_happened) return;
  if (task.method.kind != Method::Kind::kRestrictedGain || (next.status & kGated) != 0) return;
  // An innovation that is nothing but the rounding of z counts as none.
  for (int i = 0; i < observation.innovation.size(); ++i) {
    if (std::abs(observation.innovation[i]) > 4 * kEpsilon * std::abs(z[i]))
      task.nis = observation.fit.nis;
  }
}

void check_transition(const Options& options, const Constraints& constraints) {
  if (options.prediction == Options::Prediction::kTransition && constraints.has_hard_inequality()) {
    throw std::invalid_argument(
        "prediction=\"transition\" takes equalities only: with inequalities or bounds use "
        "prediction=\"project\"");
  }
}

}  // namespace

Pipeline::Pipeline(const Options& options) : options_(options), stages_(options) {
  const int n = options.space.dimension();
  if (!options.space.is_flat()) chart_ = std::make_unique<Chart>(options.space);
  if (options.space.has_quaternions() && options.linearization == Options::Linearization::kMidpoint)
    throw std::invalid_argument("linearize=\"midpoint\" does not take a Quaternion");
  if (options.linearization == Options::Linearization::kUnscented)
    UnscentedTransform::check(options.sigma_points, n);
  if (options.prediction != Options::Prediction::kTransition) return;
  without_noise_.reset(n, options.square_root);
  no_noise_.edit().reset(n, n);
}

KALBOUND_INLINE void Pipeline::advance_flat(Verb verb, const Model& model, const double* z,
                                            const Snapshot& last, Snapshot& next) {
  with_size(next.carried.size(),
            [&](auto shape) KALBOUND_INLINE_LAMBDA { advance(shape, verb, model, z, last, next); });
}

void Pipeline::advance(Verb verb, const Model& model, const double* z, const Snapshot& last,
                       Snapshot& next) {
  if (chart_) return advance_in_chart(verb, model, z, last, next);
  advance_flat(verb, model, z, last, next);
}

EIGEN_DONT_INLINE void Pipeline::advance_in_chart(Verb verb, const Model& model, const double* z,
                                                  const Snapshot& last, Snapshot& next) {
  const bool measures = Stages::has_any_entry(z, model.R.size());
  const Chart::Needs needs{verb != Verb::kUpdate, measures,
                           verb == Verb::kPredict ? 0 : options_.look_ahead};
  advance_flat(verb, chart_->open(model, last.carried.state().data(), needs),
               measures ? z : nullptr, last, next);
  leave_chart(next);
}

// Before each use of the constraints.
EIGEN_DONT_INLINE void Pipeline::centre_chart(Snapshot& next, Gaussian* prior) {
  chart_->arrive();
  wrap_angles(chart_->space(), next.carried, prior);
  chart_->place_limits(next.carried.x.data());
  thicken(*chart_, next.carried);
  if (prior != nullptr) thicken(*chart_, *prior);
}

void Pipeline::leave_chart(Snapshot& next) {
  Vector* free = next.has_moved ? &next.free : nullptr;
  reset(*chart_, next.carried, next.shows_carried ? free : nullptr);
  if (!next.shows_carried) reset(*chart_, next.shown, free);
}

template <class Shape>
KALBOUND_INLINE void Pipeline::constrain(Shape shape, Task& task, bool feedback,
                                         const Snapshot& last, Snapshot& next) {
  next.has_moved = true;
  task.hint = &last.solution;
  copy(shape, next.carried.x.data(), next.free.data());
  if (!feedback) next.shown.assign(next.carried);
  next.shows_carried = feedback;
  Gaussian& estimate = feedback ? next.carried : next.shown;
  if (!constrainer_.apply_directly(task, estimate, next.solution)) {
    task.previous = coordinates_of(last.estimate(), estimate);
    constrainer_.apply_in_general(task, estimate, next.solution);
  }
  next.status |= next.solution.status;
}

// One step.
template <class Shape>
void Pipeline::advance(Shape shape, Verb verb, const Model& model, const double* z,
                       const Snapshot& last, Snapshot& next) {
  const bool is_prediction_free = options_.prediction == Options::Prediction::kFree;
  Gaussian& estimate = next.carried;

  if (verb == Verb::kUpdate) {
    estimate.assign(shape, last.carried);
  } else {
    const LinearPart transition = stages_.predict(shape, model, last.carried, estimate);
    if (chart_) centre_chart(next, nullptr);
    if (!is_prediction_free) constrain_prediction(model, transition, last, next);
    if (chart_ && verb == Verb::kStep) reset_and_follow(*chart_, estimate);
  }
  if (verb != Verb::kPredict) {
    if (next.has_moved) next.solution.clear();  // the report is of the update
    next.has_moved = false;
    next.status |= stages_.update(shape, model, z, estimate, next.observation);
  }
  if (verb == Verb::kPredict && !is_prediction_free) return;
  estimate.tidy(shape);
  if (chart_) centre_chart(next, next.observation.has_happened ? &next.observation.prior : nullptr);
  const int look_ahead = verb == Verb::kPredict ? 0 : options_.look_ahead;
  if (Constrainer::is_idle({model, options_.method, look_ahead}, estimate.x.data())) return;
  Task task{model, options_.method, look_ahead};
  describe_update(z, next, task);
  // A free prediction is shown constrained, but carried as it is.
  constrain(shape, task, verb != Verb::kPredict && options_.method.feedback, last, next);
}

void Pipeline::start(const Model& given, const Vector* x, const Covariance* P, const Snapshot& last,
                     Snapshot& next, bool projects_P) {
  check_transition(options_, given.constraints);
  next.carried.assign(last.carried);
  if (chart_) {
    start_ = x != nullptr ? *x : last.carried.state();
    if (!chart_->space().normalize(start_.data())) {
      throw std::invalid_argument(
          "x holds a zero quaternion, which is no rotation: write 1, 0, 0, 0 for none, or "
          "0, 0, 0, 1 if the scalar comes last");
    }
    place(chart_->space(), start_.data(), next.carried);
  } else if (x != nullptr) {
    copy(AnySize{x->size()}, x->data(), next.carried.x.data());
  }
  const Model& model = chart_ ? chart_->open(given, start_.data(), {}) : given;
  if (!model.constraints.is_empty()) constrainer_.reserve(model.constraints);
  if (P != nullptr && !options_.square_root && next.carried.is_square_root())
    next.carried.drop_root();
  if (P != nullptr) next.carried.set_covariance(*P);
  Task task{model, projects_P ? options_.prediction_method : options_.method};
  task.with_soft = false;
  task.moves_covariance = projects_P;
  if (!Constrainer::is_idle(task, next.carried.x.data()))
    constrain(AnySize{next.free.size()}, task, false, last, next);
  if (chart_) leave_chart(next);
}

// Section 6. Soft rows are evidence, and the update counts them: once a step is enough.
void Pipeline::constrain_prediction(const Model& model, const LinearPart& transition,
                                    const Snapshot& last, Snapshot& next) {
  Task task{model, options_.prediction_method};
  task.with_soft = false;
  task.prediction = &next.carried;
  check_transition(options_, model.constraints);
  next.carried.tidy();
  if (Constrainer::is_idle(task, next.carried.x.data())) return;
  if (options_.prediction == Options::Prediction::kProject) {
    constrain(AnySize{next.free.size()}, task, true, last, next);
    return;
  }
  // With (I - Upsilon A) F for F, and Upsilon b added, the mean is the projected one. Q stays out.
  Gaussian& moved = without_noise_;
  moved.propagate(last.carried, transition.matrix, no_noise_);
  moved.keep_precision(AnySize{moved.size()}, last.carried, transition.matrix, no_noise_);
  moved.x = next.carried.x;
  task.follower = &moved;
  constrain(AnySize{next.free.size()}, task, true, last, next);
  moved.add(transition.noise);
  moved.x = next.carried.x;
  moved.tidy_covariance();
  next.carried.assign(moved);
}

// In the present chart.
const double* Pipeline::coordinates_of(const Gaussian& earlier, const Gaussian& near) {
  if (!chart_) return earlier.x.data();
  previous_.resize(near.size());
  chart_->space().to_coordinates(chart_->anchor().data(), earlier.state().data(), near.x.data(),
                                 previous_.data());
  return previous_.data();
}

}  // namespace kalbound
