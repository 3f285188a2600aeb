// A real-time loop without Python: a cart on a 2 m rail, with a speed limit, seen from a mast.
#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <iostream>
#include <kalbound/kalbound.hpp>
#include <random>

int main() {
  constexpr double kDt = 0.01;
  const auto range = [](const Eigen::Vector2d& x) { return std::hypot(x[0] + 3, 1.5); };
  kalbound::Model model;
  model.F = Eigen::Matrix2d{{1, kDt}, {0, 1}};
  model.Q = Eigen::Matrix2d{{kDt * kDt * kDt / 3, kDt * kDt / 2}, {kDt * kDt / 2, kDt}};
  model.h = range;
  model.R = 0.04;
  model.constraints = {kalbound::Bounds({-1, -0.6}, {1, 0.6})};
  kalbound::Filter filter(model, Eigen::Vector2d::Zero(), Eigen::Matrix2d::Identity());

  std::mt19937 generator(std::random_device{}());
  std::normal_distribution<double> noise(0, 0.2);
  double farthest = 0;
  for (int k = 0; k < 10'000; ++k) {
    filter.step(model, range({std::sin(0.5 * kDt * k), 0}) + noise(generator));
    farthest = std::max(farthest, std::abs(filter.state()[0]));
  }
  std::cout << "last estimate: " << filter.state().transpose() << '\n'
            << "its NIS: " << kalbound::Report(filter).nis << '\n'
            << "farthest from the centre: " << farthest << " m\n";
  return farthest <= 1 ? 0 : 1;
}
