// The motion of a link. rows.cpp has its evidence and limits.
#include "filter/trajectory/linearizer.hpp"

#include <algorithm>
#include <cmath>

#include "filter/reset.hpp"
#include "solvers/chain/products.hpp"

namespace kalbound {
namespace {

Options without_gate(Options options) {
  options.gate = 0;
  return options;
}

}  // namespace

Linearizer::Linearizer(const Options& options)
    : n_(options.space.dimension()),
      gated_(options, Stages::Updates::kByRows),
      ungated_(without_gate(options), Stages::Updates::kByRows),
      noise_(options.space.size()),
      exact_(n_),
      spare_(n_, false),
      last_Q_(n_, n_),
      Q_root_(n_, n_) {
  if (!options.space.is_flat()) chart_ = std::make_unique<Chart>(options.space);
  for (Vector* vector : {&from_, &to_, &near_, &on_tangent_, &point_, &slope_, &row_})
    vector->reset(n_);
  no_noise_.edit().reset(n_, n_);
  root_.compute(last_Q_);  // for its memory
}

void Linearizer::start(Chain& chain, Gaussian& estimate, const Matrix& root, const double* mean,
                       const double* about) const {
  if (chart_ && about != nullptr) {
    const Space& space = chart_->space();
    for (const int index : space.angles()) {
      double& angle = estimate.x[space.coordinate(index)];
      angle += 2 * kPi * std::rint((about[index] - angle) / (2 * kPi));
    }
  }
  chain.start(estimate.x, estimate.P, root, mean);
}

const Matrix& Linearizer::root_of(const Gaussian& estimate) {
  if (estimate.is_square_root()) return estimate.root;
  root_.compute(estimate.P);
  return root_.rows();
}

void Linearizer::read_estimate(Link& link, bool keeps_root, Gaussian& estimate) const {
  const AnySize shape{n_};
  if (estimate.size() == 0) estimate.reset(n_, false);
  copy(shape, link.part(Link::kReference), estimate.x.data());
  add_scaled(shape, 1.0, link.part(Link::kMean), estimate.x.data());
  estimate.root.resize(keeps_root ? n_ : 0, keeps_root ? n_ : 0);
  const double* B = link.block(Link::kRoot);
  if (keeps_root) copy(AnySize{n_ * padded(n_)}, B, estimate.root.data());
  with_small_size(n_, [&](auto own) { square(own, B, estimate.P.data()); });
}

const Covariance& Linearizer::foresee(const Model& given, const Vector& from, Vector& to) {
  to.resize(from.size());
  if (!chart_) {
    given.advance(from.data(), to);
    return given.has_plain_Q() ? given.Q : noise_.of_transition(given, from.data(), n_);
  }
  const Space& space = chart_->space();
  const Model& model = chart_->open(given, from.data(), {true, false, 0});
  space.own_coordinates(from.data(), from_.data());
  model.advance(from_.data(), to_);
  const Covariance& Q = noise_.of_transition(model, from_.data(), n_);
  chart_->arrive();
  chart_->to_state(to_.data(), to.data());
  return Q;
}

void Linearizer::link(const Leg& leg, const Gaussian& previous, Gaussian& estimate,
                      Snapshot& record, Link& link) {
  const AnySize shape{n_};
  const Model& model = open(leg, previous);
  const Constraints& constraints = model.constraints;
  const double* about = leg.to != nullptr ? to_.data() : nullptr;
  link.reset(n_, model.R.size() + constraints.hard.rows().rows() + constraints.soft.rows().rows());
  predict(model, about != nullptr, previous, estimate, link);
  copy(shape, estimate.x.data(), link.part(Link::kOffset));

  Stages& stages = leg.is_gated ? gated_ : ungated_;
  const Observation& observation = record.observation;
  record.solution.clear();
  record.status = stages.update(model, leg.z, estimate, record.observation, about);
  if (exact_.equalities() > 0) exact_.reset(n_);
  if (record.status == kOk) write_measurement(stages.whitened(observation), link);

  const Matrix& prior = observation.has_happened ? observation.prior.P : estimate.P;
  const bool is_plain =
      constraints.is_polyhedron_but_for_maps() && constraints.hard.equalities() == 0;
  bool is_thin = false;
  bounds_ = &constraints.hard;
  if (!is_plain || exact_.equalities() > 0) copy(prior, prior_);
  if (is_plain) {
    write_plain_limits(constraints.hard, leg, link);
  } else {
    is_thin = write_region(model, leg, prior_, estimate, link);
    if (!equalities_.constraints.is_empty())
      constrainer_.apply({equalities_, projection_}, estimate, record.solution);
    record.status |= record.solution.status;
  }
  if (!constraints.maps.empty() && leg.has_limits) write_walls(constraints, leg, link);
  if (exact_.equalities() > 0) write_ties((record.status & kOutsideRange) != 0, link);

  // So far the evidence is about the prediction.
  double* offset = link.part(Link::kOffset);
  add_scaled(shape, -1.0, estimate.x.data(), offset);
  for (Link::Evidence& evidence : link.evidence)
    evidence.value += dot(shape, link.at(evidence.row), offset);
  if (is_thin) flatten(estimate, link);
  copy(shape, estimate.x.data(), link.part(Link::kReference));
  for (int j = 0; j < n_; ++j) link.part(Link::kVariances)[j] = estimate.P(j, j);

  if (leg.hints == nullptr || !leg.has_limits) return;
  link.hold(*leg.hints);
  if (!constraints.nonlinear.empty() && about != nullptr) write_bends(leg, estimate, link);
}

void Linearizer::guess(const Leg& leg, const Gaussian& previous, Snapshot& scratch, double* state) {
  const Model& model = open(leg, previous);
  Gaussian& estimate = scratch.carried;
  Observation& observation = scratch.observation;
  const LinearPart transition = ungated_.predict(model, previous, estimate, from_.data());
  find_tangent_point(transition, previous, estimate);
  if (chart_) arrive(true, estimate);
  if (chart_) thicken(*chart_, estimate);
  gated_.update(model, leg.z, estimate, observation, to_.data());
  Task task{model, projection_};
  task.prediction = observation.has_happened ? &observation.prior : &estimate;
  task.previous = chart_ ? nullptr : from_.data();
  constrainer_.apply(task, estimate, scratch.solution);
  if (chart_) return chart_->to_state(estimate.x.data(), state);
  copy_exactly(estimate.x.data(), n_, state);
}

// f(from), on whose tangent the prediction is flat.
void Linearizer::find_tangent_point(const LinearPart& transition, const Gaussian& previous,
                                    const Gaussian& estimate) {
  point_ = previous.x.view() - from_.view();
  for (int j = 0; j < n_; ++j)
    on_tangent_[j] = estimate.x[j] - transition.matrix.row(j).dot(point_.data());
}

// The estimate is never reset here, so that the chain stays linear in the coordinates.
const Model& Linearizer::open(const Leg& leg, const Gaussian& previous) {
  if (!chart_) {
    if (leg.to != nullptr) copy_exactly(leg.from, n_, from_.data());
    if (leg.to != nullptr) copy_exactly(leg.to, n_, to_.data());
    return leg.model;
  }
  const Space& space = chart_->space();
  const double* anchor =
      space.has_quaternions() || leg.from == nullptr ? previous.state().data() : leg.from;
  const Model& flat = chart_->open(leg.model, anchor, {true, leg.z != nullptr, 0});
  if (leg.to == nullptr) return flat;
  space.own_coordinates(leg.from, near_.data());
  space.to_coordinates(anchor, leg.from, near_.data(), from_.data());
  space.own_coordinates(leg.to, to_.data());
  chart_->set_next_anchor(leg.to);
  return flat;
}

void Linearizer::predict(const Model& model, bool has_about, const Gaussian& previous,
                         Gaussian& estimate, Link& link) {
  const LinearPart plain =
      ungated_.predict(model, previous, estimate, has_about ? from_.data() : nullptr);
  const bool may_turn = has_about && !model.constraints.nonlinear.empty();
  if (!chart_ && !may_turn) return write_transition(plain, link);

  if (has_about) find_tangent_point(plain, previous, estimate);
  if (chart_) arrive(has_about, estimate);
  widened_.assign(plain.noise);
  const bool has_turned = may_turn && turn_with_curves(model, plain, estimate);
  if (has_turned) estimate.propagate(previous, turned_, widened_);
  if (chart_ && chart_->holds_rotations()) {
    point_ = estimate.P.view().diagonal();
    thicken(*chart_, estimate);
    widened_.edit().view().diagonal() +=
        (estimate.P.view().diagonal() - point_.view()).cwiseMax(0.0);
    widened_.trust();
  }
  write_transition({has_turned ? turned_ : plain.matrix, widened_}, link);
}

// The whole turns are those that take f(from) nearest to the next state.
void Linearizer::arrive(bool has_about, Gaussian& estimate) {
  const Space& space = chart_->space();
  chart_->arrive();
  if (space.has_quaternions()) estimate.anchor = chart_->anchor();
  if (has_about) {
    point_ = on_tangent_;
    space.turn_towards(to_.data(), on_tangent_.data());
    estimate.x.view() += on_tangent_.view() - point_.view();
  } else {
    wrap_angles(space, estimate, nullptr);
  }
  chart_->place_limits(has_about ? to_.data() : estimate.x.data());
}

// Where P is thin across a curve, the transition does what the filter does in curvature.hpp: it
// ends on the next tangent. That changes the mean, and writes turned_ and widened_.
bool Linearizer::turn_with_curves(const Model& model, const LinearPart& plain, Gaussian& estimate) {
  region_.prepare(model, spare_.P, 0, nullptr);
  if (!region_.has_curves()) return false;
  spare_.assign(estimate);
  spare_.tidy();
  if (chart_) thicken(*chart_, spare_);
  if (!curvature_.matters(region_, on_tangent_.data(), spare_.P, spare_.P)) return false;
  curvature_.turn_to(to_.data(), estimate.x, map_.edit());
  const Matrix::ConstView T = map_.matrix().view();
  turned_ = T.lazyProduct(plain.matrix.matrix().view());
  bend_ = plain.noise.root().view().lazyProduct(T.transpose());
  widened_.edit() = bend_.view().transpose().lazyProduct(bend_.view());
  widened_.trust();
  return true;
}

// And the estimate goes back to the tangent, from which the next step starts.
void Linearizer::flatten(Gaussian& estimate, Link& link) {
  curvature_.flatten(estimate.x, map_.edit());
  map_.index();
  spare_.assign(estimate);
  estimate.propagate(spare_, map_, no_noise_);
  estimate.tidy();
  link.set_map(map_.matrix());
}

void Linearizer::write_transition(const LinearPart& transition, Link& link) {
  const Matrix& Q = transition.noise.matrix();
  if (!is_equal(Q, last_Q_)) {
    Q_root_.reset(n_, n_);
    for (int i = 0; i < n_; ++i) {
      copy(AnySize{n_}, transition.noise.root().row(i), row_.data());
      absorb(Q_root_, row_.data());
    }
    copy(Q, last_Q_);
  }
  with_small_size(n_, [&](auto shape) {
    copy(AnySize{n_ * Q.stride()}, Q_root_.data(), link.block(shape, Link::kNoise));
    link.set_transition(shape, transition.matrix.matrix());
  });
}

}  // namespace kalbound
