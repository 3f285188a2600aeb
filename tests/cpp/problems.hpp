// Random filters for the C++ tests.
#pragma once

#include <Eigen/Core>
#include <cstdlib>
#include <iostream>
#include <kalbound/kalbound.hpp>
#include <random>
#include <string>

namespace kalbound::testing {

inline void require(bool condition, const std::string& what) {
  if (condition) return;
  std::cerr << "failed: " << what << '\n';
  std::abort();
}

class Random {
 public:
  Eigen::MatrixXd matrix(int rows, int cols) {
    return Eigen::MatrixXd::NullaryExpr(rows, cols, [this] { return normal_(generator_); });
  }
  Eigen::MatrixXd covariance(int n) {
    const Eigen::MatrixXd root = matrix(n, 2 * n);
    return root.lazyProduct(root.transpose()) / (2 * n);
  }
  // Some entries are missing.
  Eigen::VectorXd measurement(int m) {
    return matrix(m, 1).unaryExpr(
        [](double entry) { return std::abs(entry) < 0.1 ? kMissing : 3 * entry; });
  }

 private:
  std::mt19937 generator_{1};  // NOLINT(cert-*,bugprone-random-generator-seed): tests repeat
  std::normal_distribution<double> normal_;
};

// Bounds, two inequalities and perhaps an equality, all of which the origin meets.
inline Model make_model(Random& random, int n, int m, bool has_equality) {
  Model model;
  model.F = 0.8 * Eigen::MatrixXd::Identity(n, n) + 0.1 / n * random.matrix(n, n);
  model.Q = random.covariance(n);
  model.H = random.matrix(m, n);
  model.R = random.covariance(m);
  model.constraints.reset(n);
  for (int j = 0; j < n; ++j) model.constraints.add_bound(j, {-0.5, 0.7}, 0);
  for (int i = 0; i < 2; ++i) {
    model.constraints.add_row(random.matrix(n, 1), {-kInfinity, 0.3}, {1, i});
  }
  if (has_equality) model.constraints.add_row(random.matrix(n, 1), {0, 0}, {2, 0});
  return model;
}

inline Filter make_filter(Random& random, const Model& model, const Options& options) {
  Filter filter(model.Q.size(), options);
  Covariance P;
  P = random.covariance(filter.size());
  filter.start(model, nullptr, &P);
  return filter;
}

}  // namespace kalbound::testing
