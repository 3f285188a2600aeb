// Apart, because Eigen's solver is slow to compile and seldom run.
#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>

#include "kalbound/detail/factor.hpp"

namespace kalbound {

void clip_eigenvalues(Matrix& M) {
  const int n = M.rows();
  const Eigen::VectorXd deviations = M.view().diagonal().cwiseSqrt();
  Eigen::MatrixXd correlations = Eigen::MatrixXd::Identity(n, n);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) {
      if (M(i, j) != 0) correlations(i, j) = M(i, j) / deviations[i] / deviations[j];
    }
  }
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(correlations);
  Eigen::MatrixXd B = solver.eigenvectors().transpose();
  for (int k = 0; k < n; ++k) B.row(k) *= std::sqrt(std::max(solver.eigenvalues()[k], 0.0));
  for (int i = 0; i < n; ++i) {
    B.col(i) *= deviations[i] / B.col(i).norm();
    for (int j = 0; j < i; ++j) M(i, j) = M(j, i) = B.col(i).dot(B.col(j));
  }
}

}  // namespace kalbound
