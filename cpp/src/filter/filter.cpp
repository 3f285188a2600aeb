#include "kalbound/filter.hpp"

#include <stdexcept>
#include <utility>

#include "filter/pipeline.hpp"
#include "filter/trajectory/horizon.hpp"
#include "linalg/pack.hpp"
#include "model/expect.hpp"

namespace kalbound {
namespace {

// What looks like an overflow may have been in the model from the start.
void check_finite(const Model& model) {
  if (!model.f && !model.F.matrix().view().allFinite()) throw_not_finite("F");
  if (!model.h && !model.H.matrix().view().allFinite()) throw_not_finite("H");
}

[[noreturn]] void throw_unavailable() {
  throw std::logic_error("the filter is inside a call, or has been moved from");
}

// Lends a filter's pipeline to one call.
struct PipelineLoan {
  explicit PipelineLoan(std::unique_ptr<Pipeline>& own) : owner(own), pipeline(own.release()) {}
  PipelineLoan(const PipelineLoan&) = delete;
  PipelineLoan& operator=(const PipelineLoan&) = delete;
  ~PipelineLoan() { owner.reset(pipeline); }

  std::unique_ptr<Pipeline>& owner;
  Pipeline* pipeline;
};

}  // namespace

Filter::Filter(int n, Options options) : size_(n), options_(std::move(options)) {
  if (n < 1) throw std::invalid_argument("x must have at least one entry");
  if (!(options_.gate <= 1))
    throw std::invalid_argument("gate is a probability, such as 0.999, and not a threshold");
  options_.space.fit(n);
  if (options_.method.kind == Method::Kind::kRestrictedGain)
    options_.method.inverse_weight.set_identity(options_.space.dimension());
  if (options_.method.kind == Method::Kind::kMovingHorizon)
    horizon_ = std::make_unique<Horizon>(options_);
  pipeline_ = std::make_unique<Pipeline>(options_);
  for (Snapshot& snapshot : snapshots_) snapshot.reset(options_);
}

Filter::Filter(const Model& model, const MatrixRef& x, const MatrixRef& P, Options options)
    : Filter(checked_size(x.size(), "x"), std::move(options)) {
  start(model, x, P);
}

Filter::Filter(const Filter& other) : Filter(other.size(), other.options_) { continue_from(other); }

Filter::Filter(Filter&& other) noexcept = default;
Filter& Filter::operator=(Filter&& other) noexcept = default;
Filter::~Filter() = default;

void Filter::continue_from(const Filter& other) {
  edit_snapshot() = other.snapshot();
  if (horizon_ && other.horizon_) horizon_->edit_window() = other.horizon_->window();
}

void Filter::forget_window() { horizon_->edit_window().moments.clear(); }

Matrix Filter::window() const {
  if (!horizon_) throw std::logic_error("only a moving horizon has a window");
  Matrix states = horizon_->window().states(size_);
  if (states.rows() > 0) states.view().bottomRows(1) = state().transpose();
  return states;
}

template <class Call>
KALBOUND_INLINE void Filter::attempt(const Model& model, Snapshot& next, Call&& call) {
  if (!pipeline_) throw_unavailable();
  next.shows_carried = true;
  next.is_restored = next.has_moved = next.observation.has_happened = false;
  next.solution.clear();
  next.status = kOk;
  model.constraints.fit(size_);
  try {
    const PipelineLoan loan(pipeline_);
    call(*loan.pipeline);
  } catch (const std::exception& error) {
    // An overflow may have left NaN in the padding of any buffer, which the kernels take for zeros.
    next.reset(options_);
    pipeline_ = std::make_unique<Pipeline>(options_);
    if (dynamic_cast<const NumericalError*>(&error) != nullptr) check_finite(model);
    throw;
  }
}

template <class Call>
KALBOUND_INLINE void Filter::attempt(const Model& model, Call&& call) {
  Snapshot& next = snapshots_[1 - current_];
  attempt(model, next, [&](Pipeline& pipeline) { call(pipeline, snapshot(), next); });
  adopt();
}

const Snapshot& Filter::propose(Verb verb, const Model& model, const double* z,
                                const Snapshot& last) {
  Snapshot& next = snapshots_[1 - current_];
  attempt(model, next, [&](Pipeline& pipeline) { pipeline.advance(verb, model, z, last, next); });
  return next;
}

void Filter::make_feasible(const Model& model, const Snapshot& last, Snapshot& next, bool with_P) {
  attempt(model, next,
          [&](Pipeline& pipeline) { pipeline.start(model, nullptr, nullptr, last, next, with_P); });
}

EIGEN_DONT_INLINE void Filter::advance_horizon(Verb verb, const Model& model, const double* z) {
  attempt(model, [&](Pipeline& /*pipeline*/, const Snapshot& last, Snapshot& next) {
    horizon_->advance(verb, model, z, last, next);
  });
}

void Filter::advance(Verb verb, const Model& model, const double* z) {
  if (horizon_) return advance_horizon(verb, model, z);
  attempt(model, [&](Pipeline& pipeline, const Snapshot& last, Snapshot& next) {
    pipeline.advance(verb, model, z, last, next);
  });
}

void Filter::start(const Model& model, const Vector* x, const Covariance* P) {
  if (x != nullptr && x->size() != size()) throw_wrong_size("x", x->size(), size());
  const int dimension = options_.space.dimension();
  if (P != nullptr) expect("P", P->matrix(), dimension, dimension);
  // What a window knew is in the estimate that is shown, and not in the one that is carried.
  const bool ends_window = horizon_ && (x != nullptr || P != nullptr);
  const bool has_window = horizon_ && horizon_->window().moments.size() > 0;
  attempt(model, [&](Pipeline& pipeline, const Snapshot& last, Snapshot& next) {
    pipeline.start(model, x == nullptr && has_window ? &last.estimate().state() : x, P, last, next);
  });
  if (ends_window) forget_window();
}

void Filter::start(const Model& model, const MatrixRef& x, const MatrixRef& P) {
  if (!pipeline_) throw_unavailable();
  Vector mean;
  Covariance covariance;
  read_vector(View::of(x), "x", size(), mean);
  read_state_covariance(View::of(P), "P", size(), options_.space.dimension(), covariance);
  start(model, &mean, &covariance);
}

const double* Filter::read(const Model& model, const MatrixRef& z) {
  const View view = View::of(z);
  const int m = model.R.size();
  if (!view.is_vector() || view.length() != m) {
    throw std::invalid_argument("z has shape " + view.describe() + ", but R has " +
                                std::to_string(m) + " rows");
  }
  z_.resize(m);
  view.copy_to(z_.data());
  return z_.data();
}

}  // namespace kalbound
