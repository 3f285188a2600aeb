// The constraints that C++ users write. Python's own constructors make the same checks.
#include <cmath>
#include <stdexcept>
#include <string>

#include "kalbound/constraints.hpp"

namespace kalbound {
namespace {

template <class Body>
void for_places(Extent extent, Body&& body) {
  const auto count = [](Index size) { return size == Extent::kShared ? 1 : size; };
  for (Index track = 0; track < count(extent.tracks); ++track) {
    for (Index step = 0; step < count(extent.steps); ++step) body(Place{track, step});
  }
}

// Of the values that are not finite, only `infinity` may occur. A `rows` of -1 is free.
Series checked(Series values, const char* name, double infinity, Index rows = -1) {
  if (!values) return values;
  const View& first = values.first();
  if (first.ndim > 1 || (rows >= 0 && first.length() != rows))
    throw_shape(name, rows < 0 ? "(k,)" : "(" + std::to_string(rows) + ",)", first);
  for_places(values.extent(), [&](Place place) {
    for (Index i = 0; i < first.length(); ++i) {
      const double entry = values.at(place).entry(i);
      if (!std::isfinite(entry) && entry != infinity) throw_not_finite(name);
    }
  });
  return values;
}

Series required(Series values, const char* name) {
  if (!values) throw std::invalid_argument(std::string(name) + " has no value");
  return values;
}

// A single column reads as a vector, and only the limits tell it from a row.
Index take_rows(Constraint& constraint, Series rows, const char* name, const Series& limits) {
  constraint.kind = Constraint::Kind::kRows;
  constraint.rows = required(std::move(rows), name);
  const View& first = constraint.rows.first();
  const bool is_column = first.ndim == 1 && first.length() == limits.first().length();
  constraint.rows.reshape(as_matrix(first, name, is_column ? -1 : (first.ndim < 2 ? 1 : -1), -1));
  return constraint.rows.first().shape[0];
}

void take_function(Constraint& constraint, FunctionHolder function) {
  if (!function) throw std::invalid_argument("a nonlinear constraint needs a function");
  constraint.kind = Constraint::Kind::kFunction;
  constraint.function = std::move(function);
}

}  // namespace

Bounds::Bounds(Series lowest, Series highest, Variance softness) {
  lower = checked(std::move(lowest), "lower", -kInfinity);
  upper = checked(std::move(highest), "upper", kInfinity);
  variance = checked(std::move(softness.values), "variance", 0);
  if (!lower || !upper) return;
  Extent extent = lower.extent();
  extent.include(upper.extent());
  const Index common = std::min(lower.first().length(), upper.first().length());
  const Index count = common == 1 ? lower.first().length() * upper.first().length() : common;
  for_places(extent, [&](Place place) {
    for (Index i = 0; i < count; ++i) {
      if (lower.at(place).entry(i) > upper.at(place).entry(i))
        throw std::invalid_argument("lower must not exceed upper, at entry " + std::to_string(i));
    }
  });
}

Equality::Equality(Series A, const Series& b, Variance softness) {
  const Index count = take_rows(*this, std::move(A), "A", b);
  lower = upper = checked(required(b, "b"), "b", 0, count);
  variance = checked(std::move(softness.values), "variance", 0);
}

Inequality::Inequality(Series C, Series d, Variance softness) {
  const Index count = take_rows(*this, std::move(C), "C", d);
  upper = checked(required(std::move(d), "d"), "d", kInfinity, count);
  variance = checked(std::move(softness.values), "variance", 0);
}

NonlinearEquality::NonlinearEquality(FunctionHolder a, const Series& b, Variance softness) {
  take_function(*this, std::move(a));
  lower = upper = checked(required(b, "b"), "b", 0);
  variance = checked(std::move(softness.values), "variance", 0);
}

NonlinearInequality::NonlinearInequality(FunctionHolder c, Series d, Variance softness) {
  take_function(*this, std::move(c));
  upper = checked(required(std::move(d), "d"), "d", kInfinity);
  variance = checked(std::move(softness.values), "variance", 0);
}

}  // namespace kalbound
