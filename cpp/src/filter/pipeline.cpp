#include "filter/pipeline.hpp"

#include <cmath>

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

Pipeline::Pipeline(int n, const Options& options) : options_(options), stages_(options) {
  if (options.linearization == Options::Linearization::kUnscented)
    UnscentedTransform::check(options.sigma_points, n);
  if (options.prediction != Options::Prediction::kTransition) return;
  without_noise_.reset(n, options.square_root);
  no_noise_.edit().reset(n, n);
}

void Pipeline::advance(Verb verb, const Model& model, const double* z, const Snapshot& last,
                       Snapshot& next) {
  with_size(next.carried.size(),
            [&](auto shape) KALBOUND_INLINE_LAMBDA { advance(shape, verb, model, z, last, next); });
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
    if (!is_prediction_free) constrain_prediction(model, transition, last, next);
  }
  if (verb != Verb::kPredict) {
    if (next.has_moved) next.solution.clear();  // the report is of the update
    next.has_moved = false;
    next.status |= stages_.update(shape, model, z, estimate, next.observation);
  }
  if (verb == Verb::kPredict && !is_prediction_free) return;
  estimate.tidy(shape);
  const int look_ahead = verb == Verb::kPredict ? 0 : options_.look_ahead;
  if (Constrainer::is_idle({model, options_.method, look_ahead}, estimate.x.data())) return;
  Task task{model, options_.method, look_ahead};
  describe_update(z, next, task);
  // A free prediction is shown constrained, but carried as it is.
  constrain(task, verb != Verb::kPredict && options_.method.feedback, last, next);
}

void Pipeline::start(const Model& model, const Vector* x, const Covariance* P, const Snapshot& last,
                     Snapshot& next) {
  check_transition(options_, model.constraints);
  if (!model.constraints.is_empty()) constrainer_.reserve(model.constraints);
  next.carried.assign(last.carried);
  if (x != nullptr) copy(AnySize{x->size()}, x->data(), next.carried.x.data());
  if (P != nullptr && !options_.square_root && next.carried.is_square_root())
    next.carried.drop_root();
  if (P != nullptr) next.carried.set_covariance(*P);
  Task task{model, options_.method};
  task.with_soft = task.moves_covariance = false;
  if (!Constrainer::is_idle(task, next.carried.x.data())) constrain(task, false, last, next);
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
    constrain(task, true, last, next);
    return;
  }
  // With (I - Upsilon A) F for F, and Upsilon b added, the mean is the projected one. Q stays out.
  Gaussian& moved = without_noise_;
  moved.propagate(last.carried, transition.matrix, no_noise_);
  moved.keep_precision(AnySize{moved.size()}, last.carried, transition.matrix, no_noise_);
  moved.x = next.carried.x;
  task.follower = &moved;
  constrain(task, true, last, next);
  moved.add(transition.noise);
  moved.x = next.carried.x;
  moved.tidy_covariance();
  next.carried.assign(moved);
}

void Pipeline::constrain(Task& task, bool feedback, const Snapshot& last, Snapshot& next) {
  next.has_moved = true;
  task.previous = last.estimate().x.data();
  task.hint = &last.solution;
  copy(AnySize{next.free.size()}, next.carried.x.data(), next.free.data());
  if (!feedback) next.shown.assign(next.carried);
  next.shows_carried = feedback;
  constrainer_.apply(task, feedback ? next.carried : next.shown, next.solution);
  next.status |= next.solution.status;
}

}  // namespace kalbound
