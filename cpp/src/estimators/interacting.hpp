// Interacting multiple models (Blom and Bar-Shalom, 1988), over filters that the caller keeps.
//
// Before a prediction each filter starts from a mixture of all. An update weighs the models by
// their likelihoods. The estimate is the mixture of those that the filters show.
#pragma once

#include <array>
#include <vector>

#include "kalbound/filter.hpp"

namespace kalbound {

class InteractingModels {
 public:
  // What a call leaves, beside the filters.
  struct Outcome {
    Gaussian estimate;
    std::vector<double> probabilities;
    int leader = 0;  // the most probable model
    double nis = kMissing;
    double log_likelihood = 0;
    Status status = kOk;
  };
  using Models = std::vector<const Model*>;

  // The filters must have the same space. Call set_transition() and start() next.
  explicit InteractingModels(std::vector<Filter*> filters);

  // M(i, j) is the probability that model j follows model i.
  void set_transition(const Matrix& M) { transition_ = M; }
  // Combines the filters as they are. Here and below, a call that throws changes nothing.
  void start(const Models& models, const double* probabilities);
  // The same after a filter has been changed, with the last call's probabilities and record.
  void recombine(const Models& models);
  void advance(Verb verb, const Models& models, const double* z);

  const Outcome& outcome() const { return outcomes_[current_]; }
  Outcome& edit_outcome() { return outcomes_[current_]; }
  const Filter& leader() const { return *filters_[outcome().leader]; }
  void record(Index index, const Outputs& outputs) const;

 private:
  int count() const { return static_cast<int>(filters_.size()); }
  void adopt_filters(const Models& models, Outcome& next);
  double mix_for(int j, const Model& model);
  void bring_back(int j, const Model& model);
  bool is_plainly_feasible(const Constraints& constraints, const Gaussian& estimate) const;
  void mix(const double* weights, bool is_carried, Gaussian& mixture);
  void weigh(Outcome& next);
  int widest_of(const std::vector<double>& probabilities) const;
  void combine(const Models& models, Outcome& next);
  void make_feasible(const Models& models, Outcome& next);
  const Gaussian& project_for(int j, const Model& model, bool with_P);

  std::vector<Filter*> filters_;
  Space space_;
  Matrix transition_;
  std::array<Outcome, 2> outcomes_;
  int current_ = 0;

  std::vector<const Snapshot*> snapshots_;  // of the filters, at the point that a call has reached
  std::vector<const Snapshot*> proposals_;
  Snapshot mixed_, projected_;
  std::vector<double> weights_;
  std::vector<int> order_;
  std::vector<Share> shares_;
  std::vector<Gaussian> charted_;
  Gaussian mixture_;
  Vector moved_;
};

}  // namespace kalbound
