#include "kalbound/model.hpp"

#include "linalg/kernels.hpp"
#include "model/expect.hpp"

namespace kalbound {

void Constraints::reset_linear(int n) {
  hard.reset(n);
  if (!soft_variances.empty() || soft.dimension() != n) soft.reset(n);
  soft_variances.clear();
}

void Constraints::add_bound(int j, Interval limits, int constraint, double variance) {
  if (variance == 0) {
    hard.add_bound(j, limits, constraint);
  } else if (limits.is_limited()) {
    axis_.reset(hard.dimension());
    axis_[j] = 1;
    add_row(axis_.data(), limits, {constraint, j, 0}, variance);
  }
}

void Constraints::add_row(const double* c, Interval limits, Label label, double variance) {
  if (!limits.is_limited()) return;
  (variance == 0 ? hard : soft).add_row(c, limits, label);
  if (variance != 0) soft_variances.push_back(variance);
}

bool Constraints::has_hard_inequality() const {
  bool found = hard.has_bounds() || hard.equalities() < hard.rows().rows();
  for (const NonlinearConstraint& constraint : nonlinear) {
    for (std::size_t i = 0; i < constraint.limits.size(); ++i) {
      const bool is_soft = i < constraint.variances.size() && constraint.variances[i] > 0;
      found |= !is_soft && constraint.limits[i].lower != constraint.limits[i].upper;
    }
  }
  return found;
}

void Model::set_control(const Matrix& B, const Vector& u) {
  if (u.size() != B.cols()) throw_wrong_size("u", u.size(), B.cols());
  offset.resize(B.rows());
  for (int i = 0; i < B.rows(); ++i) offset[i] = dot(AnySize{u.size()}, B.row(i), u.data());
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
    y = expect(*f, f->evaluate(x), n);
  } else {
    expect("F", F.matrix(), n, n);
    multiply(AnySize{n}, F, x, y.data());
  }
  add_offset(y);
}

void Model::add_offset(Vector& y) const {
  if (offset.size() == 0) return;
  if (offset.size() != y.size()) throw_wrong_size("B u", offset.size(), y.size());
  y.view() += offset.view();
}

}  // namespace kalbound
