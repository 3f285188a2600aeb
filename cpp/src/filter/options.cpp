#include "kalbound/options.hpp"

#include <stdexcept>
#include <string>
#include <utility>

#include "kalbound/detail/covariance.hpp"

namespace kalbound {

Method Method::moving_horizon(int steps, int iterations) {
  Method method;
  method.kind = Kind::kMovingHorizon;
  method.steps = steps;
  method.iterations = iterations;
  return method;
}

void Method::set_weight(const MatrixRef& W) {
  Matrix copy;
  copy = W;
  set_weight(copy);
}

void Method::set_weight(const Matrix& W, const char* name) {
  Covariance symmetric;
  symmetric.edit() = W;
  symmetric.accept(name);
  Matrix G;
  if (!invert_definite(symmetric.matrix(), G)) {
    throw std::invalid_argument(std::string(name) +
                                " must be positive definite, but it is singular");
  }
  inverse_weight = std::move(G);
}

}  // namespace kalbound
