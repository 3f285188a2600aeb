// The evidence and the limits of a link.
#include <algorithm>
#include <cmath>

#include "filter/trajectory/linearizer.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {

bool has_hard_curve(const Constraints& constraints) {
  return std::any_of(constraints.nonlinear.begin(), constraints.nonlinear.end(),
                     [](const NonlinearConstraint& own) { return own.has_hard_equality(); });
}

bool Reached::is_needed(const Constraints& constraints) {
  const Polyhedron& hard = constraints.hard;
  return (hard.has_bounds() || hard.rows().rows() > hard.equalities()) &&
         has_hard_curve(constraints);
}

Interval Reached::filter(int id, Interval limits) const {
  const auto has = [this](int side) { return std::count(sides.begin(), sides.end(), side) > 0; };
  return {has(2 * id) ? limits.lower : -kInfinity, has(2 * id + 1) ? limits.upper : kInfinity};
}

bool Reached::include(const Solution& solution, const Polyhedron& hard) {
  const std::size_t before = sides.size();
  for (const ActiveRow& row : solution.active) {
    const int side = 2 * row.id + static_cast<int>(row.multiplier > 0);
    if (!row.is_equality && row.id < hard.ids() && row.multiplier != 0 &&
        std::count(sides.begin(), sides.end(), side) == 0)
      sides.push_back(side);
  }
  return sides.size() > before;
}

Label Linearizer::label(const Link& link, int id, double side) const {
  return id < n_ ? bounds_->label(id, side) : link.limits[id - n_].label;
}

void Linearizer::write_measurement(const Stages::Whitened& rows, Link& link) {
  for (int i = 0; i < rows.innovation.size(); ++i) {
    if (std::isnan(rows.innovation[i])) continue;
    if (rows.variances(i, i) > 0) {
      link.add_evidence(rows.H.row(i), rows.innovation[i], rows.variances(i, i));
    } else {
      exact_.add_row(rows.H.row(i), {0, 0}, {});
    }
  }
}

void Linearizer::write_plain_limits(const Polyhedron& hard, const Leg& leg, Link& link) const {
  if (!leg.has_limits) return;
  link.set_bounds(hard);
  for (int id = n_; id < hard.ids(); ++id)
    link.add_limit(hard.rows().row(id - n_).values, hard.limits(id), 0, hard.label(id, 0));
}

// Leaves the equalities in equalities_, and returns whether P is thin across a curve among them.
bool Linearizer::write_region(const Model& model, const Leg& leg, const Matrix& prior,
                              Gaussian& estimate, Link& link) {
  const AnySize shape{n_};
  const Constraints& constraints = model.constraints;
  const double* centre = leg.to != nullptr ? to_.data() : estimate.x.data();
  region_.prepare(model, estimate.P, 0, nullptr);
  const bool is_thin = leg.to != nullptr && region_.has_curves() &&
                       curvature_.matters(region_, centre, prior, estimate.P);
  region_.prepare(model, estimate.P, 0, &constraints);
  region_.linearize(centre);

  const Polyhedron& set = region_.set();
  const int linear_end = constraints.hard.ids() + constraints.soft.rows().rows();
  const int waiting_end = Reached::is_needed(constraints) ? constraints.hard.ids() : 0;
  const auto limits_of = [&](int id) {
    return id < waiting_end ? reached.filter(id, set.limits(id)) : set.limits(id);
  };
  for (int j = 0; j < n_ && leg.has_limits; ++j) {
    link.part(Link::kLower)[j] = limits_of(j).lower;
    link.part(Link::kUpper)[j] = limits_of(j).upper;
  }
  equalities_.constraints.reset(n_);
  curved_.clear();
  for (int id = n_; id < set.ids(); ++id) {
    const Row c = set.rows().row(id - n_);
    const Label label = set.label(id, 0);
    double variance = region_.details()[id - n_].variance;
    if (!set.is_equality(id)) {
      if (leg.has_limits) link.add_limit(c.values, limits_of(id), variance, label);
      curved_.push_back(id < linear_end ? Link::kNone : id - n_);
      continue;
    }
    if (is_thin) variance += curvature_.noise(label);
    equalities_.constraints.append_row(c.values, set.limits(id), label, variance);
    if (variance == 0) {
      exact_.add_row(c.values, {0, 0}, {});
    } else {
      link.add_evidence(
          c.values, set.limits(id).upper - c.dot(link.part(Link::kOffset)),
          std::max(variance, kLeastSoftness * uncorrelated_variance(shape, c, prior.data())));
    }
  }
  return is_thin;
}

// The walls around a state are to a map what a tangent is to a curve.
void Linearizer::write_walls(const Constraints& constraints, const Leg& leg, Link& link) {
  Walls& walls = leg.walls != nullptr ? *leg.walls : walls_;
  if (!leg.is_closing) walls.surround(constraints, to_.data());
  for (const MapConstraint& map : constraints.maps) {
    if (leg.walls == nullptr || is_nearly_on(map, to_.data())) continue;
    has_strayed = true;
    if (leg.is_closing) walls.renew(map, to_.data(), true);
  }
  for (const Wall& wall : walls.all()) {
    wall.write(n_, row_);
    link.add_limit(row_.data(), wall.limits(), 0, wall.label);
  }
}

// A row informs unless the prediction is flat across it. A jump outside the range of P is made as
// in the limit of P + eI.
void Linearizer::write_ties(bool has_jumped, Link& link) {
  if (informing_.U.cols() != n_) {
    informing_.reset(n_);
    ways_.reset(n_);
    metric_.reset(n_, n_);
  }
  const double* prediction = link.part(Link::kOffset);
  for (int j = 0; j < n_; ++j)
    metric_(j, j) = has_jumped ? 1 : share_of_rounding(prior_(j, j), prediction[j]);
  informing_.factor_equalities(exact_, prior_);
  ways_.factor_equalities(exact_, metric_);
  for (int i = 0; i < ways_.count; ++i) {
    const int id = ways_.members[i].id;
    const bool informs =
        std::any_of(informing_.members.begin(), informing_.members.begin() + informing_.count,
                    [id](const ActiveSet::Member& member) { return member.id == id; });
    link.add_tie(exact_.rows().row(id - n_).values, ways_.W.row(i), ways_.members[i].inverse_pivot,
                 informs);
  }
}

// A tangent alone lets a state slide along a curved limit for nothing, and the iteration then
// swings ever wider. Newton's method adds multiplier times curvature to the cost, of which this is
// the part that is positive. It changes the way to the optimum, and not the optimum.
void Linearizer::write_bends(const Leg& leg, const Gaussian& estimate, Link& link) {
  constexpr double kProbe = 1e-3;  // in deviations
  const AnySize shape{n_};
  const int rows = region_.set().rows().rows();
  const auto sum_slopes = [&](double* slope) {
    fill_zero(shape, slope);
    bool has_any = false;
    for (const Hint& hint : *leg.hints) {
      const int position = hint.id - n_;
      if (position < 0 || position >= static_cast<int>(curved_.size()) || curved_[position] < 0)
        continue;
      add_scaled(shape, hint.multiplier, region_.set().rows().row(curved_[position]).values, slope);
      has_any = true;
    }
    return has_any;
  };
  if (!sum_slopes(slope_.data())) return;
  bend_.reset(n_, n_);
  for (int j = 0; j < n_; ++j) {
    const double reach = kProbe * std::sqrt(estimate.P(j, j));
    point_ = to_;
    point_[j] += to_[j] + reach > bounds_->upper()[j] ? -reach : reach;
    if (point_[j] == to_[j] || point_[j] < bounds_->lower()[j]) continue;
    try {
      region_.linearize(point_.data());
    } catch (const DomainError&) {
      continue;
    }
    if (region_.set().rows().rows() != rows) return;
    sum_slopes(row_.data());
    for (int i = 0; i < n_; ++i) bend_(j, i) = (row_[i] - slope_[i]) / (point_[j] - to_[j]);
  }
  for (int j = 0; j < n_; ++j) {
    bend_(j, j) = std::max(bend_(j, j), 0.0);
    for (int i = 0; i < j; ++i) {
      const double most = std::sqrt(bend_(i, i) * bend_(j, j));
      bend_(i, j) = bend_(j, i) = std::clamp((bend_(i, j) + bend_(j, i)) / 2, -most, most);
    }
  }
  root_.compute(bend_, kProbe);
  for (int k = 0; k < root_.rank(); ++k)
    link.add_pull(root_.rows().row(k), dot(shape, root_.rows().row(k), to_.data()));
}

}  // namespace kalbound
