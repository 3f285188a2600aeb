// The storage of a bank: its tracks' estimates, interleaved for the vector lanes, and their ids.
#pragma once

#include <cstddef>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "kalbound/filter.hpp"

namespace kalbound {

using TrackId = std::int64_t;

// Blocks of one track per lane. A track is x and the lower triangle of P. A block has room for
// roots only while one of its tracks is in square-root form. Threads may share out the blocks.
class EstimateStore {
 public:
  explicit EstimateStore(int n);

  void resize(std::ptrdiff_t tracks);
  void load(std::ptrdiff_t slot, Gaussian& estimate) const;
  void store(std::ptrdiff_t slot, const Gaussian& estimate);
  void move(std::ptrdiff_t from, std::ptrdiff_t to);
  double* block(std::ptrdiff_t index);
  // The bits of the block's lanes that are in square-root form.
  unsigned rooted(std::ptrdiff_t index) const { return rooted_[index]; }
  bool has_roots() const;
  void drop_root(std::ptrdiff_t slot) { set_root(slot, false); }

 private:
  std::ptrdiff_t offset(std::ptrdiff_t slot) const;
  const double* root(std::ptrdiff_t slot) const;  // null if it has none
  double* set_root(std::ptrdiff_t slot, bool has_root);

  int n_;
  int fields_;
  Buffer values_;
  std::vector<std::uint8_t> rooted_;
  std::vector<std::vector<double>> roots_;
};

// Tracks fill the slots 0 to size() - 1. The last one moves into the slot of one that is removed.
class Tracks {
 public:
  explicit Tracks(int n) : carried(n), shown(n) {}

  std::ptrdiff_t size() const { return static_cast<std::ptrdiff_t>(ids_.size()); }
  const std::vector<TrackId>& ids() const { return ids_; }
  // -1 if there is no such track.
  std::ptrdiff_t find(TrackId id) const;

  void reserve(std::ptrdiff_t tracks);
  void append(TrackId id, const Snapshot& snapshot);
  void remove(std::ptrdiff_t slot);
  // `shown` takes no memory until a track's constrained estimate differs from the one it carries.
  void allow_shown();
  void load(std::ptrdiff_t slot, Snapshot& snapshot) const;
  void store(std::ptrdiff_t slot, const Snapshot& snapshot);

  EstimateStore carried, shown;
  std::vector<char> shows_carried;
  std::vector<Status> status;

 private:
  std::vector<TrackId> ids_;
  std::unordered_map<TrackId, std::ptrdiff_t> moved_;  // the ids that differ from their slot
  bool has_shown_ = false;
};

}  // namespace kalbound
