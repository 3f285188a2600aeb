#include "model/noise.hpp"

#include "kalbound/space.hpp"
#include "linalg/shape.hpp"
#include "model/expect.hpp"

namespace kalbound {

const Covariance& Noise::of_transition(const Model& model, const double* x, int n) {
  if (model.Q_of_x) {
    read_state_covariance(model.Q_of_x->serving("Q", n).evaluate_array(x), "Q", states_, n, Q_);
  } else {
    expect("Q", model.Q.matrix(), n, n);
  }
  const Covariance& Q = model.Q_of_x ? Q_ : model.Q;
  const Covariance& U = model.input_noise;
  if (U.size() == 0) return Q;

  const Matrix* own =
      model.f ? model.f->serving("f", n).differentiate_inputs(x, U.matrix(), nullptr) : nullptr;
  model.sum_input_gains(own, n, G_);
  // With U = B'B, a sum of outer products, which is exactly symmetric.
  const AnySize state{n};
  const Matrix& B = U.root();
  Matrix& total = total_.edit();
  copy(Q.matrix(), total);
  column_.resize(n);
  for (int k = 0; k < U.size(); ++k) {
    for (int i = 0; i < n; ++i) column_[i] = dot(AnySize{U.size()}, G_.row(i), B.row(k));
    for (int i = 0; i < n; ++i) {
      if (column_[i] != 0) add_scaled(state, column_[i], column_.data(), total.row(i));
    }
  }
  total_.trust();
  return total_;
}

const Covariance& Noise::of_sensor(const Model& model, const double* x, int n) {
  if (!model.R_of_x) return model.R;
  read_covariance(model.R_of_x->serving("R", n).evaluate_array(x), "R", model.R.size(), R_);
  return R_;
}

}  // namespace kalbound
