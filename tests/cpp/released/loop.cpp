// A real-time loop without Python: a cart on a 2 m rail, with a speed limit.
#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <iostream>
#include <kalbound/kalbound.hpp>
#include <random>

int main() {
  constexpr double kDt = 0.01;
  kalbound::Model model;
  model.F = Eigen::Matrix2d{{1, kDt}, {0, 1}};
  model.Q = Eigen::Matrix2d{{kDt * kDt * kDt / 3, kDt * kDt / 2}, {kDt * kDt / 2, kDt}};
  model.H = Eigen::RowVector2d{1, 0};
  model.R = Eigen::Matrix<double, 1, 1>{0.04};
  model.constraints.reset(2);
  model.constraints.add_bound(0, {-1, 1}, 0);
  model.constraints.add_bound(1, {-0.6, 0.6}, 0);

  const kalbound::Vector x(2);
  kalbound::Covariance P;
  P = Eigen::Matrix2d::Identity();
  kalbound::Filter filter(2, kalbound::Options{});
  filter.start(model, &x, &P);

  std::mt19937 generator(std::random_device{}());
  std::normal_distribution<double> noise(0, 0.2);
  double farthest = 0;
  for (int k = 0; k < 10'000; ++k) {
    const double z = std::sin(0.5 * kDt * k) + noise(generator);
    filter.step(model, &z);
    farthest = std::max(farthest, std::abs(filter.x()[0]));
  }
  std::cout << "last estimate: " << filter.x().view().transpose() << '\n'
            << "farthest from the centre: " << farthest << " m\n";
  return farthest <= 1 ? 0 : 1;
}
