// Which limits to hold.
#include "solvers/chain/chain.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>
#include <utility>

#include "solvers/tolerances.hpp"

namespace kalbound {

// How boldly the held limits change. Changing many at once takes few sweeps however long the chain
// is, but may go in circles. So whenever the violations stop shrinking it grows more careful, down
// to the textbook's method, which must end.
struct Chain::Search {
  static constexpr int kHaste = 4;  // rounds without progress

  // At first, limits are taken up in the same round in which others are released.
  bool is_hasty(double severity) {
    if (haste > 0) haste = severity < 0.9 * least_in_haste ? kHaste : haste - 1;
    least_in_haste = std::min(least_in_haste, severity);
    return haste > 0;
  }
  bool is_textbook() const { return span > 8 * links; }
  // Returns false if what is left is rounding, which no further round will remove.
  bool should_go_on(double severity, double excess, Index held) {
    stalls = severity < 0.9 * least ? 0 : stalls + 1;
    least = std::min(least, severity);
    if (stalls > 1 && excess < forgiven) return false;
    if (stalls < (is_textbook() ? 100 + 20 * held : patience)) return true;
    if (is_textbook()) forgiven *= 10;
    if (forgiven > 1e8)
      throw NumericalError("the trajectory does not converge: its limits are nearly dependent");
    span = is_textbook() ? span : std::max<Index>(64, 8 * span);
    patience = std::min<Index>(4 * patience, 100);  // each level of care costs far more rounds
    stalls = 0;
    least = severity;
    return true;
  }

  Index links;
  int haste = kHaste;
  double least_in_haste = kInfinity;
  Index span = 0;  // see release()
  double least = kInfinity;
  Index stalls = 0, patience = 3;
  double forgiven = 1e3;  // in tolerances
};

void Chain::start(const Vector& reference, const Matrix& P, const Matrix& root,
                  const double* mean) {
  const AnySize shape{reference.size()};
  if (steps_.cols() != shape.n) {
    steps_.reset(shape.n, shape.n);
    steps_.view().triangularView<Eigen::Upper>().setOnes();
    scratch_.assign((3 * shape.n + 4) * shape.stride(), 0.0);
  }
  if (size() == 0) links_.push_back();
  bounds_origin_ = false;
  Link& origin = links_[0];
  origin.reset(shape.n, 0);
  copy(shape, reference.data(), origin.part(Link::kReference));
  for (int j = 0; j < shape.n; ++j) origin.part(Link::kVariances)[j] = P(j, j);
  restart(root);
  if (mean != nullptr) copy(shape, mean, origin.part(Link::kMean));
}

// The origin's unused parts keep what its holds overwrite.
void Chain::bound_origin(const Polyhedron& set) {
  Link& origin = links_[0];
  origin.set_bounds(set);
  const AnySize shape{origin.size()};
  copy(AnySize{small_size(shape.n) * padded(shape.n)}, origin.block(Link::kRoot),
       origin.block(Link::kNoise));
  copy(shape, origin.part(Link::kMean), origin.part(Link::kOffset));
  bounds_origin_ = true;
}

void Chain::restart(const Matrix& root) {
  Link& origin = links_[0];
  copy(AnySize{small_size(root.rows()) * root.stride()}, root.data(), origin.block(Link::kRoot));
  fill_zero(AnySize{root.rows()}, origin.part(Link::kMean));
  stale_ = 1;
}

Link& Chain::append() {
  touch(size());
  return links_.push_back();
}

void Chain::remove_limits(Index link) {
  if (!links_[link].holds.empty()) touch_holds(link);
  links_[link].remove_limits();
}

void Chain::drop_origin(const Matrix* root) {
  remove_limits(1);
  if (root == nullptr) sweep(2, nullptr);
  links_.pop_front();
  stale_ = std::max<Index>(stale_ - 1, 1);
  if (root != nullptr) restart(*root);
}

void Chain::reserve_for_sliding() {
  links_.reserve(size() + 1);
  for (Index k = 0; k <= size(); ++k) links_[k].reserve_like(links_.back());
  const Link& last = links_.back();
  if (is_short_) responses_.reserve(last.size(), size() + 1);
  holding_.reserve(size());
  outside_.reserve(size());
  violations_.reserve(size() * last.holds.capacity());
  if (static_cast<int>(latest_.size()) < last.ids()) latest_.resize(last.ids());
}

bool Chain::solve() {
  set_sweeps_holds(!is_short_ || size() > 2 * kShort || hardness_ != kHard);
  is_lenient_ = false;
  const bool is_feasible = search() || search_leniently();
  set_hardness(kHard);
  return is_feasible;
}

// A state that is known exactly has the rounding of the larger numbers that it came from, which its
// own link does not show.
bool Chain::search_leniently() {
  const int n = links_[0].size();
  largest_.reset(n);
  for (Index k = 0; k < size(); ++k) {
    Link& link = links_[k];
    link.holds.clear();
    for (int j = 0; j < n; ++j) {
      const auto squared = [&](Link::Part which) { return std::pow(link.part(which)[j], 2); };
      largest_[j] = std::max({largest_[j], link.part(Link::kVariances)[j],
                              squared(Link::kReference), k > 0 ? squared(Link::kOffset) : 0});
    }
  }
  is_lenient_ = true;
  set_hardness(kHard);
  stale_ = 1;
  return search();
}

void Chain::compromise() {
  set_hardness(kYielding);
  solve();
}

void Chain::set_hardness(double hardness) {
  if (hardness != hardness_) stale_ = 1;
  hardness_ = hardness;
}

void Chain::set_sweeps_holds(bool sweeps) {
  if (sweeps == sweeps_holds_) return;
  sweeps_holds_ = sweeps;
  Index first = 0;
  while (first < stale_ && links_[first].holds.empty()) ++first;
  touch(first);
}

void Chain::solve_for_holds() {
  holding_.clear();
  violations_.clear();
  outside_.clear();
  total_severity_ = worst_excess_ = 0;
  has_wrong_sign_ = false;
  if (!sweeps_holds_) {
    if (sweeps_ == 1) {
      Index first = 0;
      while (first < size() && links_[first].holds.empty()) ++first;
      sweep(size(), nullptr);
      substitute(first == size());
      has_responses_ = false;
      if (first == size()) return;
    }
    if (respond()) return;
    set_sweeps_holds(true);
  }
  sweep(size(), nullptr);
  substitute(true);
}

bool Chain::search() {
  Search search{size()};
  for (sweeps_ = 1;; ++sweeps_) {
    solve_for_holds();
    const bool is_contradictory = sweeps_holds_ && any_gives_way();
    release(search.span);
    if (has_wrong_sign_) {
      if (search.is_hasty(total_severity_) && !is_contradictory) hold_violated(false);
      continue;
    }
    if (is_contradictory && find_conflict()) return false;
    if (is_contradictory && hardness_ == kHard) {
      set_hardness(kHardest);
      continue;
    }
    const auto held = static_cast<Index>(holding_.size());
    if (violations_.empty() || !search.should_go_on(total_severity_, worst_excess_, held)) break;
    hold_violated(search.is_textbook());
  }
  for (const Index k : holding_) {
    for (const Link::Hold& held : links_[k].holds) {
      if (held.id < links_[k].size()) links_[k].part(Link::kState)[held.id] = held.limit;
    }
  }
  for (const Index k : outside_) links_[k].clamp();
  return true;
}

// No limit is sharper than its own last digits, unless that is what keeps it from holding.
double Chain::noise_of(const Link& link, const Link::Hold& held) const {
  const double spread = link.spread(held.id, link.part(Link::kVariances));
  const double softness = link.softness(held.id);
  if (softness > 0) return std::max(softness, kHard * spread);
  const double rounding = kRounding * link.terms(held.id, held.limit);
  const double least = hardness_ < kHard && spread > 0 ? 0 : rounding * rounding / kHard;
  return hardness_ * (spread + least + 1e-250);
}

// Of a link whose state is beyond a bound, or that has rows.
void Chain::check_limits(Index index, Link& link) {
  const double* x = link.part(Link::kState);
  auto held = link.holds.begin();
  const auto check = [&](int id, double excess) {
    if (excess == 0) return;
    while (held != link.holds.end() && held->id < id) ++held;
    if (held == link.holds.end() || held->id != id) note(index, link, id, excess);
  };
  const double* lower = link.part(Link::kLower);
  const double* upper = link.part(Link::kUpper);
  int id = 0;
  for (; id < link.size(); ++id) check(id, Interval{lower[id], upper[id]}.excess(x[id]));
  for (const Link::Limit& row : link.limits)
    check(id++, row.limits.excess(dot(AnySize{link.size()}, link.at(row.row), x)));
}

void Chain::note(Index index, const Link& link, int id, double excess) {
  const Interval limits = link.limits_of(id);
  const double deviation = std::sqrt(link.spread(id, link.part(Link::kVariances)));
  double tolerance =
      kRounding * link.terms(id, excess > 0 ? limits.upper : limits.lower) + 1e-13 * deviation;
  if (is_lenient_) tolerance += 1e-13 * std::sqrt(link.spread(id, largest_.data()));
  if (id < link.size() && (outside_.empty() || outside_.back() != index)) outside_.push_back(index);
  if (std::abs(excess) <= tolerance) return;
  const double side = std::copysign(1.0, excess);
  const double severity = std::abs(excess) / (deviation + tolerance + 1e-150);
  total_severity_ += severity;
  worst_excess_ = std::max(worst_excess_, std::abs(excess) / tolerance);
  if (static_cast<int>(latest_.size()) <= id) latest_.resize(link.ids());
  // Neighbours are nearly one limit, and holding the worst may do for all. Soft ones each pull.
  if (latest_[id] < violations_.size() && link.softness(id) == 0) {
    Violation& run = violations_[latest_[id]];
    if (run.place.id == id && run.place.side == side && run.reach == index + 1) {
      run.reach = index;
      if (severity > run.severity) run = {{index, id, side}, index, severity};
      return;
    }
  }
  latest_[id] = violations_.size();
  violations_.push_back({{index, id, side}, index, severity});
}

// Hard rows may be many more than the states, so each link takes up only its worst.
void Chain::hold_violated(bool only_worst) {
  const int n = links_[0].size();
  const auto is_milder = [](const Violation& a, const Violation& b) {
    return a.severity < b.severity;
  };
  if (only_worst)
    violations_ = {*std::max_element(violations_.begin(), violations_.end(), is_milder)};
  const auto is_hard_row = [&](const Violation& violation) {
    return violation.place.id >= n &&
           links_[violation.place.link].softness(violation.place.id) == 0;
  };
  const auto rows =
      std::partition(violations_.begin(), violations_.end(), std::not_fn(is_hard_row));
  std::sort(rows, violations_.end(), [](const Violation& a, const Violation& b) {
    return std::tie(a.place.link, b.severity) < std::tie(b.place.link, a.severity);
  });
  for (auto violation = violations_.begin(); violation != violations_.end(); ++violation) {
    const Place& place = violation->place;
    if (violation > rows && violation[-1].place.link == place.link) continue;
    links_[place.link].hold(place.id, place.side);
    touch_holds(place.link);
  }
}

// Releases limits that would have to pull outwards. With a span of zero, all of them. Otherwise the
// multipliers of so many links move together towards those that are wanted, until the first has
// fallen to zero.
void Chain::release(Index span) {
  if (!has_wrong_sign_ || span == 0) {
    for (const Index k : holding_) {
      std::vector<Link::Hold>& holds = links_[k].holds;
      for (auto held = holds.begin(); held != holds.end();) {
        held->multiplier = held->wanted;
        const bool is_wrong = held->side * held->wanted < 0;
        if (is_wrong) touch_holds(k);
        held = is_wrong ? holds.erase(held) : held + 1;
      }
    }
    return;
  }
  const auto fraction_of = [](const Link::Hold& held) {
    const bool is_wrong = held.side * held.wanted < 0;
    return is_wrong ? held.multiplier / (held.multiplier - held.wanted) : kInfinity;
  };
  for (auto first = holding_.begin(); first != holding_.end();) {
    auto end = first;
    double fraction = 1;
    for (; end != holding_.end() && *end / span == *first / span; ++end) {
      for (const Link::Hold& held : links_[*end].holds)
        fraction = std::min(fraction, fraction_of(held));
    }
    for (; first != end; ++first) {
      std::vector<Link::Hold>& holds = links_[*first].holds;
      const auto kept = std::remove_if(holds.begin(), holds.end(), [&](const Link::Hold& held) {
        return fraction_of(held) <= fraction;
      });
      if (kept != holds.end()) {
        touch_holds(*first);
        holds.erase(kept, holds.end());
      }
      for (Link::Hold& held : holds) {
        held.multiplier = (1 - fraction) * held.multiplier + fraction * held.wanted;
        if (held.side * held.multiplier < 0) held.multiplier = 0;
      }
    }
  }
}

// Whether a hard limit's noise explains more of it than rounding would.
bool Chain::gives_way(const Link& link, const Link::Hold& held) const {
  const double gap = std::abs(held.noise * held.wanted);
  return gap * std::abs(held.wanted) > 1e-7 &&  // a quick test, which follows from the others
         gap > kConsistent * link.terms(held.id, held.limit) &&
         gap * gap > 1e-26 * link.spread(held.id, link.part(Link::kVariances)) &&
         link.softness(held.id) == 0;
}

bool Chain::any_gives_way() const {
  return hardness_ != kYielding && std::any_of(holding_.begin(), holding_.end(), [this](Index k) {
           const Link& link = links_[k];
           return std::any_of(link.holds.begin(), link.holds.end(),
                              [&](const Link::Hold& held) { return gives_way(link, held); });
         });
}

// A limit that gives way only for its noise does so in proportion to it. One that cannot hold gives
// way by as much whatever its noise, and the multipliers, which all push inwards, are the proof.
// Only a wide gap is judged before the noise is at its least: after a diffuse start, kHard is soft.
bool Chain::find_conflict() {
  constexpr double kSofter = 100;
  const double hardness = hardness_;
  std::vector<std::pair<Place, double>> suspects;
  for (const Index k : holding_) {
    const Link& link = links_[k];
    for (const Link::Hold& held : link.holds) {
      const double spread = link.spread(held.id, link.part(Link::kVariances));
      const bool is_wide =
          std::pow(held.noise * held.wanted, 2) > 1e-8 * spread && held.noise < 2 * kHard * spread;
      if (gives_way(link, held) && (hardness == kHardest || is_wide))
        suspects.push_back({{k, held.id, held.wanted}, held.wanted});
    }
  }
  if (suspects.empty()) return false;
  const auto solve_with = [this](double own) {
    set_hardness(own);
    solve_for_holds();
  };
  solve_with(kSofter * hardness);
  conflict_.clear();
  for (const auto& [place, before] : suspects) {
    for (const Link::Hold& held : links_[place.link].holds) {
      if (held.id == place.id && std::abs(held.wanted) * kSofter < 2 * std::abs(before))
        conflict_.push_back(place);
    }
  }
  if (conflict_.empty()) solve_with(hardness);
  return !conflict_.empty();
}

}  // namespace kalbound
