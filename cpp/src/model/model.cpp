#include "kalbound/model.hpp"

#include <algorithm>

#include "linalg/kernels.hpp"
#include "model/expect.hpp"

namespace kalbound {

void Model::set_control(const Matrix& B, const Vector& u) {
  if (u.size() != B.cols()) throw_wrong_size("u", u.size(), B.cols());
  offset.resize(B.rows());
  for (int i = 0; i < B.rows(); ++i) offset[i] = dot(AnySize{u.size()}, B.row(i), u.data());
}

void Model::sum_input_gains(const Matrix* own, int n, Matrix& G) const {
  const int k = input_noise.size();
  if (own == nullptr || input_gain.rows() > 0) {
    expect("input_gain", input_gain, n, k);
    copy(input_gain, G);
  } else {
    G.reset(n, k);
  }
  if (own == nullptr) return;
  expect("the slope of f by its inputs", *own, n, std::min(own->cols(), k));
  for (int i = 0; i < n; ++i) add_scaled(AnySize{own->cols()}, 1.0, own->row(i), G.row(i));
}

const Model& Model::after(int steps) const {
  const auto given = static_cast<int>(ahead.size());
  return given == 0 ? *this : *ahead[std::min(steps, given) - 1];
}

bool Model::is_linear_for(int look_ahead) const {
  bool is_linear = constraints.nonlinear.empty();
  for (int steps = 1; steps <= look_ahead; ++steps)
    is_linear &= !after(steps).f && after(steps).constraints.nonlinear.empty();
  return is_linear;
}

void Model::check_angles() const {
  const int m = R.size();
  for (const int i : angles) {
    if (i < 0 || i >= m) {
      throw std::invalid_argument("angles holds " + std::to_string(i) + ", but z has " +
                                  std::to_string(m) + " entries");
    }
  }
}

void Model::advance(const double* x, Vector& y) const {
  const int n = y.size();
  if (f) {
    y = expect(*f, f->serving("f", n).evaluate(x), n);
  } else {
    expect("F", F.matrix(), n, n);
    multiply(AnySize{n}, F, x, y.data());
  }
  add_offset(y);
}

void Model::add_offset(Vector& y) const {
  if (offset.size() == 0) return;
  if (offset.size() != y.size()) throw_wrong_size("the offset B u", offset.size(), y.size());
  y.view() += offset.view();
}

}  // namespace kalbound
