#include "filter/reset.hpp"

#include <algorithm>

#include "linalg/shape.hpp"

namespace kalbound {
namespace {

// v = J v, on three entries from `first`.
void turn_entries(const Triples& J, int first, double* v) {
  const Triple old{v[first], v[first + 1], v[first + 2]};
  for (int k = 0; k < 3; ++k) v[first + k] = J[k][0] * old[0] + J[k][1] * old[1] + J[k][2] * old[2];
}

// P = J P J', exactly symmetric.
void turn_covariance(const Triples& J, int first, Gaussian& estimate) {
  Matrix& P = estimate.P;
  const AnySize shape{P.rows()};
  const std::array rows{P.row(first), P.row(first + 1), P.row(first + 2)};
  for_packs(shape, [&](int at) {
    const std::array old{Entries::load(rows[0] + at), Entries::load(rows[1] + at),
                         Entries::load(rows[2] + at)};
    KALBOUND_UNROLL
    for (int k = 0; k < 3; ++k)
      madd(old[0], J[k][0], madd(old[1], J[k][1], old[2] * J[k][2])).store(rows[k] + at);
  });
  for (int k = 0; k < 3; ++k) {
    turn_entries(J, first, rows[k]);
    rows[k][first + k] = std::max(rows[k][first + k], 0.0);
  }
  rows[1][first] = rows[0][first + 1];
  rows[2][first] = rows[0][first + 2];
  rows[2][first + 1] = rows[1][first + 2];
  double* columns = P.data() + first;
  for (int i = 0; i < shape.n; ++i, columns += shape.stride()) {
    KALBOUND_UNROLL
    for (int k = 0; k < 3; ++k) columns[k] = rows[k][i];
  }
  for (int i = 0; i < estimate.root.rows(); ++i) turn_entries(J, first, estimate.root.row(i));
}

// Makes the estimate its own anchor. to_state(x, state) gives the state at its coordinates.
template <class ToState>
KALBOUND_INLINE void anchor_at_mean(const Space& space, Gaussian& estimate, ToState&& to_state) {
  double* x = estimate.x.data();
  if (!space.has_quaternions()) return to_state(x, x);
  estimate.anchor.resize(space.size());
  to_state(x, estimate.anchor.data());
  for (const Space::Quaternion& q : space.quaternions()) {
    const Triple delta = delta_in(x, q);
    if (squared_length(delta) > 0) turn_covariance(right_jacobian(delta), q.coordinate, estimate);
  }
  space.own_coordinates(estimate.anchor.data(), x);
}

}  // namespace

void place(const Space& space, const double* state, Gaussian& estimate) {
  space.own_coordinates(state, estimate.x.data());
  if (!space.has_quaternions()) return;
  estimate.anchor.resize(space.size());
  std::copy_n(state, space.size(), estimate.anchor.data());
}

void wrap_angles(const Space& space, Gaussian& estimate, Gaussian* prior) {
  for (const int index : space.angles()) {
    const int j = space.coordinate(index);
    const double wrapped = wrap_angle(estimate.x[j]);
    if (prior != nullptr) prior->x[j] += wrapped - estimate.x[j];
    estimate.x[j] = wrapped;
  }
}

void thicken(const Chart& chart, Gaussian& estimate) {
  constexpr double kThinnest = 1e-10;  // of the largest variance of the same rotation
  if (!chart.holds_rotations()) return;
  for (const Space::Quaternion& q : chart.space().quaternions()) {
    const auto variances = estimate.P.view().diagonal().segment<3>(q.coordinate);
    const double floor = kThinnest * variances.maxCoeff();
    for (int k = 0; k < 3; ++k) {
      if (variances[k] < floor / 2) estimate.add_variance(q.coordinate + k, floor);
    }
  }
}

void reset(const Chart& chart, Gaussian& estimate, Vector* follower) {
  const AnySize shape{estimate.size()};
  double* x = estimate.x.data();
  if (follower != nullptr) add_scaled(shape, -1.0, x, follower->data());
  anchor_at_mean(chart.space(), estimate,
                 [&](const double* at, double* state) { chart.to_state(at, state); });
  if (follower != nullptr) add_scaled(shape, 1.0, x, follower->data());
}

void express_about(const Space& space, const Gaussian& centre, Gaussian& estimate) {
  double* x = estimate.x.data();
  space.to_coordinates(centre.state().data(), estimate.state().data(), centre.x.data(), x);
  for (const Space::Quaternion& q : space.quaternions())
    turn_covariance(inverse_right_jacobian(delta_in(x, q)), q.coordinate, estimate);
}

void reset_from(const Space& space, const Gaussian& centre, Gaussian& estimate) {
  anchor_at_mean(space, estimate, [&](const double* at, double* state) {
    space.to_state(centre.state().data(), at, state);
    space.normalize(state);
  });
}

void reset_and_follow(Chart& chart, Gaussian& estimate) {
  const std::vector<Space::Quaternion>& all = chart.space().quaternions();
  const auto has_turned = [&](const Space::Quaternion& q) {
    return squared_length(delta_in(estimate.x.data(), q)) > 0;
  };
  if (chart.space().angles().empty() && std::none_of(all.begin(), all.end(), has_turned)) return;
  reset(chart, estimate);
  chart.move_to(estimate.state().data());
  chart.place_limits(estimate.x.data());
}

}  // namespace kalbound
