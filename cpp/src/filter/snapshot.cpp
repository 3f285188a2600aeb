#include "kalbound/detail/snapshot.hpp"

#include "linalg/shape.hpp"

namespace kalbound {
void Snapshot::reset(const Options& options) {
  const Space& space = options.space;
  const int n = space.dimension();
  *this = {};
  for (Gaussian* gaussian : {&carried, &shown, &observation.prior})
    gaussian->reset(n, options.square_root);
  for (Gaussian* gaussian : {&carried, &shown}) {
    if (space.has_quaternions()) gaussian->anchor.reset(space.size());
    for (const Space::Quaternion& q : space.quaternions()) gaussian->anchor[q.entries[0]] = 1;
    if (space.has_quaternions()) space.own_coordinates(gaussian->anchor.data(), gaussian->x.data());
  }
  free.reset(n);
  solution.active.reserve(n);
}

void copy_estimate(const Gaussian& from, Gaussian& to) {
  if (to.size() != from.size()) to.reset(from.size(), false);
  to.assign(from);
  if (from.anchor.size() > 0) to.anchor = from.anchor;
}

void Outputs::record_nothing(Index index, Status reason) const {
  if (nis != nullptr) nis[index] = kMissing;
  if (log_likelihood != nullptr) log_likelihood[index] = 0;
  if (status != nullptr) status[index] = reason;
  if (active != nullptr) active[index] = 0;
}

namespace {

KALBOUND_INLINE void write_estimate(const Gaussian& estimate, Index index, double* x, double* P) {
  const Index n = estimate.size();
  const Vector& state = estimate.state();
  if (x != nullptr) copy_exactly(state.data(), state.size(), x + index * state.size());
  if (P != nullptr) copy_exactly(estimate.P, P + index * n * n);
}

}  // namespace

void Outputs::record_estimate(Index index, const Gaussian& estimate) const {
  write_estimate(estimate, index, x, P);
}

void Outputs::record(Index index, const Snapshot& snapshot) const {
  write_estimate(snapshot.estimate(), index, x, P);
  if (nis != nullptr) nis[index] = snapshot.nis();
  if (log_likelihood != nullptr) log_likelihood[index] = snapshot.log_likelihood();
  if (status != nullptr) status[index] = snapshot.status;
  if (active != nullptr) active[index] = snapshot.solution.inequalities();
}

}  // namespace kalbound
