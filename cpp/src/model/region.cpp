#include "model/region.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/kernels.hpp"
#include "model/expect.hpp"
#include "model/map/walls.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

// The relative error within which the dynamics count as keeping a curved equality.
constexpr double kKept = 1e-4;

}  // namespace

void Region::prepare(const Model& model, const Matrix& P, int look_ahead, const Constraints* soft,
                     const Walls* walls) {
  model_ = &model;
  P_ = &P;
  look_ahead_ = look_ahead;
  soft_ = soft;
  walls_ = walls;
  omits_curves_ = false;
  is_kept_.clear();
  dimension_ = P.rows();
  is_linear_ = model.is_linear_for(look_ahead);
  for (int steps = 1; steps <= look_ahead; ++steps) model.after(steps).constraints.fit(dimension_);
  for (Vector* vector : {&state_, &next_state_, &axis_, &row_, &terms_}) vector->resize(dimension_);
  if (look_ahead > 0) check_size();
}

// Before the work of building the rows. A nonlinear constraint has at least as many as its limits.
void Region::check_size() const {
  std::int64_t rows = model_->constraints.hard.rows().rows();
  for (int steps = 1; steps <= look_ahead_; ++steps) {
    const Constraints& constraints = model_->after(steps).constraints;
    rows += constraints.hard.rows().rows();
    for (int j = 0; j < constraints.hard.dimension(); ++j) {
      rows += static_cast<int>(constraints.hard.limits(j).is_limited());
    }
    for (const NonlinearConstraint& constraint : constraints.nonlinear) {
      for (int i = 0; i < static_cast<int>(constraint.limits.size()); ++i) {
        rows += static_cast<int>(constraint.limits[i].is_limited() && constraint.variance(i) == 0);
      }
    }
  }
  Polyhedron::check_size(rows, dimension_);
}

bool Region::has_precise_equality(const Matrix& P) const {
  for (int i = 0; i < set_.rows().rows(); ++i) {
    const double variance = details_[i].variance;
    if (variance > 0 && set_.is_equality(set_.dimension() + i) &&
        variance <
            kRoutineNoise * uncorrelated_variance(AnySize{P.rows()}, set_.rows().row(i), P.data()))
      return true;
  }
  return false;
}

bool Region::has_curves() const {
  const auto is_equality = [](Interval limits) { return limits.lower == limits.upper; };
  const std::vector<NonlinearConstraint>& all = model_->constraints.nonlinear;
  return std::any_of(all.begin(), all.end(), [&](const NonlinearConstraint& constraint) {
    return std::any_of(constraint.limits.begin(), constraint.limits.end(), is_equality);
  });
}

bool Region::has_soft_rows() const {
  const Constraints& constraints = model_->constraints;
  const auto is_soft = [](const NonlinearConstraint& constraint) {
    return std::any_of(constraint.variances.begin(), constraint.variances.end(),
                       [](double variance) { return variance > 0; });
  };
  return soft_ != nullptr &&
         (!soft_->soft_variances.empty() ||
          std::any_of(constraints.nonlinear.begin(), constraints.nonlinear.end(), is_soft));
}

void Region::lift(const Matrix& G, std::vector<double>& variances) {
  variances.clear();
  for (int i = 0; i < set_.rows().rows(); ++i) {
    if (details_[i].variance == 0) continue;
    const double own = uncorrelated_variance(AnySize{G.rows()}, set_.rows().row(i), G.data());
    variances.push_back(std::max(details_[i].variance, kLeastSoftness * own));
  }
  dimension_ += static_cast<int>(variances.size());
  row_.resize(dimension_);
}

void Region::keep_linear() {
  const Polyhedron& hard = model_->constraints.hard;
  const int n = P_->rows();
  set_.reset(dimension_);
  if (hard.has_bounds()) {
    for (int j = 0; j < n; ++j) {
      set_.add_bound(j, {hard.lower()[j], kInfinity}, hard.label(j, -1).constraint);
      set_.add_bound(j, {-kInfinity, hard.upper()[j]}, hard.label(j, 1).constraint);
    }
  }
  row_.reset(dimension_);
  for (int i = 0; i < hard.rows().rows(); ++i) {
    std::copy_n(hard.rows().row(i).values, n, row_.data());
    set_.add_row(row_.data(), hard.limits(n + i), hard.label(n + i, 0));
  }
  for (int i = 0; walls_ != nullptr && i < walls_->size(); ++i) {
    const Wall& wall = walls_->all()[i];
    if (wall.label.ahead > 0) continue;
    wall.write(dimension_, row_);
    set_.add_row(row_.data(), wall.limits(), walls_->label(i));
  }
}

void Region::evaluate(const double* x) { visit(x, false); }

void Region::linearize(const double* x) { visit(x, true); }

void Region::visit(const double* x, bool with_rows) {
  const int n = P_->rows();
  x_ = x;
  with_rows_ = with_rows;
  next_slack_ = n;
  has_equalities_ = false;
  details_.clear();
  if (with_rows) keep_linear();
  if (with_rows) is_kept_.clear();
  std::copy_n(x, n, state_.data());
  visit_constraints(model_->constraints, state_.data(), 0);
  if (look_ahead_ > 0 && with_rows) sensitivity_.set_identity(n);
  for (int steps = 1; steps <= look_ahead_; ++steps) {
    advance(model_->after(steps));
    visit_constraints(model_->after(steps).constraints, state_.data(), steps);
  }
}

void Region::advance(const Model& model) {
  const int n = state_.size();
  model.advance(state_.data(), next_state_);
  if (with_rows_) {
    const Surroundings around{*P_, model.constraints.hard};
    const Rows& F =
        model.f ? expect(*model.f, model.f->differentiate(state_.data(), around), n, n) : model.F;
    next_sensitivity_.resize(n, n);
    for (int i = 0; i < n; ++i) {
      combine(AnySize{n}, F.row(i), sensitivity_.data(), next_sensitivity_.row(i));
    }
    std::swap(sensitivity_, next_sensitivity_);
  }
  std::swap(state_, next_state_);
}

void Region::visit_constraints(const Constraints& constraints, const double* state, int ahead) {
  const int n = P_->rows();
  const Polyhedron& hard = constraints.hard;
  for (int id = ahead > 0 && hard.has_bounds() ? 0 : n; id < hard.ids(); ++id) {
    const Interval limits = hard.limits(id);
    Label label = hard.label(id, limits.upper < kInfinity ? 1 : -1);
    label.ahead = ahead;
    if (id < n) {
      axis_[id] = 1;
      add({axis_.data(), &id, 1}, state[id], limits, label, 0, false);
      axis_[id] = 0;
    } else if (ahead > 0) {
      add(hard.rows().row(id - n), hard.rows().row(id - n).dot(state), limits, label, 0, false);
    } else {  // keep_linear() has added the row itself
      const double value = hard.rows().row(id - n).dot(state);
      details_.push_back({value, limits.excess(value), 0, false});
      has_equalities_ |= hard.is_equality(id);
    }
  }
  if (walls_ != nullptr) visit_walls(state, ahead);
  if (soft_ != nullptr && ahead == 0) {
    const Polyhedron& soft = soft_->soft;
    for (int i = 0; i < soft.rows().rows(); ++i) {
      const Row c = soft.rows().row(i);
      add(c, c.dot(state), soft.limits(n + i), soft.label(n + i, 0), soft_->soft_variances[i],
          true);
    }
  }
  for (const NonlinearConstraint& constraint : constraints.nonlinear) {
    visit_nonlinear(constraint, state, ahead);
  }
}

void Region::visit_walls(const double* state, int ahead) {
  for (int i = 0; i < walls_->size(); ++i) {
    const Wall& wall = walls_->all()[i];
    if (wall.label.ahead != ahead) continue;
    wall.write(states(), wall_);
    const Row c{wall_.data(), wall.position.data(), 2};
    const double value = c.dot(state);
    if (ahead > 0) add(c, value, wall.limits(), walls_->label(i), 0, false);
    if (ahead == 0) details_.push_back({value, wall.limits().excess(value), 0, false});
  }
}

void Region::visit_nonlinear(const NonlinearConstraint& constraint, const double* state,
                             int ahead) {
  Function& function = constraint.function->serving("a constraint", states());
  const Rows* J = nullptr;
  const Vector* value = nullptr;
  if (with_rows_) {
    const Linearization linear = function.linearize(state, {*P_, model_->constraints.hard});
    value = &linear.value;
    J = &expect(function, linear.jacobian, value->size(), state_.size());
  } else {
    value = &function.evaluate(state);
  }
  for (const std::size_t given : {constraint.limits.size(), constraint.variances.size()}) {
    if (given > 1) expect(function, *value, static_cast<int>(given));
  }
  for (int i = 0; i < value->size(); ++i) {
    const double variance = constraint.variance(i);
    if (variance > 0 && (soft_ == nullptr || ahead > 0)) continue;
    const Interval limits = constraint.limit(i);
    if (omits_curves_ && limits.lower == limits.upper) {
      next_slack_ += static_cast<int>(variance > 0);
      continue;
    }
    add(J != nullptr ? J->row(i) : Row{}, (*value)[i], limits,
        {constraint.index, constraint.first_row + i, ahead}, variance, false);
  }
}

// Whether row_, an equality ahead, follows from the earlier ones but for an integrator's error. Two
// such curves cross only by chance, and to ask for both would pin the estimate there.
bool Region::repeats_earlier(double excess) {
  const int n = states();
  double spread = 0;
  double allowed = 0;  // of the excess
  for (int j = 0; j < n; ++j) {
    spread += terms_[j] * std::sqrt((*P_)(j, j));
    allowed += terms_[j] * (kKept * std::abs(state_[j] - x_[j]) + 4 * kRounding * std::abs(x_[j]));
  }
  // Gram-Schmidt, with each entry on the scale of its error. The last column carries the excess.
  basis_.reset(0, n + 1);
  const auto reduce = [&](const double* c, double own_excess) {
    double* own = basis_.append_row();
    for (int j = 0; j < n; ++j) {
      const double scale = terms_[j] + spread / std::sqrt((*P_)(j, j));
      own[j] = scale > 0 ? c[j] / scale : 0;
    }
    own[n] = own_excess;
    auto rows = basis_.view();
    const double before = rows.bottomLeftCorner(1, n).norm();
    for (int i = 0; i + 1 < basis_.rows(); ++i) {
      const double share = rows.row(i).head(n).dot(rows.row(basis_.rows() - 1).head(n));
      add_scaled(AnySize{n + 1}, -share, basis_.row(i), own);
    }
    return std::pair{before, rows.bottomLeftCorner(1, n).norm()};
  };
  for (int i = 0; i < set_.rows().rows(); ++i) {
    const Interval limits = set_.limits(dimension_ + i);
    if (limits.lower != limits.upper || details_[i].variance > 0) continue;
    const auto [before, after] = reduce(set_.rows().row(i).values, details_[i].excess);
    basis_.view().bottomRows(1) *= after > kKept * before ? 1 / after : 0;
  }
  return reduce(row_.data(), excess).second <= kKept &&
         std::abs(basis_(basis_.rows() - 1, n)) <=
             allowed + kRounding * std::abs(details_.back().value);
}

// `gradient` is by the state `label.ahead` steps from now. A row that `is_exact` is linear in x
// with no constant, and keeps its limits to the last bit.
void Region::add(Row gradient, double value, Interval limits, Label label, double variance,
                 bool is_exact) {
  if (!limits.is_limited()) return;
  const int n = P_->rows();
  const int slack = variance > 0 && dimension_ > n ? next_slack_++ : -1;
  if (slack >= dimension_) throw std::invalid_argument("a soft constraint changed its shape");
  const bool is_equality = limits.lower == limits.upper && label.ahead == 0;
  const double excess = limits.excess(slack < 0 ? value : value - x_[slack]);
  const bool is_void =
      is_equality && with_rows_ && excess == 0 &&
      std::all_of(gradient.values, gradient.values + n, [](double entry) { return entry == 0; });
  details_.push_back({value, excess, variance, is_equality && !is_exact && !is_void});
  has_equalities_ |= is_equality;
  if (!with_rows_) {
    if (details_.size() <= is_kept_.size() && is_kept_[details_.size() - 1] != 0)
      details_.back().excess = 0;
    return;
  }

  row_.reset(dimension_);
  if (label.ahead == 0) std::copy_n(gradient.values, n, row_.data());
  for (int j = 0; j < n && label.ahead > 0; ++j) {
    double terms = 0;
    for (int e = 0; e < gradient.count; ++e) {
      const double term =
          gradient.values[gradient.columns[e]] * sensitivity_(gradient.columns[e], j);
      row_[j] += term;
      terms += std::abs(term);
    }
    // Where the dynamics keep a constraint by themselves, rounding must not pass for a row.
    if (std::abs(row_[j]) <= 16 * kEpsilon * terms) row_[j] = 0;
    terms_[j] = terms;
  }
  if (label.ahead > 0 && !is_linear_ && limits.lower == limits.upper && repeats_earlier(excess)) {
    is_kept_.resize(details_.size(), 0);
    is_kept_.back() = 1;
    details_.back().excess = 0;
    limits = {};
  }
  double shift = 0;
  if (!is_exact) {
    for (int j = 0; j < n; ++j) shift += row_[j] * x_[j];
    shift -= value;
  }
  if (slack >= 0) row_[slack] = -1;
  set_.add_row(row_.data(), {limits.lower + shift, limits.upper + shift}, label);
}

}  // namespace kalbound
