#include "kalbound/filter.hpp"

#include <cmath>
#include <utility>

#include "expect.hpp"
#include "stages_kernels.hpp"

namespace kalbound {
namespace {

// The NIS, or zero if the innovation is nothing but the rounding of z.
double usable_nis(const Observation& observation, Status status, const double* z) {
  if (!observation.has_happened || (status & kGated) != 0) return 0;
  for (int i = 0; i < observation.innovation.size(); ++i) {
    if (std::abs(observation.innovation[i]) > 4 * kEpsilon * std::abs(z[i]))
      return observation.fit.nis;
  }
  return 0;
}

void check_transition(const Options& options, const Constraints& constraints) {
  if (options.prediction == Options::Prediction::kTransition && constraints.has_hard_inequality()) {
    throw std::invalid_argument(
        "prediction=\"transition\" takes equalities only: with inequalities or bounds use "
        "prediction=\"project\"");
  }
}

}  // namespace

Filter::Filter(int n, Options options) : options_(std::move(options)), stages_(options_) {
  if (n < 1) throw std::invalid_argument("x must have at least one entry");
  if (options_.linearization == Options::Linearization::kUnscented) {
    UnscentedTransform::check(options_.sigma_points, n);
  }
  if (options_.method.kind == Method::Kind::kRestrictedGain)
    options_.method.inverse_weight.set_identity(n);
  for (Snapshot& snapshot : snapshots_) {
    snapshot.carried.reset(n, options_.square_root);
    snapshot.shown.reset(n, options_.square_root);
    snapshot.observation.prior.reset(n, options_.square_root);
    snapshot.free.reset(n);
    snapshot.solution.active.reserve(n);
  }
  if (options_.prediction == Options::Prediction::kTransition) no_noise_.edit().reset(n, n);
}

void Filter::advance(Verb verb, const Model& model, const double* z) {
  with_size(size(), [this, verb, &model, z](auto shape) KALBOUND_INLINE_LAMBDA { advance(shape, verb, model, z); });
}

// The pipeline.
template <class Shape>
KALBOUND_INLINE void Filter::advance(Shape shape, Verb verb, const Model& model, const double* z) {
  const bool is_prediction_free = options_.prediction == Options::Prediction::kFree;
  const Gaussian& previous = snapshot().carried;
  Snapshot& next = begin();
  Gaussian& estimate = next.carried;

  if (verb == Verb::kUpdate) {
    estimate.assign(shape, previous);
  } else {
    const LinearPart transition = stages_.predict(shape, model, previous, estimate);
    if (!is_prediction_free) constrain_prediction(model, transition, next);
  }
  if (verb != Verb::kPredict) {
    next.status |= stages_.update(shape, model, z, estimate, next.observation);
  }
  if (verb != Verb::kPredict || is_prediction_free) {
    estimate.tidy(shape);
    constrain_result(verb, model, z, next);
  }
  commit();
}

void Filter::start(const Model& model, const Vector* x, const Covariance* P) {
  if (x != nullptr && x->size() != size()) throw_wrong_size("x", x->size(), size());
  if (P != nullptr) expect("P", P->matrix(), size(), size());
  check_transition(options_, model.constraints);
  Snapshot& next = begin();
  next.carried.assign(snapshot().carried);
  if (x != nullptr) next.carried.x = *x;
  if (P != nullptr) next.carried.set_covariance(*P);
  Task task{model, options_.method};
  task.with_soft = task.moves_covariance = false;
  constrain(task, false, next);
  commit();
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
  check_transition(options_, model.constraints);
  next.carried.tidy();
  if (options_.prediction == Options::Prediction::kProject) {
    constrain(task, true, next);
    return;
  }
  // With (I - Upsilon A) F for F, and Upsilon b added, the mean is the projected one. Q stays out.
  Gaussian& moved = next.observation.prior;
  moved.propagate(snapshot().carried, transition.matrix, no_noise_);
  constrain(task, true, next);
  if (next.solution.active.empty()) return;
  constrainer_.project_covariance(moved);
  moved.add(transition.noise);
  moved.x = next.carried.x;
  moved.tidy_covariance();
  next.carried.assign(moved);
}

// A free prediction is shown constrained, but carried as it is.
void Filter::constrain_result(Verb verb, const Model& model, const double* z, Snapshot& next) {
  const bool is_update = verb != Verb::kPredict;
  const Observation& observation = next.observation;
  Task task{model, options_.method, is_update ? options_.look_ahead : 0};
  if (observation.has_happened) task.prediction = observation.prior.x.data();
  if (options_.method.kind == Method::Kind::kRestrictedGain) {
    task.nis = usable_nis(observation, next.status, z);
  }
  constrain(task, is_update && options_.method.feedback, next);
}

KALBOUND_INLINE void Filter::constrain(Task& task, bool feedback, Snapshot& next) {
  next.solution.clear();
  next.has_moved = !Constrainer::is_idle(task, next.carried.x.data());
  if (!next.has_moved) return;
  task.previous = x().data();
  task.hint = &snapshot().solution;
  copy(AnySize{size()}, next.carried.x.data(), next.free.data());
  if (!feedback) next.shown.assign(next.carried);
  next.shows_carried = feedback;
  constrainer_.apply(task, feedback ? next.carried : next.shown, next.solution);
  next.status |= next.solution.status;
}

}  // namespace kalbound
