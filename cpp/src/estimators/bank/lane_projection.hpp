// The constrain stage of LaneStepper.
#pragma once

#include <array>
#include <stdexcept>

#include "estimators/bank/lanes.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {

// Active sets up to this size are solved in the lanes.
inline constexpr int kLaneMembers = 6;

// Leaves the constrained estimates in shown_ and shown_P_.
template <class Shape>
void LaneStepper::constrain(Shape shape) {
  double* x = shown_.data();
  trouble_ = trouble_ | limits_.load(places_);
  for (const int j : options_.space.angles())  // a limit on an angle holds modulo a turn
    trouble_ = trouble_ | (-kInfinity < limits_.lower(j)) | (limits_.upper(j) < kInfinity);
  if (!limits_.equalities().empty()) {
    projected_ = P_;
    shown_P_ = projected_.data();
    trouble_ = trouble_ | equalities_.project(limits_, x, projected_.data());
  }
  LanePack unsolved = 0.0;
  if (limits_.has_bounds()) unsolved = project_on_bounds(shape);
  for (int i = 0; i < limits_.rows().rows(); ++i) {
    const Row c = limits_.rows().row(i);
    if (limits_.is_equality(i)) {
      unsolved = unsolved | LaneEqualities::misses(c, limits_.upper(n_ + i), x);
      continue;
    }
    const LanePack value = apply<Shape>(c, x);
    unsolved = unsolved | (value < limits_.lower(n_ + i)) | (limits_.upper(n_ + i) < value);
  }
  for_lanes(wanted_ & bits(unsolved) & ~bits(trouble_), [&](int lane) { project_lane(lane); });
  wrap_angles(x);
}

// The dual method for the usual case, in which bounds enter and none leaves. Each lane takes its
// most violated bound in turn. The result is the optimum wherever the multipliers end with the
// right signs. Returns the mask of the other lanes.
template <class Shape>
LanePack LaneStepper::project_on_bounds(Shape shape) {
  const int n = shape.packs();
  const bool has_weight = options_.method.inverse_weight.rows() > 0;
  const double* G = shown_P_;
  double* x = shown_.data();
  double* held = held_.data();
  struct Member {
    LanePack side, multiplier, inverse_pivot;
    std::array<LanePack, kLaneMembers> parts;
  };
  std::array<Member, kLaneMembers> members;  // NOLINT(*-member-init): filled as they enter
  const auto inside = [&](int j) {
    return min(max(shape.at(x, j), limits_.lower(j)), limits_.upper(j));
  };
  LanePack unsolved = 0.0;
  fill_zero(shape, held);
  int count = 0;
  for (;; ++count) {
    LanePack chosen = -1.0;
    LanePack excess = 0.0;
    LanePack length = 1.0;
    for (int j = 0; j < n; ++j) {
      const LanePack outside = shape.at(x, j) - inside(j);
      const LanePack variance = shape.at(G + shape.place(j), j);
      const LanePack is_worse =
          (0.0 < abs(outside)) & (excess * excess * variance <= outside * outside * length);
      chosen = select(is_worse, j, chosen);
      excess = select(is_worse, outside, excess);
      length = select(is_worse, variance, length);
    }
    const LanePack enters = 0.0 <= chosen;
    if ((bits(enters & !unsolved) & wanted_) == 0) break;
    if (count == kLaneMembers || has_weight) {
      unsolved = unsolved | enters;
      break;
    }

    // w is column `chosen` of G, made orthogonal to the earlier members.
    const auto pick_with = [&](auto&& entry_at) {
      LanePack entry = 0.0;
      for (int j = 0; j < n; ++j) entry = entry | ((chosen == j) & entry_at(j));
      return entry;
    };
    const auto pick = [&](const double* v) {
      return pick_with([&](int j) { return shape.at(v, j); });
    };
    Member& member = members[count];
    double* w = directions_.data() + count * shape.stride();
    for_rows(shape, [&](int i) {
      shape.put(w, i,
                pick_with([&](int j) { return LanePack::load(G + shape.place(i, j * kLanes)); }));
    });
    for (int i = 0; i < count; ++i) {
      const double* earlier = directions_.data() + i * shape.stride();
      member.parts[i] = pick(earlier) * members[i].inverse_pivot;
      add_scaled(shape, -member.parts[i], earlier, w);
    }
    const LanePack pivot = pick(w);
    const LanePack is_safe = enters & (length * 1e-2 < pivot);
    unsolved = unsolved | (enters & !is_safe);
    member.inverse_pivot = is_safe & (1.0 / pivot);
    member.multiplier = excess * member.inverse_pivot;
    member.side = excess;
    active_ = active_ + (enters & 1.0);
    for (int j = 0; j < n; ++j) {
      const LanePack is_held = shape.at(held, j) | (chosen == j);
      const LanePack moved = madd(-member.multiplier, shape.at(w, j), shape.at(x, j));
      shape.put(x, j, select(is_held, inside(j), moved));
      shape.put(held, j, is_held);
    }
  }
  for (int i = count - 1; i >= 0; --i) {
    for (int j = 0; j < i; ++j)
      members[j].multiplier =
          madd(-members[i].multiplier, members[i].parts[j], members[j].multiplier);
    unsolved = unsolved | !(0.0 <= members[i].multiplier * members[i].side);
  }
  return unsolved;
}

inline void LaneStepper::project_lane(int lane) {
  for (int i = 0; i < n_; ++i) {
    single_.x[i] = x_[i * kLanes + lane];
    for (int j = 0; j < n_; ++j) single_.P(i, j) = P_[AnyLanes::place(i, j * kLanes) + lane];
  }
  const Matrix& G = options_.method.inverse_weight;
  bool is_routine = false;
  try {
    const Polyhedron& set = limits_.of_track({places_.tracks[lane], places_.step});
    projector_.project(set, {G.rows() > 0 ? G : single_.P, G.rows() > 0}, single_.x.data(),
                       solution_);
    is_routine = solution_.status == kOk && !solution_.active.empty();
  } catch (const std::runtime_error&) {
    is_routine = false;  // the Filter will meet the same fault, and report it
    projector_ = {};
    single_.reset(n_, false);
  }
  const LanePack own = mask_of(1U << lane);
  if (!is_routine) trouble_ = trouble_ | own;
  for (int i = 0; i < n_; ++i) shown_[i * kLanes + lane] = single_.x[i];
  active_ = select(own, static_cast<double>(solution_.inequalities()), active_);
}

}  // namespace kalbound
