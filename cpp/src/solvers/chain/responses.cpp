#include "solvers/chain/responses.hpp"

#include <algorithm>
#include <utility>

#include "solvers/chain/chain.hpp"
#include "solvers/chain/products.hpp"

namespace kalbound {
namespace {

// The least that a row's variance, given the evidence and the other holds, may be of its own.
constexpr double kLeastLeft = 1e-6;

}  // namespace

void Responses::reserve(int n, Index links) {
  const auto size = static_cast<std::size_t>(2 * (8 + 4 * n) + 2) * links * padded(n);
  if (trajectories_.size() >= size) return;
  most_ = 8 + 4 * n;
  trajectories_.resize(size);
  parts_.reserve(links);
  members_.resize(most_);
  factor_.resize(static_cast<std::size_t>(most_) * most_);
  for (std::vector<double>* own : {&inverse_pivots_, &violations_, &multipliers_})
    own->resize(most_);
  noises_.reset(2 * padded(n));
}

template <class Shape>
KALBOUND_INLINE void Responses::begin(Shape shape, Ring<Link>& links) {
  reserve(shape.n, links.size());
  length_ = links.size() * shape.stride();
  parts_.resize(links.size());
  trajectory_count_ = 2;
  factored_ = 0;
  double* free = trajectory(0);
  for (Index k = 0; k < links.size(); ++k, free += shape.stride()) {
    Link& own = links[k];
    const double* spread = k > 0 ? own.at(own.spread_place()) : nullptr;
    parts_[k] = {&own, own.block(shape, Link::kRoot), spread};
    copy(shape, own.part(shape, Link::kState), free);
    for (Link::Hold& held : own.holds) held.response = Link::kNone;
  }
}

// The row's slopes are carried from its link to the last, and the unit noises back to the first.
template <class Shape>
KALBOUND_INLINE void Responses::find_response(Shape shape, Index index, const Member& member) {
  static_assert(Link::kBack == Link::kRoot + 1);
  const Index stride = shape.stride();
  const Parts* own = parts_.data() + index;
  const Parts* last = &parts_.back();
  double* x = trajectory(member.response) + index * stride;
  fill_zero(shape, x);
  for_rows(shape, [&](int i) KALBOUND_INLINE_LAMBDA {
    const double* B = own->root + i * stride;
    x[i] = member.row != nullptr ? dot(shape, B, member.row) : B[member.held->id];
  });
  const Parts* part = own;
  for (; part != last; x += stride) add_product(shape, x, (++part)->spread, nullptr, x + stride);

  double* u = noises_.data();
  double* before = u + stride;
  copy(shape, x, u);
  for (; part != own; --part, x -= stride, std::swap(u, before)) {
    add_product(shape, x - stride, part->spread + stride * stride, nullptr, before);
    add_product(shape, u, part->root + shape.size() * stride, before, before);
    add_product(shape, u, part->root, nullptr, x);
  }
  for (; part != parts_.data(); --part, x -= stride, std::swap(u, before)) {
    add_product(shape, u, part->root + shape.size() * stride, nullptr, before);
    add_product(shape, u, part->root, nullptr, x);
  }
  add_product(shape, u, part->root, nullptr, x);
}

template <class Shape>
KALBOUND_INLINE bool Responses::factor_row(Shape shape, int i, const Link& own) {
  const auto value = [&](const Member& member, const double* states) {
    return member.row != nullptr ? dot(shape, member.row, states + member.place)
                                 : states[member.place];
  };
  const Member& member = members_[i];
  const double* response = trajectory(member.response);
  double* L = factor(i);
  double* unscaled = multipliers_.data();
  double pivot = value(member, response) + own.softness(member.held->id);
  double violation = value(member, trajectory(0)) - member.held->limit;
  for (int j = 0; j < i; ++j) {
    const double* earlier = factor(j);
    double entry = value(members_[j], response);
    for (int e = 0; e < j; ++e) entry -= unscaled[e] * earlier[e];
    unscaled[j] = entry;
    L[j] = entry * inverse_pivots_[j];
    pivot -= L[j] * entry;
    violation -= L[j] * violations_[j];
  }
  inverse_pivots_[i] = 1 / pivot;
  violations_[i] = violation;
  return pivot > kLeastLeft * own.spread(member.held->id, own.part(Link::kVariances)) + 1e-250;
}

template <class Shape>
KALBOUND_INLINE const double* Responses::solve(Shape shape) {
  int count = 0;
  Index index = 0;
  for (const Parts& part : parts_) {
    Link& own = *part.link;
    for (Link::Hold& held : own.holds) {
      const bool is_new = held.response == Link::kNone;
      if (count == most_ || (is_new && trajectory_count_ == 2 * most_ + 2)) return nullptr;
      if (is_new) held.response = trajectory_count_++;
      Member& member = members_[count];
      member.held = &held;
      // The rows of the factor before the first change stay as they are.
      if (count >= factored_ || member.response != held.response) {
        const bool is_bound = held.id < shape.n;
        member.row = is_bound ? nullptr : own.at(own.limits[held.id - shape.n].row);
        member.place = index * shape.stride() + (is_bound ? held.id : 0);
        member.response = held.response;
        if (is_new) find_response(shape, index, member);
        if (!factor_row(shape, count, own)) return nullptr;
        factored_ = count + 1;
      }
      ++count;
    }
    ++index;
  }
  factored_ = count;
  if (count == 0) return trajectory(0);

  double* multipliers = multipliers_.data();
  for (int i = 0; i < count; ++i) multipliers[i] = violations_[i] * inverse_pivots_[i];
  const double* from = trajectory(0);
  double* states = trajectory(1);
  for (int i = count - 1; i >= 0; --i, from = states) {
    const double multiplier = multipliers[i];
    const double* L = factor(i);
    const double* response = trajectory(members_[i].response);
    members_[i].held->wanted = multiplier;
    for (int j = 0; j < i; ++j) multipliers[j] -= L[j] * multiplier;
    for (Index at = 0; at < length_; at += Entries::kWidth)
      madd(Entries(-multiplier), Entries::load(response + at), Entries::load(from + at))
          .store(states + at);
  }
  return states;
}

bool Chain::respond() {
  return with_small_size(links_[0].size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
    if (!std::exchange(has_responses_, true)) responses_.begin(shape, links_);
    const double* states = responses_.solve(shape);
    if (states == nullptr) return false;
    for (Index k = size() - 1; k >= 0; --k) {
      Link& link = responses_.link(k);
      copy(shape, states + k * shape.stride(), link.part(shape, Link::kState));
      inspect(shape, k, link);
    }
    return true;
  });
}

}  // namespace kalbound
