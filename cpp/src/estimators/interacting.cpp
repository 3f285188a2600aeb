#include "estimators/interacting.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "filter/reset.hpp"
#include "solvers/tolerances.hpp"

namespace kalbound {
namespace {

// A model that is possible stays so, and can come back whatever the transitions.
constexpr double kLeastProbability = 1e-300;
// A lighter part is left out of a mixture: after a wild measurement its offset would overflow.
constexpr double kLightestPart = 1e-200;

int position_of_largest(const double* values, int count) {
  return static_cast<int>(std::max_element(values, values + count) - values);
}

bool has_curve(const Model& model) {
  const std::vector<NonlinearConstraint>& rows = model.constraints.nonlinear;
  return std::any_of(rows.begin(), rows.end(),
                     std::mem_fn(&NonlinearConstraint::has_hard_equality));
}

}  // namespace

InteractingModels::InteractingModels(std::vector<Filter*> filters)
    : filters_(std::move(filters)),
      space_(filters_[0]->options().space),
      transition_(count(), count()),
      snapshots_(count()),
      proposals_(count()),
      weights_(count()),
      order_(count()),
      charted_(count()),
      moved_(space_.dimension()) {
  Options options;
  options.space = space_;
  mixed_.reset(options);
  projected_.reset(options);
  for (Outcome& own : outcomes_) {
    own.estimate = mixed_.carried;
    own.probabilities.resize(count());
  }
}

void InteractingModels::start(const Models& models, const double* probabilities) {
  Outcome& next = outcomes_[1 - current_];
  std::copy_n(probabilities, count(), next.probabilities.begin());
  next.nis = kMissing;
  next.log_likelihood = 0;
  next.status = kOk;
  adopt_filters(models, next);
}

void InteractingModels::recombine(const Models& models) {
  adopt_filters(models, outcomes_[1 - current_] = outcome());
}

void InteractingModels::adopt_filters(const Models& models, Outcome& next) {
  for (int j = 0; j < count(); ++j) snapshots_[j] = &filters_[j]->snapshot();
  combine(models, next);
  current_ = 1 - current_;
}

void InteractingModels::advance(Verb verb, const Models& models, const double* z) {
  Outcome& next = outcomes_[1 - current_];
  for (int j = 0; j < count(); ++j) {
    if (filters_[j]->horizon() != nullptr)
      throw std::invalid_argument("windows cannot be mixed, so no model may be a moving horizon");
    snapshots_[j] = &filters_[j]->snapshot();
  }
  const bool moves = verb != Verb::kUpdate;
  for (int j = 0; j < count(); ++j) {
    next.probabilities[j] = moves ? mix_for(j, *models[j]) : outcome().probabilities[j];
    proposals_[j] = &filters_[j]->propose(verb, *models[j], z, moves ? mixed_ : *snapshots_[j]);
  }
  snapshots_.swap(proposals_);
  weigh(next);
  combine(models, next);
  for (Filter* filter : filters_) filter->adopt();
  current_ = 1 - current_;
}

// Leaves in mixed_ where model j starts from, and returns its predicted probability. One that
// nothing leads to follows the others, so that it cannot run away.
double InteractingModels::mix_for(int j, const Model& model) {
  const std::vector<double>& probabilities = outcome().probabilities;
  double total = 0;
  for (int i = 0; i < count(); ++i) total += weights_[i] = probabilities[i] * transition_(i, j);
  for (int i = 0; i < count(); ++i)
    weights_[i] = total > 0 ? weights_[i] / total : probabilities[i];
  mix(weights_.data(), true, mixed_.carried);
  if (!model.constraints.is_empty()) bring_back(j, model);
  if (filters_[j]->options().square_root && !mixed_.carried.is_square_root())
    mixed_.carried.take_root();
  // A search starts from the model's own feasible state, and from its own active rows.
  mixed_.shows_carried = model.constraints.is_empty();
  if (!mixed_.shows_carried) copy_estimate(snapshots_[j]->estimate(), mixed_.shown);
  mixed_.solution.active = snapshots_[j]->solution.active;
  return total;
}

// Mixing must not take a model off its constraints, or one road would predict as well as another.
void InteractingModels::bring_back(int j, const Model& model) {
  const Snapshot& own = *snapshots_[j];
  model.constraints.fit(space_.size());
  if (!own.shows_carried || !filters_[j]->options().method.feedback ||
      is_plainly_feasible(model.constraints, mixed_.carried) ||
      mixed_.carried.state().view() == own.carried.state().view())
    return;
  copy_estimate(mixed_.carried, mixture_);
  const bool with_P = model.constraints.hard.equalities() > 0 && !has_curve(model);
  const Gaussian& found = project_for(j, model, with_P);
  copy_estimate(with_P ? found : mixture_, mixed_.carried);
  place(space_, found.state().data(), mixed_.carried);
}

bool InteractingModels::is_plainly_feasible(const Constraints& constraints,
                                            const Gaussian& estimate) const {
  return constraints.is_empty() || (space_.is_flat() && constraints.is_polyhedron() &&
                                    constraints.hard.contains(estimate.x.data()));
}

void InteractingModels::mix(const double* weights, bool is_carried, Gaussian& mixture) {
  const auto part = [&](int i) {
    return is_carried ? &snapshots_[i]->carried : &snapshots_[i]->estimate();
  };
  const int heaviest = position_of_largest(weights, count());
  shares_.clear();
  shares_.push_back({part(heaviest), weights[heaviest]});
  for (int i = 0; i < count(); ++i) {
    if (i != heaviest && weights[i] > kLightestPart) shares_.push_back({part(i), weights[i]});
  }
  if (space_.is_flat()) return mixture.mix(shares_, is_carried);
  for (std::size_t i = 1; i < shares_.size(); ++i) {
    copy_estimate(*shares_[i].part, charted_[i]);
    express_about(space_, *part(heaviest), charted_[i]);
    shares_[i].part = &charted_[i];
  }
  mixture.mix(shares_, is_carried);
  reset_from(space_, *part(heaviest), mixture);
}

// Bayes's rule on next.probabilities. A measurement is an outlier only if every gate says so.
void InteractingModels::weigh(Outcome& next) {
  std::vector<double>& probabilities = next.probabilities;
  Status any = kOk;
  Status all = kGated;
  double best = -kInfinity;
  const bool is_measured = snapshots_[0]->observation.has_happened;
  for (int j = 0; j < count(); ++j) {
    weights_[j] = -kInfinity;
    if (probabilities[j] == 0) continue;
    any |= snapshots_[j]->status;
    all &= snapshots_[j]->status;
    if (is_measured) weights_[j] = snapshots_[j]->observation.fit.log_likelihood();
    best = std::max(best, weights_[j]);
  }
  next.status = (any & ~kGated) | all;
  next.log_likelihood = 0;
  if (is_measured && all != kGated) {
    double total = 0;
    const int widest = best == -kInfinity ? widest_of(probabilities) : -1;
    for (int j = 0; j < count(); ++j) {
      const double likelihood = widest < 0 ? std::exp(weights_[j] - best) : (j == widest ? 1 : 0);
      total += weights_[j] = probabilities[j] * likelihood;
    }
    for (int j = 0; j < count(); ++j) {
      if (probabilities[j] > 0) probabilities[j] = std::max(weights_[j] / total, kLeastProbability);
    }
    next.log_likelihood = best + std::log(total);
  }
  next.nis = is_measured ? 0 : kMissing;
  for (int j = 0; j < count() && is_measured; ++j) {
    if (probabilities[j] > kLightestPart) next.nis += probabilities[j] * snapshots_[j]->nis();
  }
}

// Where every NIS has overflowed, the model that expected the widest spread has the smallest.
int InteractingModels::widest_of(const std::vector<double>& probabilities) const {
  int widest = 0;
  double most = -kInfinity;
  for (int j = 0; j < count(); ++j) {
    const Fit& fit = snapshots_[j]->observation.fit;
    const double width = fit.log_rest + std::log(fit.determinant);
    if (probabilities[j] == 0 || width <= most) continue;
    widest = j;
    most = width;
  }
  return widest;
}

void InteractingModels::combine(const Models& models, Outcome& next) {
  const std::vector<double>& probabilities = next.probabilities;
  next.leader = position_of_largest(probabilities.data(), count());
  mix(probabilities.data(), false, next.estimate);
  for (int j = 0; j < count(); ++j) {
    Constraints& constraints = models[j]->constraints;
    constraints.fit(space_.size());
    if (probabilities[j] > 0 && is_plainly_feasible(constraints, next.estimate)) return;
  }
  make_feasible(models, next);
}

// The mixture stays if it meets the constraints of a model, but for rounding. Otherwise it is
// projected on those of the most probable one.
void InteractingModels::make_feasible(const Models& models, Outcome& next) {
  const std::vector<double>& probabilities = next.probabilities;
  std::iota(order_.begin(), order_.end(), 0);
  std::sort(order_.begin(), order_.end(), [&](int a, int b) {
    return std::pair(-probabilities[a], a) < std::pair(-probabilities[b], b);
  });
  const Gaussian& mixture = mixture_;
  copy_estimate(next.estimate, mixture_);
  for (const int j : order_) {
    if (probabilities[j] == 0) break;
    const Gaussian& found = project_for(j, *models[j], false);
    space_.to_coordinates(mixture.state().data(), found.state().data(), mixture.x.data(),
                          moved_.data());
    bool stays = true;
    for (int i = 0; i < mixture.size(); ++i) {
      const double allowed =
          kPromised * std::sqrt(mixture.P(i, i)) + 8 * kResolved * std::abs(mixture.x[i]);
      stays &= std::abs(moved_[i] - mixture.x[i]) <= allowed;
    }
    if (!stays && j != next.leader) continue;
    place(space_, found.state().data(), next.estimate);
    if (stays) return;
  }
}

// Of mixture_. Where that fails, the model's own estimate is feasible all the same.
const Gaussian& InteractingModels::project_for(int j, const Model& model, bool with_P) {
  const Gaussian& own = snapshots_[j]->estimate();
  copy_estimate(mixture_, mixed_.carried);
  copy_estimate(own, mixed_.shown);
  mixed_.shows_carried = false;
  mixed_.solution.clear();
  // The mixture lies on a chord, and in its own P the way back to a curve is along that chord. The
  // model's P is flat across the curve, and so the way is straight across.
  if (has_curve(model)) mixed_.carried.P = own.P;
  try {
    filters_[j]->make_feasible(model, mixed_, projected_, with_P);
  } catch (const NumericalError&) {
    return own;
  } catch (const InfeasibleError&) {
    return own;
  } catch (const DomainError&) {
    return own;
  }
  return projected_.estimate();
}

void InteractingModels::record(Index index, const Outputs& outputs) const {
  const Outcome& own = outcome();
  outputs.record_estimate(index, own.estimate);
  if (outputs.nis != nullptr) outputs.nis[index] = own.nis;
  if (outputs.log_likelihood != nullptr) outputs.log_likelihood[index] = own.log_likelihood;
  if (outputs.status != nullptr) outputs.status[index] = own.status;
  if (outputs.active != nullptr)
    outputs.active[index] = leader().snapshot().solution.inequalities();
}

}  // namespace kalbound
