// A filter that is fed time-stamped samples, which may come out of order.
//
// It keeps each sample of the last `max_delay` seconds, with the state after it. A late one goes
// back to the state before its stamp, and all that follow are taken again, on a second filter. So
// it gives exactly what it would have given in order, and a failure changes nothing.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "estimators/checkpoint.hpp"
#include "linalg/ring.hpp"

namespace kalbound {

// A date counts nanoseconds, of which a double would lose hundreds. A timeline uses one of the two.
struct Stamp {
  std::int64_t nanoseconds = 0;
  double seconds = 0;

  double since(Stamp earlier) const {
    if (nanoseconds == earlier.nanoseconds) return seconds - earlier.seconds;
    const bool may_overflow = (nanoseconds < 0) != (earlier.nanoseconds < 0);
    return (may_overflow
                ? static_cast<double>(nanoseconds) - static_cast<double>(earlier.nanoseconds)
                : static_cast<double>(nanoseconds - earlier.nanoseconds)) /
           1e9;
  }
};

// `Held` is the inputs that are in force. A call takes two functions:
//   take(entry, moves, filter) advances the filter by entry.sample, with a prediction by entry.dt
//   if
//     it `moves`, and then brings entry.held up to date;
//   observe(filter) sees the filter just after the new sample.
template <class Sample, class Held>
class Timeline {
 public:
  struct Entry {
    Stamp time;
    double dt = 0;  // of the last prediction
    Sample sample;
    Held held;
    Checkpoint state;
    bool has_state = false;  // the first entry always has, if a sample can come before the last
  };
  enum class Arrival { kInOrder, kLate, kSkipped };

  Timeline(const Filter& start, double max_delay, Held held)
      : filter_(start), second_(start), max_delay_(max_delay) {
    Entry& first = spare();
    first.held = std::move(held);
    first.state.save(filter_);
    first.has_state = true;
    entries_.push_back();
  }

  const Filter& filter() const { return filter_; }
  Index size() const { return entries_.size(); }
  // The first one's sample is of no further use.
  const Entry& operator[](Index k) const { return *entries_[k]; }
  const Entry& newest() const { return *entries_.back(); }
  // While no time has passed.
  void start_at(Stamp time) {
    for (Index k = 0; k < size(); ++k) entries_[k]->time = time;
  }

  // Write the sample here, and then call add().
  Sample& next_sample() { return spare().sample; }
  template <class Take, class Observe>
  EIGEN_ALWAYS_INLINE Arrival add(Stamp time, Take&& take, Observe&& observe) {
    Entry& fresh = spare();
    fresh.time = time;
    const double elapsed = time.since(newest().time);
    if (elapsed < 0) return add_late(-elapsed, take, observe);
    follow(newest(), elapsed, fresh, filter_, take);
    entries_.push_back();
    forget_old();
    observe(filter_);
    return Arrival::kInOrder;
  }

  // The filter as next_sample() would leave it, at a later time.
  template <class Take>
  const Filter& foresee(Stamp time, Take&& take) {
    Entry& fresh = spare();
    fresh.time = time;
    second_.continue_from(filter_);
    follow(newest(), time.since(newest().time), fresh, second_, take);
    return second_;
  }

  // For a stored timeline, which has only the first state and the last: start from the first, and
  // fill in each entry. Then give the last.
  Entry& restore_entry(bool is_first) {
    if (is_first) return *entries_[0];
    spare().has_state = false;
    return *entries_.push_back();
  }
  void restore_newest(const Filter& filter) { filter_.continue_from(filter); }

  // Calls body(entry) for spare ones too.
  template <class Body>
  void for_all(Body&& body) const {
    for (const auto* owners : {&entries_.all(), &replayed_}) {
      for (const std::unique_ptr<Entry>& entry : *owners) {
        if (entry) body(*entry);
      }
    }
  }
  const Filter& second_filter() const { return second_; }

 private:
  Entry& spare() {
    if (size() == static_cast<Index>(entries_.all().size()))
      entries_.reserve(size() + size() / 4 + 2);
    std::unique_ptr<Entry>& entry = entries_.spare();
    if (!entry) entry = std::make_unique<Entry>();
    return *entry;
  }

  template <class Take>
  EIGEN_ALWAYS_INLINE void follow(const Entry& before, double elapsed, Entry& entry, Filter& filter,
                                  Take& take) {
    entry.dt = elapsed > 0 ? elapsed : before.dt;
    entry.held = before.held;
    take(entry, elapsed > 0, filter);
    entry.has_state = max_delay_ > 0;
    if (entry.has_state) entry.state.save(filter);
  }

  // To the rounding of the stamps: 1.0 - 0.7 exceeds 0.3.
  double longest_delay() const {
    return max_delay_ > 0
               ? max_delay_ + 2 * kEpsilon * (std::abs(newest().time.seconds) + max_delay_)
               : 0;
  }

  // An entry is needed until a later one would do for any sample that may still come.
  void forget_old() {
    const double longest = longest_delay();
    for (Index k = 1; k < size(); ++k) {
      const Entry& later = *entries_[k];
      if (newest().time.since(later.time) < longest && later.time.since(entries_[0]->time) > 0)
        return;
      if (!later.has_state && max_delay_ > 0) continue;
      for (; k > 0; --k) entries_.pop_front();
    }
  }

  template <class Take, class Observe>
  EIGEN_DONT_INLINE Arrival add_late(double delay, Take& take, Observe& observe) {
    const Entry& fresh = spare();
    if (delay > longest_delay() || fresh.time.since(entries_[0]->time) < 0)
      return Arrival::kSkipped;
    Index place = size() - 1;
    while (fresh.time.since(entries_[place - 1]->time) < 0) --place;
    Index first = place - 1;
    while (!entries_[first]->has_state) --first;

    entries_[first]->state.restore(second_);
    const Index count = size() - first;
    while (static_cast<Index>(replayed_.size()) < count)
      replayed_.push_back(std::make_unique<Entry>());
    for (Index i = 0, k = first + 1; i < count; ++i, ++k) {
      const Entry& source = k == place ? fresh : *entries_[k < place ? k : k - 1];
      const Entry& before = i == 0 ? *entries_[first] : *replayed_[i - 1];
      Entry& entry = *replayed_[i];
      entry.time = source.time;
      entry.sample = source.sample;
      follow(before, entry.time.since(before.time), entry, second_, take);
      if (k == place) observe(second_);
    }
    entries_.push_back();
    for (Index i = 0; i < count; ++i) std::swap(entries_[first + 1 + i], replayed_[i]);
    std::swap(filter_, second_);
    forget_old();
    return Arrival::kLate;
  }

  Filter filter_, second_;
  double max_delay_;
  Ring<std::unique_ptr<Entry>> entries_;  // in the order of time, and then of arrival
  std::vector<std::unique_ptr<Entry>> replayed_;
};

}  // namespace kalbound
