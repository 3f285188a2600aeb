// The unscented transform, as a linearisation.
//
// The sigma points' moments are exactly those of y = mean + J (x - estimate) + e, where J is the
// regression slope and e is noise for what a line cannot explain. So the unscented filter is the
// linear one with J for F or H, and with the covariance of e added to Q or R.
#pragma once

#include <vector>

#include "filter/constrainer.hpp"

namespace kalbound {

class UnscentedTransform {
 public:
  // Throws std::invalid_argument for parameters that give no points, or none that can be projected.
  static void check(const SigmaPoints& points, int n);

  void compute(const SigmaPoints& points, const Model& model, Function& function,
               const Covariance& noise, const std::vector<int>* angles, const Gaussian& estimate);

  void allow_for_rounding();

  // Whether the points came from a root that the estimate lacks. The step must then use that root:
  // J is arbitrary where P is thin, and would magnify any difference between the two.
  bool took_root(const Gaussian& estimate) const {
    return point_.is_square_root() && !estimate.is_square_root();
  }
  const Gaussian& last_point() const { return point_; }
  const Vector& mean() const { return mean_; }
  const Rows& slope() const { return slope_; }
  const Covariance& noise() const { return noise_; }

 private:
  void prepare_projection(const Model& model, const Gaussian& estimate);
  template <class Deviation>
  void unwrap(const std::vector<int>& angles, double distance, Deviation&& deviation_at, double* y);
  double bias_weight(const SigmaPoints& points);
  void regress(const Matrix& P);

  Vector mean_, centre_, above_, bias_, near_, turned_, whitened_;
  double spread_ = 1;
  Rows slope_;
  Covariance noise_;
  Matrix root_, slopes_, bends_;
  std::vector<int> pivots_;
  Gaussian point_;
  Method projection_;
  Constrainer constrainer_;
  Solution solution_;
  Region region_;
  Curvature curvature_;
  Root factor_;
};

}  // namespace kalbound
