// A constrained Kalman filter: predict, (constrain), update, constrain.
//
// A call works on a spare copy of the state and swaps it in at the end, so one that throws changes
// nothing. docs/cpp.md says when a call allocates. A Filter and its Model belong to one thread at a
// time.
#pragma once

#include <array>
#include <memory>
#include <type_traits>

#include "kalbound/detail/snapshot.hpp"
#include "kalbound/model.hpp"
#include "kalbound/options.hpp"

namespace kalbound {

enum class Verb { kStep, kPredict, kUpdate };

class Horizon;
class Pipeline;

class Filter {
 public:
  // Starts with P = 0, and x = 0 but for quaternions, which turn nothing.
  explicit Filter(int n) : Filter(n, Options{}) {}
  Filter(int n, Options options);
  Filter(const Model& model, const MatrixRef& x, const MatrixRef& P, Options options = {});
  Filter(const Filter& other);
  Filter(Filter&& other) noexcept;
  Filter& operator=(const Filter& other) { return *this = Filter(other); }
  Filter& operator=(Filter&& other) noexcept;
  ~Filter();

  // The filter goes on from x and P as they are, and shows x made feasible. A vector for P is its
  // diagonal.
  void start(const Model& model, const MatrixRef& x, const MatrixRef& P);
  // z has as many entries as R has rows, and NaN where one is missing.
  void step(const Model& model, const MatrixRef& z) { step(model, read(model, z)); }
  void predict(const Model& model) { advance(Verb::kPredict, model, nullptr); }
  void update(const Model& model, const MatrixRef& z) { update(model, read(model, z)); }
  template <class Number, class = std::enable_if_t<std::is_floating_point_v<Number>>>
  void step(const Model& model, Number z) {
    step(model, Eigen::Matrix<double, 1, 1>(z));
  }
  template <class Number, class = std::enable_if_t<std::is_floating_point_v<Number>>>
  void update(const Model& model, Number z) {
    update(model, Eigen::Matrix<double, 1, 1>(z));
  }

  // The same on pointers. Null keeps the present x or P, and is a z that is missing as a whole.
  void start(const Model& model, const Vector* x, const Covariance* P);
  void step(const Model& model, const double* z) { advance(Verb::kStep, model, z); }
  void update(const Model& model, const double* z) { advance(Verb::kUpdate, model, z); }
  void advance(Verb verb, const Model& model, const double* z);

  // These look into the filter, and are valid until its next call.
  Eigen::Map<const Eigen::VectorXd> state() const { return x().view(); }
  Matrix::ConstView covariance() const { return P().view(); }
  const Vector& x() const { return snapshot().estimate().state(); }
  const Matrix& P() const { return snapshot().estimate().P; }

  // A moving horizon's trajectory: a row for each step, of which the last is x().
  Matrix window() const;

  int size() const { return size_; }  // of x. P may be smaller: see space.hpp
  const Options& options() const { return options_; }
  Status status() const { return snapshot().status; }
  const Snapshot& snapshot() const { return snapshots_[current_]; }
  // For restoring a state that was saved from snapshot(). A moving horizon starts again from it.
  Snapshot& edit_snapshot() {
    if (horizon_) forget_window();
    return snapshots_[current_];
  }
  // Goes on from where `other` is, which has the same space.
  void continue_from(const Filter& other);
  // For the core. Null with any other method.
  Horizon* horizon() const { return horizon_.get(); }
  // For the core, and not with a moving horizon. A call from another snapshot, which changes
  // nothing until adopt().
  const Snapshot& propose(Verb verb, const Model& model, const double* z, const Snapshot& last);
  void adopt() { current_ = 1 - current_; }
  // Likewise. `next` shows what `last` carries, made feasible. P stays, unless `with_P`.
  void make_feasible(const Model& model, const Snapshot& last, Snapshot& next, bool with_P);

 private:
  const double* read(const Model& model, const MatrixRef& z);
  void forget_window();
  void advance_horizon(Verb verb, const Model& model, const double* z);
  template <class Call>
  void attempt(const Model& model, Call&& call);
  template <class Call>
  void attempt(const Model& model, Snapshot& next, Call&& call);

  int size_;
  Options options_;
  std::unique_ptr<Pipeline> pipeline_;
  std::unique_ptr<Horizon> horizon_;
  std::array<Snapshot, 2> snapshots_;
  int current_ = 0;
  Vector z_;
};

}  // namespace kalbound
