#include "kalbound/filter.hpp"

#include <cmath>
#include <utility>

#include "filter/stages_kernels.hpp"
#include "model/expect.hpp"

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

void Snapshot::reset(int n, bool square_root) {
  *this = {};
  for (Gaussian* gaussian : {&carried, &shown, &observation.prior}) gaussian->reset(n, square_root);
  free.reset(n);
  solution.active.reserve(n);
}

Filter::Filter(int n, Options options) : options_(std::move(options)), stages_(options_) {
  if (n < 1) throw std::invalid_argument("x must have at least one entry");
  if (options_.linearization == Options::Linearization::kUnscented) {
    UnscentedTransform::check(options_.sigma_points, n);
  }
  if (options_.method.kind == Method::Kind::kRestrictedGain)
    options_.method.inverse_weight.set_identity(n);
  for (Snapshot& snapshot : snapshots_) snapshot.reset(n, options_.square_root);
  if (options_.prediction == Options::Prediction::kTransition) no_noise_.edit().reset(n, n);
}

void Filter::advance(Verb verb, const Model& model, const double* z) {
  const Gaussian& previous = snapshot().carried;
  Snapshot& next = begin();
  try {
    with_size(previous.size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
      advance(shape, verb, model, z, previous, next);
    });
  } catch (const std::exception&) {
    discard_scratch();
    throw;
  }
  commit();
}

// The pipeline.
template <class Shape>
void Filter::advance(Shape shape, Verb verb, const Model& model, const double* z,
                     const Gaussian& previous, Snapshot& next) {
  const bool is_prediction_free = options_.prediction == Options::Prediction::kFree;
  Gaussian& estimate = next.carried;

  if (verb == Verb::kUpdate) {
    estimate.assign(shape, previous);
  } else {
    const LinearPart transition = stages_.predict(shape, model, previous, estimate);
    if (!is_prediction_free) constrain_prediction(model, transition, next);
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
  constrain(task, verb != Verb::kPredict && options_.method.feedback, next);
}

void Filter::start(const Model& model, const Vector* x, const Covariance* P) {
  if (x != nullptr && x->size() != size()) throw_wrong_size("x", x->size(), size());
  if (P != nullptr) expect("P", P->matrix(), size(), size());
  check_transition(options_, model.constraints);
  if (!model.constraints.is_empty()) constrainer_.reserve(model.constraints);
  Snapshot& next = begin();
  next.carried.assign(snapshot().carried);
  if (x != nullptr) next.carried.x = *x;
  if (P != nullptr && !options_.square_root) next.carried.drop_root();
  if (P != nullptr) next.carried.set_covariance(*P);
  Task task{model, options_.method};
  task.with_soft = task.moves_covariance = false;
  try {
    if (!Constrainer::is_idle(task, next.carried.x.data())) constrain(task, false, next);
  } catch (const std::exception&) {
    discard_scratch();
    throw;
  }
  commit();
}

// An overflow may have left NaN in the padding of any buffer, which the kernels take for zeros.
void Filter::discard_scratch() {
  snapshots_[1 - current_].reset(size(), options_.square_root);
  stages_ = Stages(options_);
  constrainer_ = {};
}

KALBOUND_INLINE Snapshot& Filter::begin() {
  Snapshot& next = snapshots_[1 - current_];
  next.shows_carried = true;
  next.is_restored = next.has_moved = next.observation.has_happened = false;
  next.solution.clear();
  next.status = kOk;
  return next;
}

// Section 6. Soft rows are evidence, and the update counts them: once a step is enough.
void Filter::constrain_prediction(const Model& model, const LinearPart& transition,
                                  Snapshot& next) {
  Task task{model, options_.prediction_method};
  task.with_soft = false;
  task.prediction = &next.carried;
  check_transition(options_, model.constraints);
  next.carried.tidy();
  if (Constrainer::is_idle(task, next.carried.x.data())) return;
  if (options_.prediction == Options::Prediction::kProject) {
    constrain(task, true, next);
    return;
  }
  // With (I - Upsilon A) F for F, and Upsilon b added, the mean is the projected one. Q stays out.
  Gaussian& moved = next.observation.prior;
  moved.propagate(snapshot().carried, transition.matrix, no_noise_);
  moved.keep_precision(AnySize{size()}, snapshot().carried, transition.matrix, no_noise_);
  moved.x = next.carried.x;
  task.follower = &moved;
  constrain(task, true, next);
  moved.add(transition.noise);
  moved.x = next.carried.x;
  moved.tidy_covariance();
  next.carried.assign(moved);
}

void Filter::constrain(Task& task, bool feedback, Snapshot& next) {
  next.has_moved = true;
  task.previous = x().data();
  task.hint = &snapshot().solution;
  copy(AnySize{size()}, next.carried.x.data(), next.free.data());
  if (!feedback) next.shown.assign(next.carried);
  next.shows_carried = feedback;
  constrainer_.apply(task, feedback ? next.carried : next.shown, next.solution);
  next.status |= next.solution.status;
}

}  // namespace kalbound
