// The storage of a bank: its tracks' estimates, interleaved for the vector lanes, and their ids.
#pragma once

#include <cstdint>
#include <unordered_map>
#include <vector>

#include "kalbound/filter.hpp"

namespace kalbound {

using TrackId = std::int64_t;

// Blocks of one track per lane. A track is x, the lower triangle of P, and any anchor. A block has
// room for roots only while one of its tracks is in square-root form. Threads may share out the
// blocks.
class EstimateStore {
 public:
  explicit EstimateStore(const Space& space);

  void resize(Index tracks);
  void load(Index slot, Gaussian& estimate) const;
  void load_state(Index slot, double* state) const;
  void store(Index slot, const Gaussian& estimate);
  void move(Index from, Index to);
  double* block(Index index);
  // The bits of the block's lanes that are in square-root form.
  unsigned rooted(Index index) const { return rooted_[index]; }
  bool has_roots() const;
  void drop_root(Index slot) { set_root(slot, false); }

 private:
  Index offset(Index slot) const;
  const double* root(Index slot) const;  // null if it has none
  double* set_root(Index slot, bool has_root);

  int n_;
  int anchored_;  // the size of an anchor
  int fields_;
  Buffer values_;
  std::vector<std::uint8_t> rooted_;
  std::vector<std::vector<double>> roots_;
};

// Tracks fill the slots 0 to size() - 1. The last one moves into the slot of one that is removed.
class Tracks {
 public:
  explicit Tracks(const Space& space) : carried(space), shown(space) {}

  Index size() const { return static_cast<Index>(ids_.size()); }
  const std::vector<TrackId>& ids() const { return ids_; }
  // -1 if there is no such track.
  Index find(TrackId id) const;

  void reserve(Index tracks);
  void append(TrackId id, const Snapshot& snapshot);
  void remove(Index slot);
  // `shown` takes no memory until a track's constrained estimate differs from the one it carries.
  void allow_shown();
  void load(Index slot, Snapshot& snapshot) const;
  void store(Index slot, const Snapshot& snapshot);

  EstimateStore carried, shown;
  std::vector<char> shows_carried;
  std::vector<Status> status;
  std::vector<double> nis;  // with room for whole blocks

 private:
  std::vector<TrackId> ids_;
  std::unordered_map<TrackId, Index> moved_;  // the ids that differ from their slot
  bool has_shown_ = false;
};

}  // namespace kalbound
