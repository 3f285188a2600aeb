// A Chart's constraints. Linear ones on a quaternion are curved in its coordinates, and those on
// angles hold modulo a turn.
#include <algorithm>
#include <cmath>

#include "model/chart.hpp"

namespace kalbound {
namespace {

constexpr double kTurn = 2 * kPi;

// The limits, moved by the whole turns that put `value` nearest to their middle. A missing one
// stands for the cut at half a turn.
Interval turned_towards(Interval limits, double value, double turn) {
  const bool is_closed = limits.lower > -kInfinity && limits.upper < kInfinity;
  if (is_closed && limits.upper - limits.lower >= turn) return {};
  const double middle = is_closed ? (limits.lower + limits.upper) / 2 : 0;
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
  std::vector<int>& rotations = sheet.flat.constraints.rotations;
  if (rotations.size() != 3 * space().quaternions().size()) {
    for (const Space::Quaternion& q : space().quaternions())
      rotations.insert(rotations.end(), {q.coordinate, q.coordinate + 1, q.coordinate + 2});
  }
  std::size_t count = 0;
  for (const NonlinearConstraint& constraint : given.nonlinear) {
    NonlinearConstraint& own = add_curved(sheet, count++, constraint.function.get(), nullptr);
    own.limits = constraint.limits;
    own.variances = constraint.variances;
    own.index = constraint.index;
    own.first_row = 0;
  }
  // Returns the row, as zeros.
  const auto add_row = [&](Interval limits, Label label, double variance) -> Rows& {
    const std::size_t position = count - given.nonlinear.size();
    if (position == sheet.curved_rows.size()) sheet.curved_rows.emplace_back();
    Rows& row = sheet.curved_rows[position];
    row.edit().reset(1, n);
    NonlinearConstraint& own = add_curved(sheet, count++, nullptr, &row);
    own.limits.assign(1, limits);
    own.variances.assign(1, variance);
    own.index = label.constraint;
    own.first_row = label.row;
    return row;
  };
  sheet.limits_angles = false;
  for (int j = 0; j < n && given.hard.has_bounds(); ++j) {
    const Interval limits = given.hard.limits(j);
    sheet.limits_angles |= is_angle_[j] != 0 && limits.is_limited();
    if (space().coordinate(j) >= 0 || !binds_a_quaternion(limits)) continue;
    // A band, because pinning a state by its bounds leaves P alone.
    const double upper = std::max(limits.upper, std::nextafter(limits.lower, kInfinity));
    Rows& row = add_row({limits.lower, upper}, given.hard.label(j, limits.upper < 1 ? 1 : -1), 0);
    row.edit()(0, j) = 1;
    row.index();
  }
  for_linear_rows(given, [&](Row c, Interval limits, Label label, double variance) {
    sheet.limits_angles |=
        std::any_of(c.columns, c.columns + c.count, [this](int j) { return is_angle_[j] != 0; });
    if (!reads_quaternion(c)) return;
    Rows& row = add_row(limits, label, variance);
    std::copy_n(c.values, n, row.edit().data());
    row.index();
  });
  for (; curved.size() > count; curved.pop_back())
    sheet.spare_constraints[curved.size() - 1] = std::move(curved.back().function);
  for (NonlinearConstraint& own : curved)
    static_cast<ChartFunction&>(*own.function).set_limits(own.limits);
  if (sheet.limits_angles) space().own_coordinates(anchors_.present.data(), coordinates_.data());
  write_limits(sheet, coordinates_.data());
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
    if (is_angle_[index] != 0) limits = turned_towards(sector(limits), x[j], kTurn);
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
  const double unit = c.count > 0 ? std::abs(c.values[c.columns[0]]) : 0;
  const auto is_unit_angle = [&](int index) {
    return is_angle_[index] != 0 && std::abs(c.values[index]) == unit;
  };
  if (c.count > 0 && std::all_of(c.columns, c.columns + c.count, is_unit_angle)) {
    double value = 0;
    for (int e = 0; e < c.count; ++e)
      value += c.values[c.columns[e]] * x[space().coordinate(c.columns[e])];
    return flat.append_row(row_.data(), turned_towards(limits, value, unit * kTurn), label,
                           variance);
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
