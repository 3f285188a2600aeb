// The Jacobian of a function that can only be evaluated, by differences of second order.
//
// Two probes a state give each entry a slope, and show whether to believe it. An entry that is in
// doubt walks a ladder of steps, ten times apart: down while the function bends within the step,
// and up while rounding or noise drowns the difference. Nothing is kept from call to call.
#pragma once

#include <vector>

#include "kalbound/detail/storage.hpp"

namespace kalbound {

class Function;
struct Surroundings;

class Differencer {
 public:
  void differentiate(Function& function, const double* x, const Surroundings& around, Matrix& J);

  // Where the last Jacobian was taken, and the function's value there.
  const Vector& point() const { return point_; }
  const Vector& value() const { return value_; }

 private:
  static constexpr int kDepth = 14;  // rungs on either side of the first
  static constexpr int kUntried = -1;
  static constexpr int kOutOfReach = -2;

  // What two probes along one state say of one output.
  struct Sample {
    double far, near;  // the output's changes
    double slope;
    double bend;  // the slope's change over the step
    double step;
    double lever;  // the truncation error is proportional to it

    double signal() const;
    bool is_silent() const { return far == 0 && near == 0; }
  };
  struct State {
    double deviation;
    double scale;  // the deviation, or what stands in for one that is lost beside x
    double first_step;
  };
  struct Output {
    double magnitude;  // |f| + |J|'|x|
    double grid;       // that its changes lie on: it shows float32, and large terms that cancelled
    double rounding;   // of double precision, or of that grid
    double jitter;     // what narrower steps have shown the function to add
    double noise;      // the larger of the two
    double spread;     // |J|' deviations
    double scaled_spread;  // |J|' scales
  };
  struct Entry {
    int level;
    double slope;
    bool is_final = false;
  };

  void choose_first_steps();
  void start_column(int j);
  void wake_output(int i);
  void measure_output(int i);
  void share_noise();

  bool is_crooked(int i, int j);
  void narrow(int i, int j);
  bool is_drowned(int i, int j, double step, double tolerance) const;
  bool is_resolved(int i, int j, const Sample& sample) const;
  bool may_climb(int j, int level);
  void widen(int i, int j);

  bool reach(int j, int level);
  bool probe(int j, int level);
  const Vector& change_at(int j, double coordinate);
  int& rung(int j, int level) { return rungs_[j * (2 * kDepth + 1) + kDepth + level]; }
  Sample sample(int i, int j, int level) { return samples_[rung(j, level) + i]; }
  Entry& entry(int i, int j) { return entries_[i * point_.size() + j]; }

  Function* function_ = nullptr;
  const Surroundings* around_ = nullptr;
  Vector point_, value_, probe_, change_;
  std::vector<State> states_;
  std::vector<Output> outputs_;
  std::vector<Entry> entries_;
  std::vector<int> rungs_;  // where each rung's samples begin
  std::vector<Sample> samples_;
};

}  // namespace kalbound
