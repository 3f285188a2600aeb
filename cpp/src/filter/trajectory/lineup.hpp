// The moments of a window as one call sees them, before that call has changed it.
#pragma once

#include <utility>
#include <vector>

#include "filter/trajectory/window.hpp"
#include "kalbound/filter.hpp"

namespace kalbound {

class Lineup {
 public:
  // Adds the ring's spare as the fresh moment, in place of a prediction that it completes.
  void arrange(Ring<Moment>& moments, Verb verb, Index most_steps) {
    Moment& spare = moments.spare();
    completes_ = verb == Verb::kUpdate && moments.size() > 0 && moments.back().awaits_update;
    spare.moves = verb != Verb::kUpdate || completes_;
    all_.resize(moments.size() + (completes_ ? 0 : 1));
    const auto total = static_cast<Index>(all_.size());
    Index steps = 1;
    for (Index k = 0; k < total; ++k) {
      all_[k] = k + 1 < total ? &moments[k] : &spare;
      steps += static_cast<int>(k > 0 && all_[k]->moves);
    }
    for (leaving_ = 0; steps > most_steps || count() > kMomentsPerStep * most_steps;)
      steps -= static_cast<int>(all_[++leaving_]->moves);
    is_full_ = steps == most_steps;
  }
  // Makes the ring hold those that stay.
  void adopt(Ring<Moment>& moments) const {
    if (completes_) std::swap(moments.back(), fresh());
    if (!completes_) moments.push_back();
    for (Index k = 0; k < leaving_; ++k) moments.pop_front();
  }
  void reserve(Index size) { all_.reserve(size); }

  // Oldest first, from those that leave.
  const std::vector<Moment*>& all() const { return all_; }
  Index leaving() const { return leaving_; }
  Moment& fresh() const { return *all_.back(); }
  bool completes() const { return completes_; }
  bool is_full() const { return is_full_; }

  // Those that stay, which are the chain's links from 1 on.
  Index count() const { return static_cast<Index>(all_.size()) - leaving_; }
  Moment& moment(Index link) const { return *all_[leaving_ + link - 1]; }
  bool ends_step(Index link) const { return link == count() || moment(link + 1).moves; }

 private:
  // Updates without predictions must not make the window grow for ever.
  static constexpr Index kMomentsPerStep = 16;

  std::vector<Moment*> all_;
  Index leaving_ = 0;
  bool completes_ = false, is_full_ = false;
};

}  // namespace kalbound
