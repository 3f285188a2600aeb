#include "filter/trajectory/retangent.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/kernels.hpp"
#include "model/expect.hpp"

namespace kalbound {
namespace {

template <class Shape>
KALBOUND_INLINE void retangent_motion(Shape shape, const Leg& leg, Link& link) {
  const Model& model = leg.model;
  const int n = shape.n;
  double* offset = link.part(shape, Link::kOffset);
  if (model.f) {
    const Linearization linear =
        model.f->linearize(leg.from, {model.Q.matrix(), model.constraints.hard});
    copy(shape, expect(*model.f, linear.value, n).data(), offset);
    link.set_transition(shape, expect(*model.f, linear.jacobian, n, n).matrix());
  } else {
    multiply(shape, model.F, leg.from, offset);
  }
  if (model.offset.size() > 0) add_scaled(shape, 1.0, model.offset.data(), offset);
  add_scaled(shape, -1.0, leg.to, offset);
}

template <class Shape>
KALBOUND_INLINE void retangent_sensor(Shape shape, const Leg& leg, Link& link) {
  const Model& model = leg.model;
  const int m = model.R.size();
  const double* values = nullptr;
  const Rows* H = nullptr;
  if (model.h) {
    const Linearization linear =
        model.h->linearize(leg.to, {model.Q.matrix(), model.constraints.hard});
    values = expect(*model.h, linear.value, m).data();
    H = &expect(*model.h, linear.jacobian, m, shape.n);
  }
  Link::Evidence* evidence = link.evidence.data();
  for (int i = 0; i < m; ++i) {
    if (std::isnan(leg.z[i])) continue;
    double* row = link.at(evidence->row);
    if (H != nullptr) {
      copy(shape, H->matrix().row(i), row);
      evidence->column = Link::kNone;
    }
    const double residual = leg.z[i] - (H != nullptr ? values[i] : dot(shape, row, leg.to));
    const bool is_angle =
        std::find(model.angles.begin(), model.angles.end(), i) != model.angles.end();
    evidence++->value = is_angle ? wrap_angle(residual) : residual;
  }
}

}  // namespace

// A new member of Model does not compile until it is listed here.
bool can_retangent(const Model& model, bool measures) {
  const auto& [F, f, offset, Q, input_noise, input_gain, H, h, R, Q_of_x, R_of_x, angles,
               constraints, ahead] = model;
  if (!constraints.is_polyhedron_without_equalities() || (f && !f->has_jacobian())) return false;
  return !measures || ((!h || h->has_jacobian()) && R.is_diagonal() &&
                       R.matrix().view().diagonal().minCoeff() > 0);
}

void retangent(const Leg& leg, Link& link) {
  with_small_size(link.size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
    retangent_motion(shape, leg, link);
    if (leg.z != nullptr) retangent_sensor(shape, leg, link);
    copy(shape, leg.to, link.part(shape, Link::kReference));
  });
  link.holds.clear();
  if (!leg.has_limits) return link.remove_limits();
  link.hold(*leg.hints);
}

}  // namespace kalbound
