// Many tracks of one model, on vector lanes and threads.
//
// The lanes take the common case. Any track that needs more goes through a Filter, so each gets
// what a single filter would give it. Threads live for one call only, which makes fork() safe.
#pragma once

#include <memory>
#include <vector>

#include "kalbound/detail/tracks.hpp"
#include "kalbound/varying_model.hpp"

namespace kalbound {

// An array of (rows, steps, size) with any strides, counted in doubles. Null data: all missing.
struct Measurements {
  const double* data = nullptr;
  Index row_stride = 0, step_stride = 0, entry_stride = 0;
  int size = 0;

  const double* at(Index row, Index step) const {
    return data + row * row_stride + step * step_stride;
  }
  // Returns one measurement as Filter::step() wants it, copied to `z` if need be.
  const double* read(Index row, Index step, Vector& z) const {
    if (data == nullptr) return nullptr;
    const double* from = at(row, step);
    if (entry_stride == 1) return from;
    z.resize(size);
    for (int i = 0; i < size; ++i) z[i] = from[i * entry_stride];
    return z.data();
  }
};

// Steps `first` up to `last` of `steps`. Outputs are indexed by row * steps + step.
struct Job {
  Verb verb = Verb::kStep;
  Measurements measurements;
  Outputs outputs;
  Index first = 0, last = 1, steps = 1;
  // The row of each slot, -1 to leave the track alone. Null if rows are slots.
  const Index* rows = nullptr;
};

class Worker;

class Bank {
 public:
  // The estimates of all tracks. There are no roots if no track has one.
  struct Saved {
    Series x, P, root;
  };

  Bank(int n, const Options& options) : Bank(Filter(n, options)) {}
  // A new track has the P of `pattern`, unless it is given another.
  explicit Bank(const Filter& pattern);
  Bank(const Bank&) = delete;
  Bank& operator=(const Bank&) = delete;
  ~Bank();

  Tracks& tracks() { return tracks_; }
  const Tracks& tracks() const { return tracks_; }
  const Options& options() const { return starter_.options(); }
  TrackId next_id() const { return next_id_; }

  // roster.cpp. A call that throws changes nothing. x and P have a value per track, or P one for
  // all. Returns the first of the new ids.
  TrackId add(const Model& model, const Series& x, const Series& P, Index count);
  // Of the tracks in these slots. One that has no value stays as it is.
  void restart(const Model& model, const std::vector<Index>& slots, const Series& x,
               const Series& P);
  void remove(const TrackId* ids, Index count);
  std::vector<Index> slots_of(const TrackId* ids, Index count) const;
  std::vector<Index> all_slots() const;
  // For Job::rows.
  std::vector<Index> rows_of(const TrackId* ids, Index count) const;
  // To dense arrays, of which P and root may be null. A track without a root has zeros.
  void save(bool is_carried, double* x, double* P, double* root) const;
  // Into an empty bank.
  void restore(TrackId next_id, const TrackId* ids, const Status* status, const double* nis,
               Index count, const Saved& carried, const Saved& shown);

  // How many of `available` threads are worth starting for so many steps.
  int useful_threads(int available, Index steps) const;

  // Uses one thread per source. A track that fails stays as it was, with the reason in its status.
  // Returns the number of such failures.
  Index advance(const Job& job, const std::vector<ModelSource*>& sources);
  // Shortens the job to the steps before a fault that every track would meet alike, which is the
  // caller's and must not pass for theirs. Throws it if it is in the first step.
  void stop_before_fault(Job& job, ModelSource& source) const;
  // distances.cpp. Writes the NIS of each detection against the estimate that each of these tracks
  // shows. The source's steps are the detections.
  void distances(VaryingModel& source, const std::vector<Index>& slots,
                 const Measurements& detections, Index count, double* out) const;

 private:
  template <class Before, class After>
  void start_tracks(const Model& model, const Series& x, const Series& P, Index count,
                    Before&& before, After&& after);

  int n_;
  Snapshot pattern_;
  Filter starter_;
  TrackId next_id_ = 0;
  Tracks tracks_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace kalbound
