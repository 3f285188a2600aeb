// Many tracks of one model, on vector lanes and threads.
//
// The lanes take the common case. Any track that needs more goes through a Filter, so each gets
// what a single filter would give it. Threads live for one call only, which makes fork() safe.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "kalbound/detail/tracks.hpp"
#include "kalbound/report.hpp"

namespace kalbound {

// Gives the model of each track at each step. One thread uses one source.
class ModelSource {
 public:
  ModelSource() = default;
  ModelSource(const ModelSource&) = default;
  ModelSource& operator=(const ModelSource&) = delete;
  virtual ~ModelSource() = default;

  virtual bool varies_by_track() const = 0;
  virtual const Model& at(std::ptrdiff_t row, std::ptrdiff_t step) = 0;
};

// An array of (rows, steps, size) with any strides, counted in doubles. Null data: all missing.
struct Measurements {
  const double* data = nullptr;
  std::ptrdiff_t row_stride = 0, step_stride = 0, entry_stride = 0;
  int size = 0;

  const double* at(std::ptrdiff_t row, std::ptrdiff_t step) const {
    return data + row * row_stride + step * step_stride;
  }
  // Returns one measurement as Filter::step() wants it, copied to `z` if need be.
  const double* read(std::ptrdiff_t row, std::ptrdiff_t step, Vector& z) const {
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
  std::ptrdiff_t first = 0, last = 1, steps = 1;
  // The row of each slot, -1 to leave the track alone. Null if rows are slots.
  const std::ptrdiff_t* rows = nullptr;
};

// Throws std::invalid_argument for a fault of the model that every track would meet alike: a traced
// function with the wrong number of outputs, a negative time step, an angle that z does not have.
void check_shared(const Model& model, const Job& job, int n);

class Worker;

class Bank {
 public:
  Bank(int n, const Options& options);
  Bank(const Bank&) = delete;
  Bank& operator=(const Bank&) = delete;
  ~Bank();

  Tracks& tracks() { return tracks_; }
  const Tracks& tracks() const { return tracks_; }
  // How many of `available` threads are worth starting for so many steps.
  int useful_threads(int available, std::ptrdiff_t steps) const;

  // Uses one thread per source. A track that fails stays as it was, with the reason in its status.
  // Returns the number of such failures.
  std::ptrdiff_t advance(const Job& job, const std::vector<ModelSource*>& sources);
  // Writes the tracks-by-detections matrix of the NIS that each pair would have.
  void distances(ModelSource& source, const Measurements& detections, std::ptrdiff_t count,
                 double* out);

 private:
  int n_;
  Options options_;
  Tracks tracks_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace kalbound
