#include "estimators/smoother.hpp"

#include <algorithm>

#include "filter/reset.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {

Smoother::Smoother(const Filter& filter, Index steps, const Chain& chain, const double* about,
                   const Outputs& outputs)
    : n_(filter.P().rows()),
      steps_(steps),
      chain_(chain),
      about_(about),
      outputs_(outputs),
      predictions_(steps * n_),
      stages_(filter.options()),
      next_(filter.snapshot()),
      previous_(next_.carried),
      from_(n_, false),
      to_(n_, false) {
  for (Vector* vector : {&about_point_, &offset_, &on_tangent_, &surprise_}) vector->reset(n_);
  next_.shows_carried = true;
  no_noise_.edit().reset(n_, n_);
  gain_.edit().reset(n_, n_);
  complement_.edit().reset(n_, n_);
  const Space& space = filter.options().space;
  if (!space.is_flat()) {
    chart_ = std::make_unique<Chart>(space);
    std::copy_n(previous_.state().data(), space.size(), chain_.anchors);
    if (about_ != nullptr) space.turn_towards(about_, previous_.x.data());
  }
  store(0, previous_);
  store_root(0, previous_.P);
  block(chain_.J, steps).setZero();
}

const double* Smoother::about(Index state) {
  if (about_ == nullptr) return nullptr;
  std::copy_n(about_ + state * n_, n_, about_point_.data());
  return about_point_.data();
}

template <class Dense>
Gaussian& Smoother::transform(const Dense& P, const Rows& M, const Covariance& noise) {
  from_.P = P;
  to_.propagate(from_, M, noise);
  return to_;
}

// The estimate is never reset here, so that the chain stays linear in the coordinates.
const Model& Smoother::open_chart(Index step, const Model& model, const double* z) {
  const double* anchor = chain_.anchors + step * chart_->space().size();
  const Model& flat = chart_->open(model, anchor, {true, z != nullptr, 0});
  thicken(*chart_, previous_);
  if (about_ != nullptr) chart_->set_next_anchor(anchor + chart_->space().size());
  return flat;
}

void Smoother::arrive(Index state) {
  const Space& space = chart_->space();
  chart_->arrive();
  thicken(*chart_, next_.carried);
  if (about_ != nullptr) {
    space.turn_towards(about(state), next_.carried.x.data());
  } else {
    wrap_angles(space, next_.carried, nullptr);
    std::copy_n(chart_->anchor().data(), space.size(), chain_.anchors + state * space.size());
  }
  chart_->place_limits(about_ != nullptr ? about(state) : next_.carried.x.data());
}

void Smoother::forward(Index step, const Model& given, const double* z) {
  const Model& model = chart_ ? open_chart(step, given, z) : given;
  Gaussian& estimate = next_.carried;
  const LinearPart transition = predict(step, model);
  estimate.tidy();
  std::copy_n(estimate.x.data(), n_, predictions_.data() + step * n_);
  link(step, transition);
  next_.solution.clear();
  next_.status = stages_.update(model, z, estimate, next_.observation, about(step + 1));
  estimate.tidy();
  is_thin_ = false;
  if (!model.constraints.is_empty()) constrain(step + 1, model);
  outputs_.record(step, next_);
  store(step + 1, estimate);
  if (step + 1 == steps_) store_root(steps_, estimate.P);
  previous_.assign(estimate);
}

// Finds J = P F' (F P F' + Q)^-1, and the covariance of what the next state leaves open of this
// one. That replaces P in the chain until backward() gets there.
void Smoother::link(Index state, const LinearPart& transition) {
  // Where states are tied to each other, J must not read the one whose spread is in its last
  // digits.
  scale_.resize(n_, n_);
  for (int j = 0; j < n_; ++j) {
    const double coarse = 1e-8 * next_.carried.x[j];
    scale_(j, j) = next_.carried.P(j, j) + coarse * coarse;
  }
  Gaussian& open =
      next_.carried.is_square_root() ? link_roots(transition) : link_covariances(transition);
  // Where Q is singular, what is left of P is rounding. It must not pass for freedom.
  for (int i = 0; i < n_; ++i) {
    if (open.P(i, i) > kRankTolerance * kRankTolerance * previous_.P(i, i)) continue;
    for (int j = 0; j < n_; ++j) open.P(i, j) = open.P(j, i) = 0;
  }
  open.tidy_covariance();
  block(chain_.J, state) = gain_.matrix().view();
  block(chain_.P, state) = open.P.view();
  store_root(state, open.P);
}

// A regression of this state on the next, both written in the unit noises behind P and Q.
Gaussian& Smoother::link_roots(const LinearPart& transition) {
  previous_.cholesky(factor_);
  stacked_.reset(2 * n_, 2 * n_);
  shares_.reset(2 * n_, n_);
  for (int i = 0; i < n_; ++i) {
    for (int k = 0; k < n_; ++k) {
      stacked_(i, k) = transition.matrix.row(i).dot(factor_.row(k));
      stacked_(i, n_ + k) = transition.noise.root()(k, i);
      stacked_(n_ + i, k) = factor_(k, i);
    }
  }
  const std::vector<int> order = orthogonalize(stacked_, n_, 10 * kRankTolerance, scale_, &shares_);
  for (int i = 0; i < n_; ++i) {
    double* J = gain_.edit().row(i);
    copy(AnySize{n_}, shares_.row(n_ + i), J);
    for (auto k = order.rbegin(); k != order.rend(); ++k)
      add_scaled(AnySize{n_}, -J[*k], shares_.row(*k), J);
    for (int j = 0; j < n_; ++j)
      to_.P(i, j) = dot(AnySize{2 * n_}, stacked_.row(n_ + i), stacked_.row(n_ + j));
  }
  return to_;
}

// What is left open is (I - J F) P (I - J F)' + J Q J'.
Gaussian& Smoother::link_covariances(const LinearPart& transition) {
  const AnySize shape{n_};
  Matrix& J = gain_.edit();
  Matrix& complement = complement_.edit();
  root_.compute(next_.carried.P, kRankTolerance, scale_);
  for (int i = 0; i < n_; ++i) {
    for (int j = 0; j < n_; ++j) J(i, j) = transition.matrix.row(j).dot(previous_.P.row(i));
    root_.solve(J.row(i));
  }
  gain_.index();
  for (int i = 0; i < n_; ++i) {
    combine(shape, gain_.row(i), transition.matrix.matrix().data(), complement.row(i));
    complement(i, i) -= 1;
  }
  complement_.index();
  left_open_.edit() = transform(transition.noise.matrix(), gain_, no_noise_).P;
  return transform(previous_.P, complement_, left_open_);
}

// Where P is thin across a curve, the transition also does what the filter does in curvature.hpp:
// it starts from the last tangent, and ends on the next.
LinearPart Smoother::predict(Index step, const Model& model) {
  Gaussian& estimate = next_.carried;
  Vector& from = previous_.x;
  if (is_thin_) curvature_.flatten(from, map_.edit());
  const LinearPart plain = stages_.predict(model, previous_, estimate, about(step));
  if (chart_) arrive(step + 1);
  if (!is_thin_ && (about_ == nullptr || model.constraints.nonlinear.empty())) return plain;
  transition_ = plain.matrix.matrix().view();
  noise_ = plain.noise;
  if (is_thin_) {
    transition_ = plain.matrix.matrix().view().lazyProduct(map_.matrix().view());
    estimate.propagate(previous_, transition_, noise_);
  }

  // The prediction is flat on the tangent at f(about).
  for (int j = 0; j < n_; ++j) offset_[j] = from[j] - about_[step * n_ + j];
  for (int j = 0; j < n_; ++j)
    on_tangent_[j] = estimate.x[j] - plain.matrix.row(j).dot(offset_.data());
  region_.prepare(model, estimate.P, 0, nullptr);
  if (region_.has_curves() &&
      curvature_.matters(region_, on_tangent_.data(), estimate.P, estimate.P)) {
    curvature_.turn_to(about(step + 1), estimate.x, map_.edit());
    map_.index();
    product_ = map_.matrix().view().lazyProduct(transition_.matrix().view());
    transition_ = product_.view();
    noise_.edit() = transform(noise_.matrix(), map_, no_noise_).P;
    noise_.trust();
    estimate.propagate(previous_, transition_, noise_);
  }
  return {transition_, noise_};
}

// Conditions on the equalities, and lists the inequalities for the QP.
void Smoother::constrain(Index state, const Model& model) {
  Gaussian& estimate = next_.carried;
  const double* centre = about_ != nullptr ? about(state) : estimate.x.data();
  const Observation& observation = next_.observation;
  const Matrix& prior = observation.has_happened ? observation.prior.P : estimate.P;
  region_.prepare(model, estimate.P, 0, nullptr);
  is_thin_ = about_ != nullptr && region_.has_curves() &&
             curvature_.matters(region_, centre, prior, estimate.P);
  region_.prepare(model, estimate.P, 0, &model.constraints);
  region_.linearize(centre);
  const Polyhedron& set = region_.set();
  equalities_.constraints.reset(n_);
  for (int id = 0; id < set.ids(); ++id) {
    if (id < n_) {
      axis_.reset(n_);
      axis_[id] = 1;
      add_row(state, axis_.data(), set.limits(id), 0);
      continue;
    }
    const double* c = set.rows().row(id - n_).values;
    const double variance = region_.details()[id - n_].variance;
    if (set.is_equality(id)) {
      equalities_.constraints.append_row(
          c, set.limits(id), set.label(id, 0),
          is_thin_ ? variance + curvature_.noise(set.label(id, 0)) : variance);
    } else {
      add_row(state, c, set.limits(id), variance);
    }
  }
  if (equalities_.constraints.is_empty()) return;
  constrainer_.apply({equalities_, projection_}, estimate, next_.solution);
  next_.status |= next_.solution.status;
}

void Smoother::add_row(Index state, const double* c, Interval limits, double variance) {
  if (!limits.is_limited()) return;
  rows_.push_back({state, limits, variance});
  coefficients_.insert(coefficients_.end(), c, c + n_);
}

// mean += J (next mean - its prediction), and P = J (next P) J' + what link() left in its place.
void Smoother::backward(Index step) {
  gain_ = block(chain_.J, step);
  left_open_.edit() = block(chain_.P, step);
  Gaussian& smoothed = transform(block(chain_.P, step + 1), gain_, left_open_);
  for (int j = 0; j < n_; ++j)
    surprise_[j] = chain_.mean[(step + 1) * n_ + j] - predictions_[step * n_ + j];
  for (int j = 0; j < n_; ++j)
    smoothed.x[j] = chain_.mean[step * n_ + j] + gain_.row(j).dot(surprise_.data());
  smoothed.tidy();
  store(step, smoothed);
}

void Smoother::store(Index state, const Gaussian& estimate) const {
  std::copy_n(estimate.x.data(), n_, chain_.mean + state * n_);
  block(chain_.P, state) = estimate.P.view();
}

void Smoother::store_root(Index state, const Matrix& covariance) {
  root_.compute(covariance);
  block(chain_.B, state) = root_.rows().view();
}

}  // namespace kalbound
