#include "filter/map_search.hpp"

#include <algorithm>
#include <limits>
#include <utility>

#include "filter/constrainer.hpp"
#include "kalbound/detail/snapshot.hpp"
#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// Of a variance: what the costs add to a G that may be singular.
constexpr double kThickening = 1e-12;
// A piece must promise to be this much cheaper than the best so far.
constexpr double kCheaper = 1 - 1e-12;

plane::Gauge gauge_of(const Matrix& G, const MapConstraint& map) {
  const auto [i, j] = map.position;
  return {G(i, i), G(i, j), G(j, j)};
}

// Whether the bounds on the position alone leave nothing of the box.
bool is_out_of_bounds(const Polyhedron& hard, const MapConstraint& map, const plane::Box& box) {
  return std::abs(hard.limits(map.position[0]).excess(box.centre.x)) > box.half.x ||
         std::abs(hard.limits(map.position[1]).excess(box.centre.y)) > box.half.y;
}

bool is_same_row(Label a, Label b) {
  return a.constraint == b.constraint && a.row == b.row && a.ahead == b.ahead;
}

}  // namespace

bool MapSearch::is_needed(const Model& model, int look_ahead) {
  bool has_any = !model.constraints.maps.empty();
  for (int steps = 1; steps <= look_ahead; ++steps)
    has_any |= !model.after(steps).constraints.maps.empty();
  return has_any;
}

// The position goes to its foot, and the other states follow by their regression on it.
bool MapSearch::apply_directly(const Task& task, Gaussian& estimate, Solution& solution) {
  constexpr double kThinnest = 1e-8;
  constexpr double kLeast = 1e-100;
  const Constraints& constraints = task.model.constraints;
  if (constraints.maps.size() > 1 || !constraints.is_polyhedron_but_for_maps() ||
      constraints.hard.equalities() > 0 ||
      (task.method.kind != Method::Kind::kProjection && task.moves_covariance))
    return false;
  const MapConstraint& map = constraints.maps[0];
  const Matrix& G = metric_of(task.method.inverse_weight, estimate).G;
  const auto [i, j] = map.position;
  const double product = G(i, i) * G(j, j);
  if (!(product > kLeast && product - G(i, j) * G(i, j) > kThinnest * product)) return false;

  double* x = estimate.x.data();
  const plane::Point p = position_in(map, x);
  const auto is_feasible = [&](const double* state) {
    return constraints.hard.is_whole_space() || constraints.hard.contains(state);
  };
  if (!is_feasible(x)) return false;
  solution.clear();
  if (map.map->encloses(p)) return true;
  const plane::Gauge gauge = gauge_of(G, map);
  const auto [piece, foot] = map.map->nearest(p, gauge);
  if (piece == nullptr) return false;
  if (foot.cost == 0 || piece->holds(p)) return true;

  const AnySize shape{estimate.size()};
  const plane::Point pull = gauge.solve(foot.point - p);
  way_.resize(shape.n);
  copy(shape, x, way_.data());
  add_scaled(shape, pull.x, G.row(i), way_.data());
  add_scaled(shape, pull.y, G.row(j), way_.data());
  way_[i] = foot.point.x;
  way_[j] = foot.point.y;
  if (!is_finite(shape, way_.data()) || !is_feasible(way_.data())) return false;
  copy(shape, way_.data(), x);
  solution.iterations = 1;
  solution.active.push_back(
      {kNoRow, {map.index, piece->number, 0}, std::sqrt(dot(pull, pull)), false});
  return true;
}

void MapSearch::apply(Constrainer& constrainer, const Task& given, int look_ahead,
                      Gaussian& estimate, Solution& solution) {
  const Constraints& constraints = given.model.constraints;
  if (constraints.maps.size() > kMostMaps)
    throw std::invalid_argument("a call takes at most 8 maps");
  // A piece's cost is known only at its optimum.
  const bool is_limited = given.method.max_iterations > 0;
  if (is_limited) unlimited_ = given.method;
  unlimited_.max_iterations = 0;
  Task task = given.with(is_limited ? unlimited_ : given.method);
  task.hint = nullptr;
  task.walls = &walls_;
  const bool truncates = task.moves_covariance && task.method.kind == Method::Kind::kTruncation;
  Task of_mean = task;
  of_mean.moves_covariance = false;

  walls_.truncate(0);
  project({constrainer, truncates ? of_mean : task, look_ahead, estimate});
  if (!truncates) {
    estimate.assign(best_);
    solution = best_solution_;
    return;
  }
  const int ahead = walls_.size();
  // At a junction, either road's walls would cut off the other.
  for (const MapConstraint& map : constraints.maps) {
    if (!map.map->is_junction(position_in(map, best_.x.data())))
      walls_.add_surroundings(map, best_.x.data());
  }
  copy_estimate(estimate, truncated_);
  constrainer.apply_within_walls(task, look_ahead, truncated_, solution);
  name_pieces(solution);
  // Those walls may reach outside the map. As in any truncation, the way back is in the prior P.
  if (look_ahead > 0 || !is_on_maps(constraints, truncated_.x.data())) {
    walls_.truncate(ahead);
    estimate.x = truncated_.x;
    of_mean.with_soft = false;
    project({constrainer, of_mean, look_ahead, estimate});
    truncated_.x = best_.x;
  }
  estimate.assign(truncated_);
}

// The present position is searched for on the whole map. Those ahead get the walls around them.
void MapSearch::project(const Search& search) {
  constexpr int kOpenRounds = 6;
  for (int round = 1;; ++round) {
    find_best(search);
    if (!follow_predictions(search, round > kOpenRounds)) return;
    if (round > 2 * kOpenRounds + search.look_ahead)
      throw NumericalError("the look-ahead found no way to stay on the map");
  }
}

// Returns whether one of them was off its map.
bool MapSearch::follow_predictions(const Search& search, bool is_closing) {
  bool has_strayed = false;
  if (search.look_ahead == 0) return false;
  state_ = best_.x;
  next_state_.resize(state_.size());
  for (int steps = 1; steps <= search.look_ahead; ++steps) {
    const Model& model = search.task.model.after(steps);
    model.advance(state_.data(), next_state_);
    std::swap(state_, next_state_);
    for (const MapConstraint& map : model.constraints.maps) {
      if (is_nearly_on(map, state_.data())) continue;
      walls_.renew(map, state_.data(), is_closing, steps);
      has_strayed = true;
    }
  }
  return has_strayed;
}

void MapSearch::find_best(const Search& search) {
  least_ = kInfinity;
  failure_ = nullptr;
  // The walls ahead are guesses, and no reason to try a whole map.
  constexpr int kWithWallsAhead = 16;
  attempts_left_ = walls_.size() > 0 ? kWithWallsAhead : std::numeric_limits<Index>::max();
  chosen_.fill(nullptr);
  explore(search, true, false);
  if (least_ < kInfinity) return;
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
  throw NumericalError("the estimate is too far from the map for double precision");
}

// With the pieces of chosen_, whose walls are in walls_.
void MapSearch::explore(const Search& search, bool is_root, bool is_hurried) {
  const std::vector<MapConstraint>& maps = search.task.model.constraints.maps;
  const auto count = static_cast<int>(maps.size());
  if (!attempt(search, is_hurried)) return;
  int missed = 0;
  while (missed < count && (chosen_[missed] != nullptr || is_on(maps[missed], trial_.x.data())))
    ++missed;
  if (is_root && missed < count) choose_measure(search);
  const double cost = is_root && missed == count ? 0 : cost_of_trial(search);
  if (!(cost < least_)) return;
  if (missed == count) {
    least_ = cost;
    name_pieces(trial_solution_);
    copy_estimate(trial_, best_);
    std::swap(best_solution_, trial_solution_);
    return;
  }
  // Beyond the optimum of a convex problem, a further way costs at least what it would by itself.
  std::array<plane::Point, kMostMaps> centres;
  for (int which = 0; which < count; ++which)
    centres[which] = position_in(maps[which], (is_convex_ ? trial_.x : origin_).data());
  // The answer may be inside an area that this has missed, if another map's edge holds it.
  for (int which = 0; which < count; ++which) {
    if (which == missed || (maps[missed].map->is_area() && chosen_[which] == nullptr))
      branch(search, which, centres[which], is_convex_ ? cost : 0);
  }
}

void MapSearch::branch(const Search& search, int which, plane::Point centre, double base) {
  const Constraints& constraints = search.task.model.constraints;
  const MapConstraint& map = constraints.maps[which];
  const plane::Gauge gauge = gauge_of(G_, map);
  const plane::Piece* nearest = map.map->nearest(centre, gauge).piece;
  if (nearest == nullptr) return;
  const auto may_hold = [&](const plane::Box& box) {
    bool meets = !is_out_of_bounds(constraints.hard, map, box);
    for (std::size_t other = 0; other < constraints.maps.size(); ++other) {
      if (chosen_[other] != nullptr && constraints.maps[other].position == map.position)
        meets &= box.meets(chosen_[other]->box());
    }
    return meets;
  };
  const int size = walls_.size();
  double limit = kCheaper * least_ - base;
  const auto try_piece = [&](const plane::Piece& piece) {
    chosen_[which] = &piece;
    walls_.add_piece(map, piece);
    explore(search, false, &piece != nearest);
    walls_.truncate(size);
    chosen_[which] = nullptr;
    limit = attempts_left_ > 0 ? kCheaper * least_ - base : 0;
  };
  // The first failure names the conflict.
  if (!failure_ || may_hold(nearest->box())) try_piece(*nearest);
  map.map->search(centre, gauge, limit, may_hold, [&](const plane::Piece& piece) {
    if (&piece != nearest) try_piece(piece);
  });
}

// Into trial_. Of the failures, the first is kept: it is that of the nearest piece.
bool MapSearch::attempt(const Search& search, bool is_hurried) {
  Task task = search.task;
  task.is_hurried = is_hurried;
  --attempts_left_;
  copy_estimate(search.start, trial_);
  try {
    search.constrainer.apply_within_walls(task, search.look_ahead, trial_, trial_solution_);
    return true;
  } catch (const InfeasibleError& error) {
    if (!failure_) failure_ = std::make_exception_ptr(name_conflict(error));
  } catch (const NumericalError&) {
    if (!failure_) failure_ = std::current_exception();
  } catch (const DomainError&) {
    if (!failure_) failure_ = std::current_exception();
  }
  return false;
}

// Call with the estimate that ignores the maps in trial_.
void MapSearch::choose_measure(const Search& search) {
  constexpr double kNoise = 1e3 * kEpsilon;  // a move that is rounding must cost nothing
  const Task& task = search.task;
  is_convex_ = task.model.is_linear_for(search.look_ahead);
  // The way back to a curve across which P is flat has no price, so only the position's counts.
  follows_curves_ = search.constrainer.has_followed_curves();
  origin_ = follows_curves_ ? trial_.x : search.start.x;
  G_ = metric_of(task.method.inverse_weight, search.start).G;
  double extent = origin_.view().lpNorm<Eigen::Infinity>();
  for (const MapConstraint& map : task.model.constraints.maps) {
    const plane::Box& box = map.map->box();
    extent = std::max(extent, length(box.centre) + length(box.half));
  }
  for (int j = 0; j < G_.rows(); ++j) {
    const double noise = kNoise * (G_(j, j) > 0 ? origin_[j] : std::max(extent, 1e-100));
    G_(j, j) += kThickening * G_(j, j) + noise * noise;
  }
  root_.compute(G_, 0);
  whitened_.resize(G_.rows());
}

double MapSearch::cost_of_trial(const Search& search) {
  const Task& task = search.task;
  const Constraints& constraints = task.model.constraints;
  way_ = trial_.x.view() - origin_.view();
  double cost = 0;
  if (follows_curves_) {
    for (const MapConstraint& map : constraints.maps) {
      const plane::Point white = gauge_of(G_, map).whiten(position_in(map, way_.data()));
      cost += dot(white, white);
    }
    return cost;
  }
  root_.whiten(way_.data(), whitened_.data());
  cost = whitened_.view().head(root_.rank()).squaredNorm();
  soft_rows_.prepare(task.model, search.start.P, 0, task.with_soft ? &constraints : nullptr);
  if (!soft_rows_.has_soft_rows()) return cost;
  soft_rows_.evaluate(trial_.x.data());
  for (const Region::Detail& row : soft_rows_.details())
    cost += row.variance > 0 ? row.excess * row.excess / row.variance : 0;
  return cost;
}

// A piece is one row of the report, whose multiplier is the length of its walls' joint pull.
void MapSearch::name_pieces(Solution& solution) const {
  std::vector<ActiveRow>& rows = solution.active;
  for (auto row = rows.begin(); row != rows.end(); ++row) {
    const Wall* wall = walls_.find(row->label);
    if (wall == nullptr) continue;
    plane::Point pull = row->multiplier * wall->side.normal;
    const auto joins = [&](const ActiveRow& later) {
      const Wall* other = walls_.find(later.label);
      if (other == nullptr || !is_same_row(other->label, wall->label)) return false;
      pull = pull + later.multiplier * other->side.normal;
      return true;
    };
    rows.erase(std::remove_if(row + 1, rows.end(), joins), rows.end());
    *row = {kNoRow, wall->label, length(pull), false};
  }
}

InfeasibleError MapSearch::name_conflict(const InfeasibleError& error) const {
  std::vector<Label> rows;
  for (const Label& given : error.rows()) {
    const Wall* wall = walls_.find(given);
    const Label label = wall != nullptr ? wall->label : given;
    const auto is_it = [&](Label other) { return is_same_row(other, label); };
    if (std::none_of(rows.begin(), rows.end(), is_it)) rows.push_back(label);
  }
  if (walls_.size() == 0) return error;
  return {std::move(rows),
          "the constraints are infeasible on every piece of the map: on the nearest, no state "
          "satisfies "};
}

}  // namespace kalbound
