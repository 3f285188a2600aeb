// Curved equalities that the prediction already obeys.
//
// After a projection P is flat across the curve. If little noise is added there, the next update
// moves along the old tangent, which meets the curve only at the old point. The nearest point in
// P's metric would undo the update, and conditioning on the turned normal would take P to zero. But
// curvature is not evidence. So such an estimate is conditioned on the tangent at the prediction,
// and then goes back to the curve in a metric of its own, which carries P to the new tangent.
#pragma once

#include <vector>

#include "kalbound/detail/gaussian.hpp"
#include "model/region.hpp"
#include "solvers/active_set.hpp"
#include "solvers/projector.hpp"

namespace kalbound {

// P is nearly flat where less than this fraction of a variance is left, given the other states.
inline constexpr double kNearlyFlat = 1e-6;

class Curvature {
 public:
  // Whether the covariance `prior` is so thin across the curves at `centre` that their bend would
  // pass for evidence. P is the updated covariance. If so, the calls below are ready.
  bool matters(Region& region, const double* centre, const Matrix& prior, const Matrix& P);
  // The same for an estimate whose prediction is not known.
  bool matters(Region& region, const Gaussian& estimate);

  // The variance within which a tangent stands for its curve. Zero for any other row.
  double noise(Label label) const;
  // Conditions on the equalities of tangents(). The follower, which may be null,
  // gets the same gains.
  void condition(Gaussian& estimate, Gaussian* follower);
  // Two affine maps along the ways back. Each moves x, and T receives its matrix. The first goes to
  // the tangents. The second takes those to the tangents at `point`, and keeps x's distance.
  void flatten(Vector& x, Matrix& T);
  void turn_to(const double* point, Vector& x, Matrix& T);
  // The given one, within the linear constraints.
  const double* centre() const { return centre_.data(); }
  // The region's rows at the centre.
  const Polyhedron& tangents() const { return tangents_; }
  // A metric whose shortest way back to a curve does not turn its normal: on a sphere, the radius.
  // It comes from P and the curves alone, so it depends on neither units nor origin.
  const Matrix& metric() const { return metric_.P; }
  // P, with all but unlimited variance along those ways.
  const Matrix& free_across(const Matrix& P);

 private:
  // On the way back, a move that turns a normal costs 1 / kTurning times as much as in P.
  static constexpr double kTurning = 1e-4;

  struct Curve {
    int row;  // of tangents_
    Region::Detail detail;
    // The variance of its bend over the estimate's spread, and over that and the prediction's.
    double own_bend = 0, bend = 0;
  };

  bool linearize(const double* centre, const Matrix& prior);
  bool is_flat(const Matrix& P, double tolerance);
  bool decide(const Matrix& prior, const Matrix& P);
  void probe(const Matrix& prior, const Matrix& P);
  void build_metric(const Matrix& P);
  double steadiness(int j) const;
  void widen(const Curve& curve, const Matrix& P);
  bool is_thin(const Matrix& prior);
  double thinness(const Matrix& prior);
  bool is_wide(const Curve& curve, const Matrix& prior);
  double straight_fraction(const Curve& curve, const Vector& move);
  bool step_to(const double* move, double fraction);
  void check_shape() const;
  template <class Distance>
  void carry(Distance&& distance, Vector& x, Matrix& T);
  const Curve* find_curve(int row) const;
  bool is_far_off() const;
  double bend_of(int row) const;
  Row normal(const Curve& curve) const { return tangents_.rows().row(curve.row); }

  Region* region_ = nullptr;
  double thinness_ = 0;
  bool lacks_noise_ = false;  // the prediction is flat, across the curves or elsewhere
  std::vector<Curve> curves_;
  Polyhedron linear_, tangents_;
  Root root_;
  Rows turns_;  // of each curve's normal in turn, over one deviation along each axis of P
  Gaussian metric_;
  Matrix before_, free_across_;
  ActiveSet factor_;
  Projector projector_;
  Solution solution_;
  Vector centre_, point_, move_;
};

}  // namespace kalbound
