#include "filter/trajectory/horizon.hpp"

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include "filter/reset.hpp"
#include "filter/trajectory/lineup.hpp"
#include "filter/trajectory/path.hpp"
#include "filter/trajectory/retangent.hpp"
#include "filter/trajectory/settler.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

constexpr int kMostIterations = 1000;
constexpr int kThorough = 20;         // so many iterations ask for the optimum itself
constexpr double kMostEntries = 2e7;  // of steps n^2

}  // namespace

class Horizon::Work {
 public:
  Work(const Options& options, Window& window)
      : options_(options),
        space_(options.space),
        window_(window),
        linearizer_(options),
        settler_(space_),
        chain_(options.method.steps),
        path_(space_),
        settled_(space_.dimension(), false) {
    unreported_.reset(options);
  }

  void advance(Verb verb, const Model& model, const double* z, const Snapshot& last,
               Snapshot& next) {
    if (window_.moments.size() == 0) open(last);
    lineup_.arrange(window_.moments, verb, options_.method.steps);
    fill(verb, model, z);
    choose_route();
    keeps_root_ = last.carried.is_square_root();
    link_window(next);
    const int sweeps = iterate(model, verb == Verb::kPredict ? 0 : options_.look_ahead, next);
    report(sweeps, next);
    commit(verb);
  }

  void forget() { is_linked_ = false; }

 private:
  // How the earlier moments are linked: once, anew by retangent(), or anew through the filter.
  enum class Route { kLinear, kRetangent, kFiltered };

  bool is_linear() const { return route_ == Route::kLinear; }
  bool is_filling() const { return !window_.has_slid && lineup_.leaving() == 0; }
  // Once the first state has been in the window, it stays linearised where it left that.
  const double* first_anchor() const {
    return is_filling() ? filtered_[0].state().data() : nullptr;
  }

  void open(const Snapshot& last) {
    copy_estimate(last.carried, window_.arrival);
    window_.root = linearizer_.root_of(last.carried);
    window_.mean.reset(space_.dimension());
    window_.about = last.estimate().state();
    window_.has_slid = is_linked_ = false;
    window_.reached.clear();
  }

  void fill(Verb verb, const Model& model, const double* z) {
    Moment& fresh = lineup_.fresh();
    const Vector& from = window_.moments.size() > 0 ? window_.moments.back().about : window_.about;
    if (verb != Verb::kUpdate) {
      fresh.keep_motion(model, linearizer_.foresee(model, from, fresh.about));
    } else {
      const Model* earlier = lineup_.completes() ? &window_.moments.back().model : nullptr;
      if (earlier != nullptr) fresh.keep_motion(*earlier, earlier->Q);
      if (earlier == nullptr) fresh.keep_still(space_.size(), space_.dimension());
      fresh.about = from;
    }
    if (options_.prediction == Options::Prediction::kProject) project(model, fresh.about);
    settler_.clamp(model, fresh.about.data());
    const bool measures = Stages::has_any_entry(z, model.R.size());
    fresh.keep_sensor(model, measures ? linearizer_.sensor_noise(model, fresh.about) : model.R,
                      measures ? z : nullptr);
    fresh.keep_constraints(model.constraints);
    fresh.awaits_update = verb == Verb::kPredict;
    // What held the last state is likely to hold this one, and a curved limit to bend the way
    // there.
    fresh.hints.clear();
    if (lineup_.all().size() > 1) fresh.hints = lineup_.all().end()[-2]->hints;
    fresh.state.resize(space_.size());
  }

  // Of the earlier moments, only the last can be news to a chain that has them all.
  void choose_route() {
    const auto all_earlier = [&](bool was_true, auto&& test) {
      const auto end = lineup_.all().end() - 1;
      return std::all_of(
          is_linked_ && was_true && end != lineup_.all().begin() ? end - 1 : lineup_.all().begin(),
          end, test);
    };
    const Route before = route_;
    route_ = Route::kFiltered;
    if (!space_.is_flat()) return;
    if (lineup_.fresh().is_linear() &&
        all_earlier(before == Route::kLinear, [](const Moment* own) { return own->is_linear(); })) {
      route_ = Route::kLinear;
      is_linked_ &= before == Route::kLinear;
    } else if (window_.has_slid && all_earlier(before == Route::kRetangent, [](const Moment* own) {
                 return can_retangent(own->model, own->measures);
               })) {
      route_ = Route::kRetangent;
    }
  }

  void project(const Model& model, Vector& state) {
    place(space_, state.data(), settled_);
    copy(window_.arrival.P, settled_.P);
    settler_.settle(model, state.data(), settled_);
    state = settled_.state();
  }

  Leg leg_of(Index k, const Moment& own, const std::vector<Hint>& hints, bool has_limits) {
    return {own.model,
            own.measures ? own.z.data() : nullptr,
            is_linear() ? nullptr : path_[k - 1],
            is_linear() ? nullptr : path_[k],
            &hints,
            has_limits,
            false};
  }

  // `record` is given for a moment's first link.
  void link(Index k, Leg leg, Snapshot* record = nullptr) {
    Gaussian& estimate = filtered_.push_back();
    if (estimate.size() == 0) estimate.reset(space_.dimension(), false);
    leg.is_gated = record != nullptr;
    // A tangent at a prediction that is off its curve, or far along it, would mislead for good.
    if (record != nullptr && !leg.model.constraints.is_linear())
      linearizer_.guess(leg, filtered_[k - 1], unreported_, path_[k]);
    linearizer_.link(leg, filtered_[k - 1], estimate, record != nullptr ? *record : unreported_,
                     chain_.append());
    if (route_ == Route::kRetangent) chain_[k].follow(chain_[k - 1], filtered_[k - 1].x.data());
  }

  // Links what the chain lacks, and lets go of what leaves.
  void link_window(Snapshot& next) {
    const auto total = static_cast<Index>(lineup_.all().size());
    const bool has_earlier = std::exchange(is_linked_, false) && route_ != Route::kFiltered;
    const auto leg_at = [&](Index k) {
      const Moment& own = *lineup_.all()[k - 1];
      return leg_of(k, own, own.hints,
                    (k == total || lineup_.all()[k]->moves) && k > lineup_.leaving());
    };
    linearizer_.reached.sides = window_.reached;
    path_.reset(total + 1);
    if (!is_linear()) {
      const AnySize shape{space_.size()};
      copy(shape, window_.about.data(), path_[0]);
      for (Index k = 1; k <= total; ++k) copy(shape, lineup_.all()[k - 1]->about.data(), path_[k]);
    }
    filtered_.truncate(has_earlier ? total : 0);
    chain_.truncate(has_earlier ? total : 0);
    if (!has_earlier) copy_estimate(window_.arrival, filtered_.push_back());
    if (!has_earlier || !is_linear())
      linearizer_.start(chain_, filtered_[0], window_.root, window_.mean.data(), path_[0]);
    if (has_earlier && !lineup_.fresh().moves) chain_.remove_limits(total - 1);
    for (Index k = 1; k < total && !has_earlier; ++k) link(k, leg_at(k));
    if (route_ == Route::kRetangent) retangent_earlier(total, lineup_.leaving(), leg_at);
    link(total, leg_at(total), &next);
    if ((next.status & kGated) != 0) lineup_.fresh().measures = false;
    for (Index k = 0; k < lineup_.leaving(); ++k) {
      filtered_.pop_front();
      path_.drop_first();
      chain_.drop_origin(route_ == Route::kFiltered ? &linearizer_.root_of(filtered_[0]) : nullptr);
    }
  }

  // The links before `end`. Of filtered_, it writes the last and that of the next origin.
  template <class LegAt>
  void retangent_earlier(Index end, Index origin, LegAt&& leg_at) {
    for (Index k = 1; k < end; ++k) retangent(leg_at(k), chain_[k]);
    if (end > 1) chain_[1].follow(chain_[0], path_[0]);
    chain_.follow_evidence();
    if (origin > 0) linearizer_.read_estimate(chain_[origin], keeps_root_, filtered_[origin]);
    if (end - 1 > origin)
      linearizer_.read_estimate(chain_[end - 1], keeps_root_, filtered_[end - 1]);
  }

  // Returns the number of rounds in the chain.
  int iterate(const Model& model, int look_ahead, Snapshot& next) {
    const int asked = std::max(options_.method.iterations, options_.iterations);
    const bool is_settling_in = is_filling() && has_hard_curve(model.constraints);
    const int iterations = is_linear() ? 1 : std::max(asked, is_settling_in ? kThorough / 2 : 1);
    int rounds = 0;
    for (int iteration = 1;; relink()) {
      is_feasible_ = chain_.solve();
      if (!is_feasible_) chain_.compromise();
      rounds += chain_.sweeps();
      const bool is_last = iteration >= iterations;
      const bool has_arrived =
          (!is_last || iterations >= kThorough) && path_.is_at(chain_, first_anchor(), nullptr);
      if (is_last || has_arrived) {
        try {
          if (settle(model, look_ahead, next)) continue;
          if (!has_arrived && iterations >= kThorough) next.status |= kNotConverged;
          return rounds;
        } catch (const NumericalError&) {
          // The solution has gone too far along a tangent to find the way back to its curve.
          if (is_linear() || iteration >= iterations + kThorough) throw;
        }
      }
      move_path();
      ++iteration;
    }
  }

  // For another iteration, from the limits that the last has held.
  void relink() {
    const auto leg_at = [&](Index k) {
      chain_[k].list_hints(hints_);
      return leg_of(k, lineup_.moment(k), hints_, lineup_.ends_step(k));
    };
    const Index first = route_ == Route::kRetangent ? lineup_.count() : 1;
    filtered_.truncate(first);
    chain_.truncate(first);
    if (route_ == Route::kRetangent) retangent_earlier(first, 0, leg_at);
    for (Index k = first; k <= lineup_.count(); ++k) link(k, leg_at(k));
  }

  void move_path() {
    for (Index k = 1; k <= lineup_.count(); ++k) {
      if (!Reached::is_needed(lineup_.moment(k).model.constraints)) continue;
      try {
        settle_earlier(k);
      } catch (const NumericalError&) {
        continue;  // a later iteration will be nearer
      }
      settler_.note_limits(linearizer_.reached);
    }
    path_.move_towards(chain_, first_anchor());
    for (Index k = is_filling() ? 0 : 1; k <= lineup_.count(); ++k)
      settler_.clamp(lineup_.moment(std::max<Index>(k, 1)).model, path_[k]);
  }

  // Into settled_. Only a step's last moment has limits.
  void settle_earlier(Index k) {
    copy(AnySize{settled_.size()}, chain_[k].part(Link::kState), settled_.x.data());
    copy(filtered_[k].P, settled_.P);
    for (int j = 0; j < settled_.size() && route_ == Route::kRetangent; ++j)
      settled_.P(j, j) = chain_[k].part(Link::kVariances)[j];  // all that linear limits read of it
    unconstrained_.constraints.fit(space_.size());
    settler_.settle(lineup_.ends_step(k) ? lineup_.moment(k).model : unconstrained_, path_[k],
                    settled_);
  }

  // Writes the estimate, and unless the chain's own states will do, the others to states_. Returns
  // whether a limit has been reached that the chain did not know of.
  bool settle(const Model& model, int look_ahead, Snapshot& next) {
    const AnySize shape{space_.dimension()};
    const Index last = lineup_.count();
    bool has_reached = false;
    has_states_ = route_ == Route::kFiltered || !is_feasible_;
    if (has_states_ && states_.rows() < last)
      states_.reset(static_cast<int>(last) + 1, space_.size());
    for (Index k = 1; k < last && has_states_; ++k) {
      const bool needs_settling =
          !space_.is_flat() || !is_feasible_ || !lineup_.moment(k).model.constraints.is_linear();
      if (needs_settling) settle_earlier(k);
      has_reached |= needs_settling && settler_.note_limits(linearizer_.reached);
      copy(AnySize{space_.size()},
           needs_settling ? settled_.state().data() : chain_[k].part(Link::kState),
           states_.row(static_cast<int>(k)));
    }
    next.carried.assign(filtered_[last]);
    next.shown.assign(next.carried);
    next.shows_carried = false;
    next.has_moved = true;
    copy(shape, next.carried.x.data(), next.free.data());
    // Where nothing is held, the chain differs from the filter only by rounding.
    if (chain_.holds_any()) copy(shape, chain_[last].part(Link::kState), next.shown.x.data());
    settler_.settle_estimate(model, path_[last], next.shown, look_ahead, next.free);
    settler_.leave_chart(next.carried);
    newest_ = &next.shown.state();
    return settler_.note_limits(linearizer_.reached) || has_reached;
  }

  void report(int sweeps, Snapshot& next) {
    Solution& solution = next.solution;
    const Link& link = chain_[lineup_.count()];
    if (chain_.holds_any()) solution.active.clear();  // the equalities' multipliers knew of none
    for (const Link::Hold& held : link.holds) {
      if (link.is_pull(held.id)) continue;
      solution.active.push_back(
          {kNoRow, linearizer_.label(link, held.id, held.wanted), held.wanted, false});
    }
    solution.iterations = sweeps;
    solution.status |= settler_.status() & (kLookAheadDropped | kNotConverged);
    if (!is_feasible_) solution.status |= kOutsideRange;
    next.status |= solution.status;
  }

  // On a bound, a slope may vanish that is what tells the states apart. So while the window fills,
  // it is linearised a little inside: no farther than the free estimate is from that bound.
  void step_inside(const Link& link, Vector& state) const {
    constexpr double kInside = 0.1;  // deviations
    for (int index = 0; index < state.size(); ++index) {
      const int j = space_.coordinate(index);
      if (j < 0) continue;
      const Interval limits = link.limits_of(j);
      const double x = link.part(Link::kState)[j];
      const double deviation = std::sqrt(link.part(Link::kVariances)[j]);
      const double margin =
          std::min({kInside * deviation, std::abs(link.part(Link::kReference)[j] - x),
                    (limits.upper - limits.lower) / 4});
      if (x - limits.lower <= kPromised * deviation) state[index] += margin;
      if (limits.upper - x <= kPromised * deviation) state[index] -= margin;
    }
  }

  // No limit holds the state before the first step, but it is linearised within the bounds.
  void keep_origin(bool steps_inside) {
    Link& origin = chain_[0];
    Vector& about = window_.about;
    space_.to_state(first_anchor(), origin.part(Link::kState), about.data());
    space_.normalize(about.data());
    settler_.clamp(lineup_.moment(1).model, about.data());
    if (!steps_inside) return;
    for (const Link::Part side : {Link::kLower, Link::kUpper})
      copy(AnySize{origin.size()}, chain_[1].part(side), origin.part(side));
    for (const int index : space_.angles()) {
      origin.part(Link::kLower)[space_.coordinate(index)] = -kInfinity;
      origin.part(Link::kUpper)[space_.coordinate(index)] = kInfinity;
    }
    origin.clamp();
    step_inside(origin, about);  // start() makes it anew
  }

  // A prediction leaves a nonlinear window linearised as it was, so that its update makes a step.
  void commit(Verb verb) {
    const AnySize shape{space_.size()};
    const bool is_solved = is_linear() || verb != Verb::kPredict;
    const bool steps_inside = !is_linear() && is_filling();
    for (Index k = 1; k <= lineup_.count(); ++k) {
      Moment& own = lineup_.moment(k);
      const double* state =
          has_states_ ? states_.row(static_cast<int>(k)) : chain_[k].part(Link::kState);
      copy(shape, k == lineup_.count() ? newest_->data() : state, own.state.data());
      if (!is_solved) continue;
      copy(shape, own.state.data(), own.about.data());
      if (steps_inside) step_inside(chain_[k], own.about);
      if (!own.hints.empty() || !chain_[k].holds.empty()) chain_[k].list_hints(own.hints);
    }
    if (is_solved) window_.reached = linearizer_.reached.sides;
    if (is_solved && is_filling()) keep_origin(steps_inside);
    if (lineup_.leaving() > 0) keep_arrival();

    lineup_.adopt(window_.moments);
    is_linked_ = true;
    if (lineup_.is_full() && !has_reserved_) reserve();
  }

  void keep_arrival() {
    const AnySize shape{space_.dimension()};
    copy_estimate(filtered_[0], window_.arrival);
    copy(AnySize{shape.n * window_.root.stride()}, chain_[0].block(Link::kRoot),
         window_.root.data());
    copy(shape, chain_[0].part(Link::kMean), window_.mean.data());
    if (route_ == Route::kRetangent) fill_zero(shape, window_.mean.data());  // it is in the arrival
    copy(AnySize{space_.size()}, lineup_.all()[lineup_.leaving() - 1]->about.data(),
         window_.about.data());
    window_.has_slid = true;
  }

  // Takes the memory that the next calls need, if their models are like the last.
  void reserve() {
    Ring<Moment>& moments = window_.moments;
    const Index size = moments.size();
    has_reserved_ = true;
    Moment& spare = moments.spare();
    spare = moments.back();
    chain_.reserve_for_sliding();
    for (Index k = 0; k <= size; ++k) moments[k].hints.reserve(chain_[size].holds.capacity());
    hints_.reserve(chain_[size].holds.capacity());
    filtered_.spare().reset(space_.dimension(), options_.square_root);
    path_.reserve(size + 2);
    lineup_.reserve(size + 1);
    settler_.reserve(spare.model.constraints);
  }

  const Options& options_;
  const Space& space_;
  Window& window_;
  Linearizer linearizer_;
  Settler settler_;
  Chain chain_;
  Ring<Gaussian> filtered_;  // by link
  Path path_;
  Route route_ = Route::kFiltered;
  bool is_linked_ = false;  // whether the chain has a link for each moment of the window
  bool has_reserved_ = false;

  // Of the call in progress.
  Lineup lineup_;
  bool keeps_root_ = false, is_feasible_ = true;
  bool has_states_ = false;
  Matrix states_;  // by link
  const Vector* newest_ = nullptr;
  std::vector<Hint> hints_;
  Gaussian settled_;
  Snapshot unreported_;
  Model unconstrained_;
};

Horizon::Horizon(Options options) : options_(std::move(options)) {
  const Method& method = options_.method;
  const double n = options_.space.dimension();
  if (method.steps < 1 || method.steps > Method::kMaxSteps || method.steps * n * n > kMostEntries) {
    throw std::invalid_argument(
        "a moving horizon takes 1 to 10000 steps, and steps times n squared may be at most 20 "
        "million, got " +
        std::to_string(method.steps) + " steps");
  }
  if (method.iterations < 1 || method.iterations > kMostIterations)
    throw std::invalid_argument("a moving horizon takes 1 to 1000 iterations");
  if (options_.linearization == Options::Linearization::kUnscented) {
    throw std::invalid_argument(
        "a moving horizon needs the linear or the extended filter, and not the unscented one");
  }
  if (options_.prediction == Options::Prediction::kTransition) {
    throw std::invalid_argument(
        "a moving horizon holds its equalities at every step, and does not take "
        "prediction=\"transition\"");
  }
}

Horizon::~Horizon() = default;

Window& Horizon::edit_window() {
  if (work_) work_->forget();
  return window_;
}

void Horizon::advance(Verb verb, const Model& model, const double* z, const Snapshot& last,
                      Snapshot& next) {
  if (!work_) work_ = std::make_unique<Work>(options_, window_);
  try {
    work_->advance(verb, model, z, last, next);
  } catch (...) {
    work_.reset();  // an overflow may have left NaN in any padding
    throw;
  }
}

}  // namespace kalbound
