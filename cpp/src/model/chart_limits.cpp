// A Chart's constraints. Linear ones on a quaternion are curved in its coordinates, and those on
// angles hold modulo a turn.
#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "model/chart.hpp"

namespace kalbound {
namespace {

constexpr double kTurn = 2 * kPi;

// The limits, moved by the whole turns that put `value` nearest to the middle of `span`. An end
// that it lacks stands for the cut at half a turn.
Interval turned_towards(Interval limits, Interval span, double value, double turn) {
  const bool is_closed = span.lower > -kInfinity && span.upper < kInfinity;
  if (is_closed && span.upper - span.lower >= turn) return {};
  const double middle = is_closed ? (span.lower + span.upper) / 2 : 0;
  const double shift = turn * std::rint((value - middle) / turn);
  return {limits.lower + shift, limits.upper + shift};
}

// Of a bound on an angle, with the cut for an end that is missing. No limit if it admits all.
Interval sector(Interval limits) {
  if ((limits.lower <= -kPi && limits.upper >= kPi) ||
      (limits.upper - limits.lower >= kTurn && limits.upper - limits.lower < kInfinity))
    return {};
  if (limits.lower == -kInfinity) limits.lower = std::min(-kPi, limits.upper) + 1e-12;
  if (limits.upper == kInfinity) limits.upper = std::max(kPi, limits.lower + 1e-12) - 1e-12;
  return {std::min(limits.lower, limits.upper), std::max(limits.lower, limits.upper)};
}

bool binds_a_quaternion(Interval limits) { return limits.lower > -1 || limits.upper < 1; }

// Calls body(c, limits, label, variance) for each linear row.
template <class Body>
void for_linear_rows(const Constraints& constraints, Body&& body) {
  for (const Polyhedron* set : {&constraints.hard, &constraints.soft}) {
    for (int i = 0; i < set->rows().rows(); ++i) {
      const int id = set->dimension() + i;
      body(set->rows().row(i), set->limits(id), set->label(id, 0),
           set == &constraints.soft ? constraints.soft_variances[i] : 0);
    }
  }
}

// The limits of c'x, with an end that they lack taken from the bounds and rows that are multiples
// of c. A sector is often written as two rows.
Interval completed(const Constraints& constraints, Row c, Interval limits) {
  if (limits.lower > -kInfinity && limits.upper < kInfinity) return limits;
  const int first = c.columns[0];
  Interval others;
  const auto include = [&](Interval own, double scale) {
    if (scale < 0) std::swap(own.lower, own.upper);
    others = {std::max(others.lower, own.lower * scale), std::min(others.upper, own.upper * scale)};
  };
  if (c.count == 1) include(constraints.hard.limits(first), c.values[first]);
  for_linear_rows(constraints, [&](Row other, Interval own, Label /*label*/, double /*variance*/) {
    const double scale = c.values[first] / other.values[first];
    const auto is_alike = [&](int j) {
      return std::abs(other.values[j] * scale - c.values[j]) <=
             4 * kEpsilon * std::abs(c.values[j]);
    };
    if (other.count == c.count && std::all_of(c.columns, c.columns + c.count, is_alike))
      include(own, scale);
  });
  return {limits.lower > -kInfinity ? limits.lower : others.lower,
          limits.upper < kInfinity ? limits.upper : others.upper};
}

}  // namespace

NonlinearConstraint& Chart::add_curved(Sheet& sheet, std::size_t position, Function* function,
                                       const Rows* row) {
  std::vector<NonlinearConstraint>& all = sheet.flat.constraints.nonlinear;
  if (position == all.size()) all.emplace_back();
  if (position == sheet.spare_constraints.size()) sheet.spare_constraints.emplace_back();
  wrap(all[position].function, sheet.spare_constraints[position], Role::kConstraint, function, row,
       "a constraint");
  return all[position];
}

void Chart::open_constraints(Sheet& sheet) {
  const int n = space().size();
  Constraints& given = sheet.given->constraints;
  std::vector<NonlinearConstraint>& curved = sheet.flat.constraints.nonlinear;
  given.fit(n);
  std::size_t count = 0;
  for (const NonlinearConstraint& constraint : given.nonlinear) {
    NonlinearConstraint& own = add_curved(sheet, count++, constraint.function.get(), nullptr);
    own.limits = constraint.limits;
    own.variances = constraint.variances;
    own.index = constraint.index;
    own.first_row = 0;
  }
  // The rows of one constraint that follow each other are one function.
  const auto add_row = [&](const double* c, Interval limits, Label label, double variance) {
    std::size_t position = count - given.nonlinear.size();
    const NonlinearConstraint* last = position > 0 ? &curved[count - 1] : nullptr;
    if (last == nullptr || last->index != label.constraint ||
        last->first_row + static_cast<int>(last->limits.size()) != label.row) {
      if (position == sheet.curved_rows.size()) sheet.curved_rows.emplace_back();
      sheet.curved_rows[position].clear(n);
      NonlinearConstraint& own =
          add_curved(sheet, count++, nullptr, &sheet.curved_rows[position++]);
      own.limits.clear();
      own.variances.clear();
      own.index = label.constraint;
      own.first_row = label.row;
    }
    sheet.curved_rows[position - 1].append(c);
    curved[count - 1].limits.push_back(limits);
    curved[count - 1].variances.push_back(variance);
  };
  sheet.limits_angles = false;
  for (int j = 0; j < n && given.hard.has_bounds(); ++j) {
    const Interval limits = given.hard.limits(j);
    sheet.limits_angles |= is_angle_[j] != 0 && limits.is_limited();
    if (space().coordinate(j) >= 0 || !binds_a_quaternion(limits)) continue;
    // A band, because pinning a state by its bounds leaves P alone.
    const double upper = std::max(limits.upper, std::nextafter(limits.lower, kInfinity));
    axis_.reset(n);
    axis_[j] = 1;
    add_row(axis_.data(), {limits.lower, upper}, given.hard.label(j, limits.upper < 1 ? 1 : -1), 0);
  }
  for_linear_rows(given, [&](Row c, Interval limits, Label label, double variance) {
    sheet.limits_angles |=
        std::any_of(c.columns, c.columns + c.count, [this](int j) { return is_angle_[j] != 0; });
    if (reads_quaternion(c)) add_row(c.values, limits, label, variance);
  });
  for (; curved.size() > count; curved.pop_back())
    sheet.spare_constraints[curved.size() - 1] = std::move(curved.back().function);
  if (!given.maps.empty() || !sheet.flat.constraints.maps.empty()) open_maps(sheet);
  sheet.holds_rotations = false;
  for (NonlinearConstraint& own : curved) {
    const bool holds = space().has_quaternions() && own.has_hard_equality();
    static_cast<ChartFunction&>(*own.function).set_constraint(own, holds);
    sheet.holds_rotations |= holds;
  }
  if (sheet.limits_angles) space().own_coordinates(anchors_.present.data(), coordinates_.data());
  write_limits(sheet, coordinates_.data());
}

void Chart::open_maps(Sheet& sheet) const {
  sheet.flat.constraints.maps = sheet.given->constraints.maps;
  for (MapConstraint& map : sheet.flat.constraints.maps) {
    for (int& index : map.position) {
      if (is_angle_[index] != 0 || space().coordinate(index) < 0)
        throw std::invalid_argument("a map's position must not be an Angle or in a Quaternion");
      index = space().coordinate(index);
    }
  }
}

void Chart::place_limits(const double* x) {
  if (present_.limits_angles) write_limits(present_, x);
  for (std::size_t i = 0; i < present_.flat.ahead.size(); ++i) {
    if (ahead_[i].limits_angles) write_limits(ahead_[i], x);
  }
}

void Chart::write_limits(Sheet& sheet, const double* x) {
  const Constraints& given = sheet.given->constraints;
  Constraints& flat = sheet.flat.constraints;
  const auto has_rows = [](const Constraints& own) {
    return !own.hard.is_whole_space() || !own.soft_variances.empty();
  };
  if (!has_rows(given) && !has_rows(flat) && flat.hard.dimension() > 0) return;
  flat.reset_linear(space().dimension());
  for (int index = 0; index < space().size() && given.hard.has_bounds(); ++index) {
    const int j = space().coordinate(index);
    if (j < 0) continue;
    Interval limits = given.hard.limits(index);
    if (is_angle_[index] != 0 && limits.is_limited()) {
      axis_.reset(space().size());
      axis_[index] = 1;
      const Interval whole = completed(given, {axis_.data(), &index, 1}, limits);
      const bool is_closed = whole.upper - whole.lower < kInfinity;
      limits = turned_towards(is_closed ? limits : sector(limits), sector(whole), x[j], kTurn);
      if (!sector(whole).is_limited()) limits = {};
    }
    const Interval own = given.hard.limits(index);
    flat.hard.add_bound(j, {limits.lower, kInfinity},
                        given.hard.label(index, own.lower > -kInfinity ? -1 : 1).constraint);
    flat.hard.add_bound(j, {-kInfinity, limits.upper},
                        given.hard.label(index, own.upper < kInfinity ? 1 : -1).constraint);
  }
  for_linear_rows(given, [&](Row c, Interval limits, Label label, double variance) {
    if (!reads_quaternion(c)) write_row(sheet, c, limits, label, variance, x);
  });
}

// A sum or difference of angles is an angle. Any other row reads them as they are wrapped, and so
// must not carry one across the cut.
void Chart::write_row(Sheet& sheet, Row c, Interval limits, Label label, double variance,
                      const double* x) {
  Constraints& flat = sheet.flat.constraints;
  compress(c, row_.data());
  if (space().sums_angles(c)) {
    double value = 0;
    for (int e = 0; e < c.count; ++e)
      value += c.values[c.columns[e]] * x[space().coordinate(c.columns[e])];
    const double turn = std::abs(c.values[c.columns[0]]) * kTurn;
    const Interval span = completed(sheet.given->constraints, c, limits);
    return flat.append_row(row_.data(), turned_towards(limits, span, value, turn), label, variance);
  }
  for (int e = 0; e < c.count; ++e) {
    if (is_angle_[c.columns[e]] == 0) continue;
    const int j = space().coordinate(c.columns[e]);
    const double turns = kTurn * std::rint(x[j] / kTurn);
    limits = {limits.lower + row_[j] * turns, limits.upper + row_[j] * turns};
    if (variance == 0 && !flat.hard.limits(j).is_limited())
      flat.hard.add_bound(j, {turns - kPi + 1e-12, turns + kPi - 1e-12}, label.constraint);
  }
  flat.append_row(row_.data(), limits, label, variance);
}

void Chart::to_state(const double* x, double* state) const {
  space().to_state(anchors_.present.data(), x, state);
  space().normalize(state);
  const Polyhedron& hard = present_.given->constraints.hard;
  for (int j = 0; j < space().size() && hard.has_bounds(); ++j) {
    if (is_angle_[j] == 0 && space().coordinate(j) >= 0) continue;
    const Interval limits = hard.limits(j);
    const double inside = std::clamp(state[j], limits.lower, limits.upper);
    if (std::abs(inside - state[j]) < 1e-11 && inside > -kPi && inside <= kPi) state[j] = inside;
  }
}

}  // namespace kalbound
