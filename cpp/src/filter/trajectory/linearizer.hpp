// From one step of a model to one link of a chain, for the smoother and the moving horizon.
//
// A filter that knows the equalities, and no other limits, runs along the trajectory. Its estimates
// are the links' references, and it decides what is an outlier and what P obeys already.
#pragma once

#include <memory>
#include <vector>

#include "filter/constrainer.hpp"
#include "filter/stages.hpp"
#include "model/chart.hpp"
#include "solvers/chain/chain.hpp"

namespace kalbound {

bool has_hard_curve(const Constraints& constraints);

// A linear limit that a curve only touches would cut the curve's tangents, and hold the trajectory
// there. So beside a hard curve, a limit counts only once a state on the curve has reached it.
class Reached {
 public:
  static bool is_needed(const Constraints& constraints);
  // The given limits of this id, without the sides that have not been reached.
  Interval filter(int id, Interval limits) const;
  // Adds the limits of `hard` on which a projection rests. Returns whether one is new.
  bool include(const Solution& solution, const Polyhedron& hard);

  std::vector<int> sides;  // twice the id, plus one for an upper limit
};

// What rounding leaves of a row is taken from its states in proportion to this. So one whose spread
// is in its last digits does not move the others.
inline double share_of_rounding(double variance, double x) { return variance + 1e-16 * x * x; }

// One step of a trajectory.
struct Leg {
  const Model& model;
  const double* z;
  // The states to linearise about. Both are null for the filter's own.
  const double* from = nullptr;
  const double* to = nullptr;
  const std::vector<Hint>* hints = nullptr;
  bool has_limits = true;
  bool is_gated = true;  // whether the gate has a say
  // What stood for the maps last time, to be brought up to date. Null if that is not kept.
  Walls* walls = nullptr;
  bool is_closing = false;  // see Walls::renew()
};

class Linearizer {
 public:
  explicit Linearizer(const Options& options);

  // Starts `chain` at an estimate. `root` and `mean` are as in Chain::start(), and `about` is null
  // or the first state. In a space, the estimate's angles get the whole turns that suit that.
  void start(Chain& chain, Gaussian& estimate, const Matrix& root, const double* mean,
             const double* about) const;
  // A B with P = B'B, until the next call.
  const Matrix& root_of(const Gaussian& estimate);
  // `estimate` follows `previous`, in coordinates about leg.to or else the prediction. `record`
  // receives the observation, the status and the equalities' solution.
  void link(const Leg& leg, const Gaussian& previous, Gaussian& estimate, Snapshot& record,
            Link& link);
  // Replaces the state that leg.to points at by what a projection makes of this step.
  void guess(const Leg& leg, const Gaussian& previous, Snapshot& scratch, double* state);
  // The filter's estimate at a link, after Chain::follow_evidence().
  void read_estimate(Link& link, bool keeps_root, Gaussian& estimate) const;
  // Of a limit of the last link.
  Label label(const Link& link, int id, double side) const;

  // Writes the state that follows `from` without noise, and returns that noise.
  const Covariance& foresee(const Model& given, const Vector& from, Vector& to);
  const Covariance& sensor_noise(const Model& model, const Vector& state) {
    return noise_.of_sensor(model, state.data(), state.size());
  }

  Reached reached;
  bool has_strayed = false;  // set by a link whose leg.to is off a map

 private:
  const Model& open(const Leg& leg, const Gaussian& previous);
  void predict(const Model& model, bool has_about, const Gaussian& previous, Gaussian& estimate,
               Link& link);
  void find_tangent_point(const LinearPart& transition, const Gaussian& previous,
                          const Gaussian& estimate);
  void arrive(bool has_about, Gaussian& estimate);
  bool turn_with_curves(const Model& model, const LinearPart& plain, Gaussian& estimate);
  void write_transition(const LinearPart& transition, Link& link);
  void write_measurement(const Stages::Whitened& rows, Link& link);
  void write_plain_limits(const Polyhedron& hard, const Leg& leg, Link& link) const;
  bool write_region(const Model& model, const Leg& leg, const Matrix& prior, Gaussian& estimate,
                    Link& link);
  void write_walls(const Constraints& constraints, const Leg& leg, Link& link);
  void write_bends(const Leg& leg, const Gaussian& estimate, Link& link);
  void write_ties(bool has_jumped, Link& link);
  void flatten(Gaussian& estimate, Link& link);

  int n_;
  std::unique_ptr<Chart> chart_;  // null in a flat space
  Stages gated_, ungated_;
  Noise noise_;
  Constrainer constrainer_;
  Region region_;
  Walls walls_;
  Curvature curvature_;
  const Polyhedron* bounds_ = nullptr;  // of the last link

  Model equalities_;
  Method projection_;
  Polyhedron exact_;         // the hard equalities and perfect measurements
  std::vector<int> curved_;  // by row of the link: the region's, if it is nonlinear
  ActiveSet informing_, ways_;
  Gaussian spare_;
  Root root_;
  Rows map_, turned_;
  Covariance widened_, no_noise_;
  Matrix prior_, metric_, bend_, last_Q_, Q_root_;
  Vector from_, to_, near_, on_tangent_, point_, slope_, row_;
};

}  // namespace kalbound
