#include "kalbound/detail/tracks.hpp"

#include <algorithm>

#include "linalg/shape.hpp"

namespace kalbound {

EstimateStore::EstimateStore(const Space& space)
    : n_(space.dimension()),
      anchored_(space.has_quaternions() ? space.size() : 0),
      fields_(n_ + n_ * (n_ + 1) / 2 + anchored_) {}

Index EstimateStore::offset(Index slot) const {
  return (slot - slot % kLanes) * fields_ + slot % kLanes;
}

double* EstimateStore::block(Index index) { return values_.data() + offset(index * kLanes); }

void EstimateStore::resize(Index tracks) {
  const auto size = static_cast<std::size_t>((tracks + kLanes - 1) / kLanes * kLanes * fields_);
  if (size <= values_.size()) return;
  // Growth by a quarter keeps appending amortised and the memory near what the tracks need.
  if (size > values_.capacity())
    values_.reserve(std::max(size, values_.size() + values_.size() / 4));
  values_.resize(size, 0.0);
  rooted_.resize((tracks + kLanes - 1) / kLanes);
  roots_.resize(rooted_.size());
}

bool EstimateStore::has_roots() const {
  return std::any_of(rooted_.begin(), rooted_.end(), [](unsigned lanes) { return lanes != 0; });
}

const double* EstimateStore::root(Index slot) const {
  if ((rooted_[slot / kLanes] >> slot % kLanes & 1U) == 0) return nullptr;
  return roots_[slot / kLanes].data() + slot % kLanes * n_ * n_;
}

// Returns the place for the root, or null.
double* EstimateStore::set_root(Index slot, bool has_root) {
  std::uint8_t& lanes = rooted_[slot / kLanes];
  if (lanes == 0 && !has_root) return nullptr;
  std::vector<double>& roots = roots_[slot / kLanes];
  if (has_root) roots.resize(static_cast<std::size_t>(kLanes) * n_ * n_);
  const unsigned own = 1U << slot % kLanes;
  lanes = static_cast<std::uint8_t>(has_root ? lanes | own : lanes & ~own);
  if (lanes == 0) roots = std::vector<double>();
  return has_root ? roots.data() + slot % kLanes * n_ * n_ : nullptr;
}

void EstimateStore::load(Index slot, Gaussian& estimate) const {
  const double* track = values_.data() + offset(slot);
  Index field = 0;
  for (int i = 0; i < n_; ++i) estimate.x[i] = track[kLanes * field++];
  for (int i = 0; i < n_; ++i) {
    for (int j = 0; j <= i; ++j) estimate.P(i, j) = estimate.P(j, i) = track[kLanes * field++];
  }
  for (int i = 0; i < anchored_; ++i) estimate.anchor[i] = track[kLanes * field++];
  const double* own = root(slot);
  if (own == nullptr) return estimate.drop_root();
  estimate.root = Eigen::Map<const Matrix::Dense>(own, n_, n_);
}

void EstimateStore::load_state(Index slot, double* state) const {
  const Index first = anchored_ > 0 ? fields_ - anchored_ : 0;
  const double* entries = values_.data() + offset(slot) + first * kLanes;
  for (Index i = 0; i < std::max(n_, anchored_); ++i) state[i] = entries[i * kLanes];
}

void EstimateStore::store(Index slot, const Gaussian& estimate) {
  double* track = values_.data() + offset(slot);
  Index field = 0;
  for (int i = 0; i < n_; ++i) track[kLanes * field++] = estimate.x[i];
  for (int i = 0; i < n_; ++i) {
    for (int j = 0; j <= i; ++j) track[kLanes * field++] = estimate.P(i, j);
  }
  for (int i = 0; i < anchored_; ++i) track[kLanes * field++] = estimate.anchor[i];
  double* own = set_root(slot, estimate.is_square_root());
  if (own != nullptr) Eigen::Map<Matrix::Dense>(own, n_, n_) = estimate.root.view();
}

void EstimateStore::move(Index from, Index to) {
  for (Index field = 0; field < fields_; ++field) {
    values_[offset(to) + kLanes * field] = values_[offset(from) + kLanes * field];
  }
  double* own = set_root(to, root(from) != nullptr);
  if (own != nullptr) std::copy_n(root(from), n_ * n_, own);
  set_root(from, false);
}

Index Tracks::find(TrackId id) const {
  if (id >= 0 && id < size() && ids_[id] == id) return id;
  const auto place = moved_.find(id);
  return place == moved_.end() ? -1 : place->second;
}

void Tracks::reserve(Index tracks) {
  carried.resize(tracks);
  if (has_shown_) shown.resize(tracks);
  nis.resize(std::max<std::size_t>(nis.size(), (tracks + kLanes - 1) / kLanes * kLanes));
}

void Tracks::allow_shown() {
  has_shown_ = true;
  shown.resize(size());
}

void Tracks::append(TrackId id, const Snapshot& snapshot) {
  const Index slot = size();
  if (!snapshot.shows_carried) allow_shown();
  reserve(slot + 1);
  if (id != slot) moved_[id] = slot;
  ids_.push_back(id);
  shows_carried.push_back(1);
  status.push_back(snapshot.status);
  nis[slot] = kMissing;
  store(slot, snapshot);
}

void Tracks::remove(Index slot) {
  const Index last = size() - 1;
  moved_.erase(ids_[slot]);
  if (slot != last) {
    carried.move(last, slot);
    if (has_shown_) shown.move(last, slot);
    ids_[slot] = ids_[last];
    shows_carried[slot] = shows_carried[last];
    status[slot] = status[last];
    nis[slot] = nis[last];
    moved_[ids_[slot]] = slot;
  }
  ids_.pop_back();
  shows_carried.pop_back();
  status.pop_back();
}

void Tracks::load(Index slot, Snapshot& snapshot) const {
  carried.load(slot, snapshot.carried);
  snapshot.shows_carried = shows_carried[slot] != 0;
  if (!snapshot.shows_carried) shown.load(slot, snapshot.shown);
  snapshot.observation.has_happened = snapshot.has_moved = false;
  snapshot.solution.clear();
  snapshot.status = status[slot];
}

void Tracks::store(Index slot, const Snapshot& snapshot) {
  carried.store(slot, snapshot.carried);
  shows_carried[slot] = static_cast<char>(snapshot.shows_carried);
  if (!snapshot.shows_carried) shown.store(slot, snapshot.shown);
}

}  // namespace kalbound
