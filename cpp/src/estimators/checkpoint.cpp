#include "estimators/checkpoint.hpp"

#include "filter/trajectory/horizon.hpp"

namespace kalbound {

void Checkpoint::save(const Filter& filter) {
  const Snapshot& snapshot = filter.snapshot();
  copy_estimate(snapshot.carried, carried_);
  shows_carried_ = snapshot.shows_carried;
  if (!shows_carried_) copy_estimate(snapshot.shown, shown_);
  if (!hints_.empty() || !snapshot.solution.active.empty()) hints_ = snapshot.solution.active;
  if (filter.horizon() != nullptr) window_ = filter.horizon()->window();
}

void Checkpoint::restore(Filter& filter) const {
  Snapshot& snapshot = filter.edit_snapshot();
  copy_estimate(carried_, snapshot.carried);
  snapshot.shows_carried = shows_carried_;
  if (!shows_carried_) copy_estimate(shown_, snapshot.shown);
  snapshot.solution.active = hints_;
  snapshot.is_restored = true;
  if (filter.horizon() != nullptr) filter.horizon()->edit_window() = window_;
}

}  // namespace kalbound
