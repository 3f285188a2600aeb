// A constrained Kalman filter: predict, (constrain), update, constrain.
//
// A call works on a spare copy of the state and swaps it in at the end, so one that throws changes
// nothing. With hard linear constraints, calls allocate nothing once start() and two steps have
// sized the buffers, unless P is singular in the way of a constraint, or precision calls for the
// square-root form that the options do not ask for. A Filter and its Model belong
// to one thread at a time.
#pragma once

#include <array>

#include "kalbound/detail/constrainer.hpp"
#include "kalbound/detail/stages.hpp"
#include "kalbound/model.hpp"
#include "kalbound/options.hpp"

namespace kalbound {

enum class Verb { kStep, kPredict, kUpdate };

// A filter's state after one call, and the record of that call.
struct Snapshot {
  Gaussian carried;  // what the next call starts from
  Gaussian shown;    // the constrained estimate, unless that is `carried`
  bool shows_carried = true;
  bool is_restored = false;  // if so, the fields below describe no call
  Observation observation;
  bool has_moved = false;  // whether the constrain stage had anything to do
  Vector free;             // if so, the estimate before it
  Solution solution;
  Status status = kOk;

  void reset(int n, bool square_root);
  const Gaussian& estimate() const { return shows_carried ? carried : shown; }
};

class Filter {
 public:
  // Starts with x = 0 and P = 0.
  Filter(int n, Options options);

  // The filter goes on from x and P as they are, and shows x made feasible. Null keeps the present.
  void start(const Model& model, const Vector* x, const Covariance* P);
  // z has model.R.size() entries, NaN where missing, and is null if all are.
  void step(const Model& model, const double* z) { advance(Verb::kStep, model, z); }
  void predict(const Model& model) { advance(Verb::kPredict, model, nullptr); }
  void update(const Model& model, const double* z) { advance(Verb::kUpdate, model, z); }
  void advance(Verb verb, const Model& model, const double* z);

  int size() const { return snapshot().carried.size(); }
  const Options& options() const { return options_; }
  const Vector& x() const { return snapshot().estimate().x; }
  const Matrix& P() const { return snapshot().estimate().P; }
  Status status() const { return snapshot().status; }
  const Snapshot& snapshot() const { return snapshots_[current_]; }
  // For restoring a state that was saved from snapshot().
  Snapshot& edit_snapshot() { return snapshots_[current_]; }

 private:
  Snapshot& begin();
  void discard_scratch();
  void commit() { current_ = 1 - current_; }
  template <class Shape>
  void advance(Shape shape, Verb verb, const Model& model, const double* z,
               const Gaussian& previous, Snapshot& next);
  void constrain_prediction(const Model& model, const LinearPart& transition, Snapshot& next);
  void constrain(Task& task, bool feedback, Snapshot& next);

  Options options_;
  Stages stages_;
  Constrainer constrainer_;
  std::array<Snapshot, 2> snapshots_;
  int current_ = 0;
  Covariance no_noise_;
};

}  // namespace kalbound
