#include "estimators/smoother.hpp"

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

namespace kalbound {
namespace {

constexpr int kMostPasses = 200;
constexpr int kOpenPasses = 12;     // in which a map's walls follow the path
constexpr int kMostConflicts = 30;  // rounds in which the tangents allow no trajectory

}  // namespace

Smoother::Smoother(const Filter& filter, Problem problem)
    : filter_(filter),
      space_(filter.options().space),
      problem_(std::move(problem)),
      linearizer_(filter.options()),
      settler_(space_),
      chain_(problem_.steps),
      path_(space_),
      settled_(space_.dimension(), false),
      point_(space_.dimension()) {
  chain_.poll = problem_.poll;
  record_.reset(filter.options());
}

template <class Body>
void Smoother::for_steps(Body&& body) {
  constexpr Index kQuick = 32;  // steps of a few states between two polls
  const Index period = space_.dimension() <= 16 ? kQuick : 1;
  for (step_ = 0; step_ < problem_.steps; ++step_) {
    const Model& model = problem_.source.at(0, step_);
    model.constraints.fit(space_.size());
    body(step_, model);
    if (step_ % period == 0) problem_.poll();
  }
  step_ = -1;
}

void Smoother::run() {
  if (problem_.steps == 0) return;
  chain_.reserve(problem_.steps + 1);
  if (needs_iteration()) {
    follow_filter();
    return finish(iterate());
  }
  link_steps();
  if (!chain_.solve()) throw_conflict();
  finish(true);
}

// Without constraints a nonlinear model gets the textbook's extended or unscented smoother.
bool Smoother::needs_iteration() {
  step_ = 0;
  const Model& model = problem_.source.at(0, 0);
  return problem_.has_constraints && (model.f || model.h || model.Q_of_x || model.R_of_x ||
                                      !model.constraints.is_linear() || !space_.is_flat());
}

void Smoother::follow_filter() {
  Filter own(filter_.size(), filter_.options());
  own.edit_snapshot() = filter_.snapshot();
  has_path_ = true;
  path_.reset(problem_.steps + 1);
  std::copy_n(own.x().data(), own.size(), path_[0]);
  for_steps([&](Index step, const Model& model) {
    own.step(model, problem_.measurements.read(0, step, z_));
    std::copy_n(own.x().data(), own.size(), path_[step + 1]);
  });
}

// The outputs' states become the anchors.
void Smoother::link_steps() {
  const Outputs& outputs = problem_.outputs;
  const Outputs diagnostics{nullptr, nullptr, outputs.nis, outputs.log_likelihood, outputs.status};
  chain_.truncate(0);
  linearizer_.has_strayed = false;
  estimates_.fill(filter_.snapshot().carried);
  linearizer_.start(chain_, estimates_[0], linearizer_.root_of(estimates_[0]), nullptr,
                    has_path_ ? path_[0] : nullptr);
  for_steps([&](Index step, const Model& model) {
    Gaussian& estimate = estimates_[(step + 1) % 2];
    Link& link = chain_.append();
    link.list_hints(hints_);
    Leg leg{model, problem_.measurements.read(0, step, z_)};
    leg.hints = &hints_;
    if (has_path_) {
      if (step == 0 && clamps_origin_) settler_.clamp(model, path_[0]);
      if (step == 0 && clamps_origin_ && space_.is_flat())
        chain_.bound_origin(model.constraints.hard);
      settler_.clamp(model, path_[step + 1]);
      leg.from = path_[step];
      leg.to = path_[step + 1];
      may_reach_ |= Reached::is_needed(model.constraints) || !space_.is_flat();
    }
    if (!model.constraints.maps.empty()) {
      walls_.resize(problem_.steps);
      leg.walls = &walls_[step];
      leg.is_closing = is_closing_;
    }
    linearizer_.link(leg, estimates_[step % 2], estimate, record_, link);
    diagnostics.record(step, record_);
    if (space_.is_flat()) return;
    std::copy_n(has_path_ ? leg.to : estimate.state().data(), space_.size(),
                outputs.x + step * space_.size());
  });
  chain_.find_covariances(outputs.P);
}

// Gauss-Newton. Returns whether the chain has the optimum. If not, the path is the best there is.
bool Smoother::iterate() {
  const double* anchor = filter_.snapshot().carried.state().data();
  int conflicts = 0;
  clamps_origin_ = filter_.options().prediction == Options::Prediction::kProject;
  for (int round = 1;; ++round) {
    try {
      link_steps();
    } catch (const DomainError&) {
      // No limit holds the state before the first step, but f may need one.
      if (step_ != 0 || std::exchange(clamps_origin_, true)) throw;
      continue;
    }
    const bool is_feasible = chain_.solve();
    if (!is_feasible) chain_.compromise();
    const double* moving = clamps_origin_ && !space_.is_flat() ? nullptr : anchor;
    const bool has_reached = may_reach_ && note_limits();
    const bool is_still = path_.is_at(chain_, moving, problem_.outputs.P);
    const bool has_arrived = is_still && !has_reached && !linearizer_.has_strayed;
    is_closing_ |= is_still || round == kOpenPasses;
    if (!is_feasible && (has_arrived || ++conflicts == kMostConflicts || round == kMostPasses))
      throw_conflict();
    if (has_arrived || round == kMostPasses) return has_arrived;
    path_.move_towards(chain_, anchor);
  }
}

bool Smoother::note_limits() {
  bool has_reached = false;
  for_steps([&](Index step, const Model& model) {
    const double* state = chain_[step + 1].part(Link::kState);
    const Polyhedron& hard = model.constraints.hard;
    if (hard.is_whole_space() || (space_.is_flat() && hard.contains(state))) return;
    settle(step, model, state);
    has_reached |= settler_.note_limits(linearizer_.reached);
  });
  return has_reached;
}

// Into settled_.
void Smoother::settle(Index step, const Model& model, const double* coordinates) {
  const int n = space_.dimension();
  copy(AnySize{n}, coordinates, settled_.x.data());
  settled_.P.view() = Eigen::Map<const Matrix::Dense>(problem_.outputs.P + step * n * n, n, n);
  settler_.settle(model, problem_.outputs.x + step * space_.size(), settled_);
}

void Smoother::finish(bool is_solved) {
  const Outputs& outputs = problem_.outputs;
  const int n = space_.dimension();
  const bool needs_settling = problem_.has_constraints || !space_.is_flat();
  for (Index step = 0; step < problem_.steps; ++step) {
    const Link& link = chain_[step + 1];
    outputs.active[step] = chain_.holds_any() ? count_resting(link, outputs.P + step * n * n) : 0;
    if (!is_solved) outputs.status[step] |= kNotConverged;
    if (!needs_settling) copy_exactly(link.part(Link::kState), n, outputs.x + step * n);
  }
  if (!needs_settling) return;
  for_steps([&](Index step, const Model& model) {
    if (!is_solved) path_.find_coordinates(step + 1, nullptr, point_.data());
    settle(step, model, is_solved ? chain_[step + 1].part(Link::kState) : point_.data());
    copy_exactly(settled_.state().data(), space_.size(), outputs.x + step * space_.size());
    if (space_.has_quaternions())
      Eigen::Map<Matrix::Dense>(outputs.P + step * n * n, n, n) = settled_.P.view();
  });
}

// Where there is no noise, a state rests on limits that need not hold it.
int Smoother::count_resting(const Link& link, const double* P) {
  constexpr double kRestsOn = 1e-6;  // deviations
  for (int j = 0; j < link.size(); ++j) point_[j] = P[Index{j} * (link.size() + 1)];
  int count = 0;
  for (int id = 0; id < link.ids(); ++id) {
    const Interval limits = link.limits_of(id);
    const double value = link.value(id, link.part(Link::kState));
    const double room = std::max(std::min(value - limits.lower, limits.upper - value), 0.0);
    const double spread = link.spread(id, point_.data()) + link.softness(id);
    count += static_cast<int>(room * room <= kRestsOn * kRestsOn * spread && !link.is_pull(id));
  }
  return count;
}

// Whether f is affine about the path and the constraints are linear, so that the tangents are all.
bool Smoother::is_linear_after_all() {
  const int n = space_.dimension();
  if (!space_.is_flat()) return false;
  bool is_linear = true;
  std::array<Vector, 3> values{Vector(n), Vector(n), Vector(n)};
  for_steps([&](Index step, const Model& model) {
    is_linear &= model.constraints.is_linear() && !model.Q_of_x;
    if (!is_linear || !model.f) return;
    const double* variances = chain_[step].part(Link::kVariances);
    for (int k = 0; k < 3; ++k) {
      for (int j = 0; j < n; ++j) {
        const double reach =
            (std::sqrt(variances[j]) + std::abs(path_[step][j])) / std::sqrt(2.0 + j);
        point_[j] = path_[step][j] + k * reach;
      }
      try {
        model.advance(point_.data(), values[k]);
      } catch (const DomainError&) {
        is_linear = false;
      }
    }
    const auto [a, b, c] = std::array{values[0].view(), values[1].view(), values[2].view()};
    is_linear &=
        ((a - 2 * b + c).array().abs() <= 1e-10 * (a.array().abs() + c.array().abs())).all();
  });
  return is_linear;
}

void Smoother::throw_conflict() {
  if (has_path_ && (clamps_origin_ || !is_linear_after_all())) {
    throw NumericalError(
        "the smoother found no trajectory that meets the constraints near the filter's estimates: "
        "perhaps the model allows none");
  }
  std::vector<Label> rows;
  Index first = problem_.steps;
  Index last = 0;
  for (const Chain::Place& place : chain_.conflict()) {
    const Link& link = chain_[place.link];
    const Label label =
        place.id < link.size()
            ? problem_.source.at(0, place.link - 1).constraints.hard.label(place.id, place.side)
            : link.limits[place.id - link.size()].label;
    const auto is_it = [&](Label other) {
      return other.constraint == label.constraint && other.row == label.row;
    };
    if (std::none_of(rows.begin(), rows.end(), is_it)) rows.push_back(label);
    first = std::min(first, place.link - 1);
    last = std::max(last, place.link - 1);
  }
  const std::string steps = first == last
                                ? "step " + std::to_string(first)
                                : "steps " + std::to_string(first) + " to " + std::to_string(last);
  throw InfeasibleError(std::move(rows),
                        "no trajectory that the model allows meets, at " + steps + ", ");
}

}  // namespace kalbound
