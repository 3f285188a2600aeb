#include "filter/curvature.hpp"

#include <algorithm>
#include <cmath>

#include "solvers/active_set_kernels.hpp"

namespace kalbound {
namespace {

// The bend may add this fraction to what the measurements tell, before it matters.
constexpr double kHarmlessBend = 0.1;
// How many standard deviations an estimate is taken to have moved, where that is not known.
constexpr double kMoved = 6;
// How far the normal is probed, in standard deviations.
constexpr double kProbe = 1e-3;

}  // namespace

bool Curvature::matters(Region& region, const double* centre, const Matrix& prior,
                        const Matrix& P) {
  region_ = &region;
  if (!linearize(centre, prior)) return false;
  probe(prior, P);
  // A prediction that misses a curve by e has come along a line that is turned against it, as if by
  // a move of sqrt(2 e / curvature). That too is no evidence, where P has only the one line.
  lacks_noise_ = is_flat(prior, kNearlyFlat);
  if (lacks_noise_) {
    for (Curve& curve : curves_)
      curve.bend += kMoved * kMoved * std::abs(curve.detail.excess) * std::sqrt(curve.own_bend);
  }
  return decide(prior, P);
}

// Only a flat P shows that the estimate lay on the curves. It has since moved by some deviations,
// and the normal here is turned by as much.
bool Curvature::matters(Region& region, const Gaussian& estimate) {
  constexpr double kSingular = 1000 * kRankTolerance;
  region_ = &region;
  root_.compute(estimate.P, kSingular);
  if (root_.rank() == estimate.size() || !linearize(estimate.x.data(), estimate.P) ||
      !is_flat(estimate.P, kSingular))
    return false;
  lacks_noise_ = false;
  probe(estimate.P, estimate.P);
  for (Curve& curve : curves_) curve.bend *= kMoved * kMoved;
  return decide(estimate.P, estimate.P);
}

// Whether P lacks a direction for each equality, known constants apart.
bool Curvature::is_flat(const Matrix& P, double tolerance) {
  root_.compute(P, tolerance);
  int uncertain = 0;
  for (int j = 0; j < P.rows(); ++j) {
    const auto has_it = [&](const Curve& curve) { return normal(curve).values[j] != 0; };
    uncertain +=
        static_cast<int>(P(j, j) > 0 || std::any_of(curves_.begin(), curves_.end(), has_it));
  }
  int equalities = tangents_.equalities();
  for (int row = 0; row < tangents_.rows().rows(); ++row)
    equalities -= static_cast<int>(tangents_.is_equality(P.rows() + row) &&
                                   tangents_.rows().row(row).count == 0);
  return root_.rank() + equalities <= uncertain;
}

bool Curvature::decide(const Matrix& prior, const Matrix& P) {
  if (!is_thin(prior) || is_far_off()) return false;
  build_metric(P);
  bool has_changed = false;
  for (Curve& curve : curves_) {
    if (!is_wide(curve, prior)) continue;
    curve.bend = 0;
    has_changed = true;
  }
  return !has_changed || is_thin(prior);
}

// A prediction with more spread across the curves than they bend, which misses one by more than its
// bend, does not obey them. Much of that bend comes from the miss itself.
bool Curvature::is_far_off() const {
  return thinness_ < 1 && std::any_of(
                              curves_.begin(), curves_.end(),
                              [](const Curve& curve) {
                                return curve.detail.excess * curve.detail.excess > 4 * curve.bend &&
                                       curve.bend > 0;
                              });
}

// Without noise, what is learnt from a tangent is never forgotten, and nor is the tangent's error.
// So there any bend matters.
bool Curvature::is_thin(const Matrix& prior) {
  thinness_ = thinness(prior);
  if (lacks_noise_ && thinness_ > 0) thinness_ = kInfinity;
  return thinness_ > kHarmlessBend;
}

// False if there is no curve, or one has no tangent here.
bool Curvature::linearize(const double* centre, const Matrix& prior) {
  const int n = prior.rows();
  for (Vector* vector : {&point_, &move_}) vector->resize(n);
  centre_ = Eigen::Map<const Eigen::VectorXd>(centre, n);
  region_->keep_linear();
  linear_ = region_->set();  // the functions' domain
  if (!linear_.contains(centre_.data())) {
    projector_.project(linear_, {prior, false}, centre_.data(), solution_);
  }
  try {
    region_->linearize(centre_.data());
  } catch (const DomainError&) {
    return false;
  }
  tangents_ = region_->set();
  curves_.clear();
  for (int row = 0; row < tangents_.rows().rows(); ++row) {
    if (region_->details()[row].is_curve) curves_.push_back({row, region_->details()[row]});
  }
  const auto has_tangent = [this](const Curve& curve) {
    const double* c = normal(curve).values;
    return std::any_of(c, c + centre_.size(), [](double entry) { return entry != 0; });
  };
  return !curves_.empty() && std::all_of(curves_.begin(), curves_.end(), has_tangent);
}

// Sets point_, and returns whether it is within the linear inequalities.
bool Curvature::step_to(const double* move, double fraction) {
  point_ = centre_;
  add_scaled(AnySize{point_.size()}, fraction, move, point_.data());
  for (int id = 0; id < linear_.ids(); ++id) {
    const int row = id - point_.size();
    const double value = row < 0 ? point_[id] : linear_.rows().row(row).dot(point_.data());
    if (!linear_.is_equality(id) && linear_.limits(id).excess(value) != 0) return false;
  }
  return true;
}

void Curvature::check_shape() const {
  if (static_cast<int>(region_->details().size()) != tangents_.rows().rows()) {
    throw std::invalid_argument("a nonlinear constraint must return the same shape every time");
  }
}

// With P = B'B and a curve's Hessian H, the turns are the rows of B H, and the variance of its
// second-order term is about trace(H P H P).
void Curvature::probe(const Matrix& prior, const Matrix& P) {
  const AnySize shape{P.rows()};
  root_.compute(P);
  turns_.clear(shape.n);
  for (int k = 0; k < root_.rank(); ++k) {
    const double* axis = root_.rows().row(k);
    if (!step_to(axis, kProbe) && !step_to(axis, -kProbe)) linear_.clamp(point_.data());
    try {
      region_->linearize(point_.data());
    } catch (const DomainError&) {
      continue;
    }
    check_shape();
    for (Curve& curve : curves_) {
      const double* turned = region_->set().rows().row(curve.row).values;
      for (int j = 0; j < shape.n; ++j) move_[j] = (turned[j] - normal(curve).values[j]) / kProbe;
      turns_.append(move_.data());
      const Row turn = turns_.row(turns_.rows() - 1);
      curve.own_bend += std::max(variance_of(turn, P, move_), 0.0);
      curve.bend += std::max(variance_of(turn, prior, move_), 0.0);
    }
  }
}

const Curvature::Curve* Curvature::find_curve(int row) const {
  const auto is_it = [row](const Curve& curve) { return curve.row == row; };
  const auto curve = std::find_if(curves_.begin(), curves_.end(), is_it);
  return curve == curves_.end() ? nullptr : &*curve;
}

double Curvature::bend_of(int row) const {
  const Curve* curve = find_curve(row);
  return curve == nullptr ? 0 : curve->bend;
}

// trace(S^-1 M), for the equalities' covariance S and the bends M: what the bend would add to the
// information in a step, as a fraction of it. It does not depend on the order of the rows.
double Curvature::thinness(const Matrix& prior) {
  const AnySize shape{prior.rows()};
  if (factor_.U.cols() != shape.n) factor_.reset(shape.n);
  factor_.count = 0;
  double total = 0;
  for (int row = 0; row < tangents_.rows().rows(); ++row) {  // the linear ones come first
    if (!tangents_.is_equality(shape.n + row)) continue;
    const auto candidate = factor_.offer(shape, {prior, false}, tangents_.rows().row(row));
    ActiveSet::Member& member = factor_.members[factor_.count];
    double bend = bend_of(row);
    if (candidate != ActiveSet::Candidate::kIndependent) {
      const bool repeats =
          candidate == ActiveSet::Candidate::kDependent && bend < kHarmlessBend * member.length;
      if (find_curve(row) != nullptr && !repeats) return kInfinity;
      continue;
    }
    for (int i = 0; i < factor_.count; ++i) {
      bend += factor_.shares[i] * factor_.shares[i] * bend_of(factor_.members[i].id);
    }
    total += bend * member.inverse_pivot;
    member.id = row;
    ++factor_.count;
  }
  return total;
}

// Near one if some curve's slope by state j is steady within the estimate's spread. A parked car's
// roll is no way back: its lever, the vertical speed, is as uncertain as it is large.
double Curvature::steadiness(int j) const {
  constexpr double kLeast = 1e-2;
  // The change of a slope, as a share of it, that counts as half steady.
  constexpr double kSteady = 0.2;
  const auto count = static_cast<int>(curves_.size());
  double most = kLeast;
  bool is_involved = false;
  for (int own = 0; own < count; ++own) {
    const double slope = std::pow(kSteady * normal(curves_[own]).values[j], 2);
    double change = 0;
    for (int i = own; i < turns_.rows(); i += count) change += std::pow(turns_.matrix()(i, j), 2);
    if (!(slope + change > 0)) continue;
    is_involved = true;
    most = std::max(most, slope / (slope + change));
  }
  return is_involved ? std::pow(most, 4) : 1;
}

// P's diagonal, given that no normal turns.
void Curvature::build_metric(const Matrix& P) {
  const AnySize shape{P.rows()};
  metric_.reset(shape.n, false);
  for (int j = 0; j < shape.n; ++j) metric_.P(j, j) = P(j, j) * steadiness(j);
  for (const Curve& curve : curves_) widen(curve, P);
  for (int i = 0; i < turns_.rows(); ++i) {
    const Row turn = turns_.row(i);
    const double noise = kTurning * curves_[i % curves_.size()].own_bend;
    const double variance = variance_of(turn, metric_.P, move_) + noise;
    if (!(noise > 1e-290 && variance < kInfinity)) continue;
    set_scaled(shape, 1 / variance, move_.data(), move_.data());
    metric_.correct(turn.values, move_.data(), 0, noise);
  }
  metric_.tidy_covariance();
}

// Where the normal is along an axis, P has no variance in the one state that must move. Each state
// on which the row depends steadily gets enough to take up the bend.
void Curvature::widen(const Curve& curve, const Matrix& P) {
  const AnySize shape{P.rows()};
  const Row c = normal(curve);
  const double lacking = curve.own_bend - uncorrelated_variance(shape, c, P.data());
  for (int j = 0; j < region_->states() && lacking > 0; ++j) {
    if (c.values[j] == 0) continue;
    move_.reset(shape.n);
    move_[j] = std::sqrt(lacking) / c.values[j];
    const double reach = move_[j] * straight_fraction(curve, move_);
    if (std::isfinite(reach * reach)) metric_.P(j, j) += reach * reach * steadiness(j);
  }
}

// A prediction that is spread across the curve by a good part of the curve's own size is not thin,
// however much the curve bends.
bool Curvature::is_wide(const Curve& curve, const Matrix& prior) {
  const AnySize shape{prior.rows()};
  Row c = normal(curve);
  while (c.count > 1 && c.columns[c.count - 1] >= region_->states()) --c.count;  // a soft row's own
  const double across = variance_of(c, prior, move_);
  const double length = variance_of(c, metric_.P, move_);
  if (across <= 1e-2 * uncorrelated_variance(shape, c, prior.data()) || !(length > 0)) return false;
  move_.view() *= 3 * std::sqrt(across) / length;
  return straight_fraction(curve, move_) < 1;
}

// How much of `move`, either way, changes the row about as its tangent says. It goes out by stages,
// so that the function is not called far beyond that.
double Curvature::straight_fraction(const Curve& curve, const Vector& move) {
  constexpr double kStride = 32;
  const Row c = normal(curve);
  const double rounding = 1e-12 * c.terms(centre_.data(), std::abs(curve.detail.value));
  for (int stage = -4; stage <= 0; ++stage) {
    const double fraction = std::pow(kStride, stage);
    for (double signed_fraction : {fraction, -fraction}) {
      while (signed_fraction != 0 && !step_to(move.data(), signed_fraction)) {
        signed_fraction = std::abs(signed_fraction) * kStride > fraction ? signed_fraction / 2 : 0;
      }
      if (signed_fraction == 0) continue;
      try {
        region_->evaluate(point_.data());
      } catch (const DomainError&) {
        return stage == -4 ? 0 : fraction / kStride;
      }
      check_shape();
      const double expected = signed_fraction * c.dot(move.data());
      const double found = region_->details()[curve.row].excess - curve.detail.excess;
      if (std::abs(found - expected) > std::abs(expected) / 4 + rounding)
        return stage == -4 ? 0 : fraction / kStride;
    }
  }
  return 1;
}

}  // namespace kalbound
