// Predict and update as matrix products, which beat a row at a time for many coupled states.
//
// Each returns false, with nothing changed, if it would be slower or less accurate than Gaussian's.
#pragma once

#include <vector>

#include "kalbound/detail/gaussian.hpp"
#include "linalg/products.hpp"

namespace kalbound {

class DenseStages {
 public:
  // to.P = F from.P F' + Q.
  bool propagate(const Gaussian& from, const Rows& F, const Covariance& Q, Gaussian& to);
  // With S = U'U, W = U'^-1 H P and w = U'^-1 innovation: x += W'w and P -= W'W.
  bool observe(const Rows& H, const Covariance& R, const Vector& innovation, const double* z,
               Gaussian& estimate, Fit& fit);

 private:
  void write_system(const Rows& H, const Matrix& R, const Matrix& P);
  bool is_mild(const Rows& H, const Covariance& R, const Matrix& P);
  void leave_out(int entry, int m);
  void whiten(int m);

  Multiplier multiplier_;
  Matrix moved_;   // F P
  Matrix system_;  // S, H P and the innovation side by side, which become U, W and w
  Vector weights_, variances_, shift_;
  std::vector<int> columns_;
};

}  // namespace kalbound
