#include "solvers/chain/link.hpp"

#include <algorithm>
#include <cmath>

namespace kalbound {

void Link::reset(int n, int rows) {
  used_ = (kParts + kBlocks * small_size(n)) * padded(n);
  if (n != n_) values_.assign(used_ + Index{rows} * padded(n), 0.0);
  n_ = n;
  evidence.clear();
  ties.clear();
  map = spread_ = kNone;
  remove_limits();
}

void Link::reserve_like(const Link& other) {
  if (n_ != other.n_) reset(other.n_, 0);
  values_.reserve(other.values_.size());
  evidence.reserve(other.evidence.capacity());
  ties.reserve(other.ties.capacity());
  limits.reserve(other.limits.capacity());
  holds.reserve(std::min(other.ids(), 4 * n_ + 16));
  turns.reserve(holds.capacity() * 2 * small_size(n_));
}

void Link::remove_limits() {
  double* lower = part(kLower);
  double* upper = part(kUpper);
  for_packs(AnySize{n_}, [&](int at) {
    AnySize::Pack(-kInfinity).store(lower + at);
    AnySize::Pack(kInfinity).store(upper + at);
  });
  limits.clear();
  holds.clear();
}

void Link::clamp() {
  double* x = part(kState);
  for (int j = 0; j < n_; ++j) x[j] = std::clamp(x[j], part(kLower)[j], part(kUpper)[j]);
}

void Link::follow(const Link& before, const double* assumed) {
  const double* transposed = block(kTransition);
  for (int j = 0; j < n_; ++j, transposed += padded(n_))
    add_scaled(AnySize{n_}, before.part(kReference)[j] - assumed[j], transposed, part(kOffset));
}

void Link::set_bounds(const Polyhedron& set) {
  copy(AnySize{n_}, set.lower().data(), part(kLower));
  copy(AnySize{n_}, set.upper().data(), part(kUpper));
}

int Link::append(const double* c) {
  const int place = used_;
  used_ += padded(n_);
  if (static_cast<int>(values_.size()) < used_) values_.resize(used_);
  copy(AnySize{n_}, c, at(place));
  return place;
}

void Link::make_room_for_spread() {
  spread_ = used_;
  used_ += (padded(n_) + small_size(n_)) * padded(n_);
  if (static_cast<int>(values_.size()) < used_) values_.resize(used_);
}

void Link::add_evidence(const double* c, double value, double variance) {
  int count = 0;
  int column = kNone;
  for (int j = 0; j < n_; ++j) {
    if (c[j] == 0) continue;
    ++count;
    column = j;
  }
  evidence.push_back({append(c), count == 1 ? column : kNone, value, std::sqrt(variance)});
}

void Link::add_tie(const double* c, const double* way, double scale, bool informs) {
  ties.push_back({append(c), append(way), informs});
  set_scaled(AnySize{n_}, scale, way, at(ties.back().way));
}

void Link::add_limit(const double* c, Interval own, double variance, Label label) {
  limits.push_back({append(c), label, own, variance});
}

void Link::add_pull(const double* c, double value) {
  add_limit(c, {value, value}, 1, {kNone, 0, 0});
  hold(ids() - 1, 1);
}

void Link::set_map(const Matrix& T) {
  map = used_;
  for (int j = 0; j < small_size(n_); ++j) {
    double* column = at(append(T.row(0)));
    for (int i = 0; i < n_; ++i) column[i] = T(i, j);
  }
}

void Link::hold(int id, double side) {
  if (id < 0 || id >= ids()) return;
  const Interval own = limits_of(id);
  const double limit = side > 0 ? own.upper : own.lower;
  const auto place = std::lower_bound(holds.begin(), holds.end(), id,
                                      [](const Hold& held, int other) { return held.id < other; });
  if (std::isinf(limit) || (place != holds.end() && place->id == id)) return;
  holds.insert(
      place, {id, own.lower == own.upper ? 0 : std::copysign(1.0, side), 0, 0, limit, 0, 0, kNone});
}

void Link::list_hints(std::vector<Hint>& hints) const {
  hints.clear();
  for (const Hold& held : holds) {
    // A multiplier of zero still has the sign of its side.
    const double signed_one = held.side == 0 ? held.wanted : std::copysign(held.wanted, held.side);
    if (!is_pull(held.id)) hints.push_back({held.id, signed_one});
  }
}

double Link::terms(int id, double limit) const {
  const double* reference = part(kReference);
  double total = std::abs(limit);
  if (id < n_) return total + std::abs(reference[id]);
  const double* c = at(limits[id - n_].row);
  for (int j = 0; j < n_; ++j) total += std::abs(c[j] * reference[j]);
  return total;
}

}  // namespace kalbound
