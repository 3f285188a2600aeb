#include "filter/trajectory/window.hpp"

#include <algorithm>

namespace kalbound {
namespace {

void keep_function(const FunctionHolder& given, FunctionHolder& slot) {
  if (given) {
    given->keep_in(slot);
  } else if (slot) {
    slot = {};
  }
}

bool is_same_box(const Polyhedron& a, const Polyhedron& b) {
  bool is_same = a.ids() == a.dimension() && b.ids() == a.ids();
  for (int j = 0; j < a.dimension() && is_same; ++j) {
    is_same = a.lower()[j] == b.lower()[j] && a.upper()[j] == b.upper()[j] &&
              a.label(j, -1).constraint == b.label(j, -1).constraint &&
              a.label(j, 1).constraint == b.label(j, 1).constraint;
  }
  return is_same;
}

void keep_rows(const Rows& given, Rows& kept) {
  if (!is_equal(given.matrix(), kept.matrix())) kept = given;
}

void set_to_zero(Covariance& noise, int size) {
  noise.edit().reset(size, size);
  noise.accept_diagonal("a noise");
}

void keep_noise(const Covariance& given, Covariance& kept) {
  if (!is_equal(given.matrix(), kept.matrix())) kept.assign(given);
}

}  // namespace

void Moment::keep_motion(const Model& given, const Covariance& Q) {
  moves = true;
  keep_function(given.f, model.f);
  if (!given.f) keep_rows(given.F, model.F);
  if (given.offset.size() + model.offset.size() > 0) model.offset = given.offset;
  keep_noise(Q, model.Q);
}

void Moment::keep_still(int n, int dimension) {
  moves = false;
  model.f = {};
  model.F.edit().set_identity(n);
  model.F.index();
  model.offset.resize(0);
  set_to_zero(model.Q, dimension);
}

void Moment::keep_sensor(const Model& given, const Covariance& R, const double* measurement) {
  measures = measurement != nullptr;
  if (!given.h) keep_rows(given.H, model.H);
  z.resize(R.size());
  if (!measures) {  // then h may have no inputs, and R be left over from a call that failed
    if (model.R.size() != R.size()) set_to_zero(model.R, R.size());  // for its memory
    return;
  }
  keep_noise(R, model.R);
  keep_function(given.h, model.h);
  if (!given.angles.empty() || !model.angles.empty()) model.angles = given.angles;
  std::copy_n(measurement, z.size(), z.data());
}

void Moment::keep_constraints(const Constraints& given) {
  Constraints& own = model.constraints;
  own.fit(given.hard.dimension());
  if (!is_same_box(given.hard, own.hard)) own.hard = given.hard;
  if (!given.soft_variances.empty() || !own.soft_variances.empty()) {
    own.soft = given.soft;
    own.soft_variances = given.soft_variances;
  }
  if (!given.maps.empty() || !own.maps.empty()) own.maps = given.maps;
  own.nonlinear.resize(given.nonlinear.size());
  for (std::size_t i = 0; i < own.nonlinear.size(); ++i) {
    const auto& [function, limits, variances, index, first_row] = given.nonlinear[i];
    NonlinearConstraint& kept = own.nonlinear[i];
    keep_function(function, kept.function);
    kept.limits = limits;
    kept.variances = variances;
    kept.index = index;
    kept.first_row = first_row;
  }
}

Matrix Window::states(int n) const {
  Matrix rows(0, n);
  for (Index k = 0; k < moments.size(); ++k) {
    if (k + 1 == moments.size() || moments[k + 1].moves)
      std::copy_n(moments[k].state.data(), n, rows.append_row());
  }
  return rows;
}

}  // namespace kalbound
