// Starting, finding and ending a bank's tracks.
#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <string>
#include <utility>

#include "filter/reset.hpp"
#include "kalbound/detail/bank.hpp"

namespace kalbound {

// Starts starter_ from each row of x and P, between before(row) and after(row). The first returns
// the estimate that the track shows, if it has one: given that again, the track stays as it is.
template <class Before, class After>
void Bank::start_tracks(const Model& model, const Series& x, const Series& P, Index count,
                        Before&& before, After&& after) {
  Vector mean;
  Covariance covariance;
  bool has_read = false;
  for (Index row = 0; row < count; ++row) {
    const Place place{row, 0};
    const Gaussian* shown = before(row);
    if (shown != nullptr && (!x || holds(x.at(place), shown->state())) &&
        (!P || holds(P.at(place), shown->P)))
      continue;
    if (x) read_vector(x.at(place), "x", n_, mean);
    if (P && (!std::exchange(has_read, true) || P.extent().varies()))
      read_state_covariance(P.at(place), "P", n_, pattern_.carried.size(), covariance);
    starter_.start(model, x ? &mean : nullptr, P ? &covariance : nullptr);
    after(row);
  }
}

TrackId Bank::add(const Model& model, const Series& x, const Series& P, Index count) {
  const Index earlier = tracks_.size();
  tracks_.reserve(earlier + count);
  try {
    start_tracks(
        model, x, P, count,
        [&](Index /*row*/) -> const Gaussian* {
          Snapshot& snapshot = starter_.edit_snapshot();
          snapshot.carried.assign(pattern_.carried);
          snapshot.shows_carried = true;
          snapshot.solution.clear();
          return nullptr;
        },
        [&](Index row) { tracks_.append(next_id_ + row, starter_.snapshot()); });
  } catch (...) {
    while (tracks_.size() > earlier) tracks_.remove(tracks_.size() - 1);
    throw;
  }
  return std::exchange(next_id_, next_id_ + count);
}

void Bank::restart(const Model& model, const std::vector<Index>& slots, const Series& x,
                   const Series& P) {
  Tracks renewed(options().space);  // with their slots for ids
  start_tracks(
      model, x, P, static_cast<Index>(slots.size()),
      [&](Index row) {
        tracks_.load(slots[row], starter_.edit_snapshot());
        return &starter_.snapshot().estimate();
      },
      [&](Index row) { renewed.append(slots[row], starter_.snapshot()); });
  Snapshot& snapshot = starter_.edit_snapshot();
  for (Index i = 0; i < renewed.size(); ++i) {
    renewed.load(i, snapshot);
    if (!snapshot.shows_carried) tracks_.allow_shown();
    tracks_.store(renewed.ids()[i], snapshot);
  }
}

std::vector<Index> Bank::slots_of(const TrackId* ids, Index count) const {
  std::vector<Index> slots(count);
  for (Index row = 0; row < count; ++row) {
    slots[row] = tracks_.find(ids[row]);
    if (slots[row] >= 0) continue;
    throw std::invalid_argument("ids holds " + std::to_string(ids[row]) +
                                ", which is no track of this bank");
  }
  std::vector<bool> is_taken(tracks_.size(), false);
  for (Index row = 0; row < count; ++row) {
    if (is_taken[slots[row]])
      throw std::invalid_argument("ids holds " + std::to_string(ids[row]) + " twice");
    is_taken[slots[row]] = true;
  }
  return slots;
}

std::vector<Index> Bank::all_slots() const {
  std::vector<Index> slots(tracks_.size());
  std::iota(slots.begin(), slots.end(), 0);
  return slots;
}

std::vector<Index> Bank::rows_of(const TrackId* ids, Index count) const {
  const std::vector<Index> slots = slots_of(ids, count);
  std::vector<Index> rows(tracks_.size(), -1);
  for (Index row = 0; row < count; ++row) rows[slots[row]] = row;
  return rows;
}

void Bank::remove(const TrackId* ids, Index count) {
  slots_of(ids, count);  // for its checks
  for (Index i = 0; i < count; ++i) tracks_.remove(tracks_.find(ids[i]));
}

void Bank::save(bool is_carried, double* x, double* P, double* root) const {
  using Block = Eigen::Map<Matrix::Dense>;
  const Index n = pattern_.carried.size();
  Gaussian estimate = pattern_.carried;
  for (Index slot = 0; slot < tracks_.size(); ++slot) {
    const EstimateStore& store =
        is_carried || tracks_.shows_carried[slot] != 0 ? tracks_.carried : tracks_.shown;
    store.load_state(slot, x + slot * n_);
    if (P == nullptr) continue;
    store.load(slot, estimate);
    Block(P + slot * n * n, n, n) = estimate.P.view();
    if (root == nullptr) continue;
    Block own(root + slot * n * n, n, n);
    own.setZero();
    if (estimate.is_square_root()) own = estimate.root.view();
  }
}

void Bank::restore(TrackId next_id, const TrackId* ids, const Status* status, const double* nis,
                   Index count, const Saved& carried, const Saved& shown) {
  Snapshot snapshot = pattern_;
  const bool keeps_root = options().square_root;
  const int n = pattern_.carried.size();
  Vector state;
  next_id_ = next_id;
  tracks_.reserve(count);
  for (Index row = 0; row < count; ++row) {
    const auto read = [&](const Saved& saved, Gaussian& estimate) {
      read_vector(saved.x.at({row, 0}), "x", n_, state);
      place(options().space, state.data(), estimate);
      read_matrix(saved.P.at({row, 0}), "P", n, n, estimate.P);
      if (saved.root) read_matrix(saved.root.at({row, 0}), "root", n, n, estimate.root);
      if (!keeps_root && (!saved.root || estimate.root.view().isZero(0))) estimate.drop_root();
    };
    read(carried, snapshot.carried);
    read(shown, snapshot.shown);
    snapshot.shows_carried = snapshot.carried.state().view() == snapshot.shown.state().view() &&
                             snapshot.carried.P.view() == snapshot.shown.P.view();
    snapshot.status = status[row];
    if (ids[row] >= next_id || tracks_.find(ids[row]) >= 0)
      throw std::invalid_argument("a stored id is not unique");
    tracks_.append(ids[row], snapshot);
    tracks_.nis[row] = nis[row];
  }
}

}  // namespace kalbound
