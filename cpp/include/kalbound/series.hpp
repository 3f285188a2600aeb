// A number, a vector or a matrix: one for all steps and tracks, or one for each.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <limits>
#include <memory>
#include <vector>

#include "kalbound/detail/view.hpp"

namespace kalbound {

struct Place {
  Index track = 0;
  Index step = 0;
};

// For how many tracks and steps there are values.
struct Extent {
  static constexpr Index kShared = std::numeric_limits<Index>::max();  // one serves them all

  Index tracks = kShared;
  Index steps = kShared;

  bool varies_by_track() const { return tracks != kShared; }
  bool varies() const { return (tracks & steps) != kShared; }
  void include(Extent other) {
    tracks = std::min(tracks, other.tracks);
    steps = std::min(steps, other.steps);
  }
};

// Holds a copy of its values, unless it is made from a View.
class Series {
 public:
  Series() = default;  // no value
  // NOLINTBEGIN(google-explicit-constructor): a plain value is a series
  Series(double value) : Series({value}) {}
  Series(std::initializer_list<double> entries);
  template <class Derived>
  Series(const Eigen::DenseBase<Derived>& value) : Series(copy_of(value.derived().matrix())) {}
  // NOLINTEND(google-explicit-constructor)
  explicit Series(const View& first, Extent extent = {}, Place strides = {})
      : first_(first), extent_(extent), strides_(strides), has_value_(true) {}

  // Copies values of one shape, to stand for the steps or else for the tracks.
  static Series stack(const std::vector<Series>& values, bool is_per_track);

  // Makes it one value for all, whose view the caller then writes.
  View& borrow() {
    has_value_ = true;
    extent_ = {};
    strides_ = {};
    return first_;
  }
  void clear() {
    has_value_ = false;
    extent_ = {};
  }

  explicit operator bool() const { return has_value_; }
  const Extent& extent() const { return extent_; }
  const View& first() const { return first_; }
  // The same entries as first(), in another shape.
  void reshape(const View& view) { first_ = view; }
  const double* data(Place place) const {
    return first_.data + place.track * strides_.track + place.step * strides_.step;
  }
  View at(Place place) const {
    View view = first_;
    view.data = data(place);
    return view;
  }
  // Throws std::invalid_argument, naming `name`, if it has no value there.
  void check(Place place, const char* name) const {
    if (place.track >= extent_.tracks || place.step >= extent_.steps) throw_too_short(name);
  }

 private:
  static Series copy_of(const MatrixRef& value);
  [[noreturn]] void throw_too_short(const char* name) const;

  View first_;
  Extent extent_;
  Place strides_;
  bool has_value_ = false;
  std::shared_ptr<const std::vector<double>> owner_;
};

// `values` is a container of numbers, of Eigen vectors or of Eigen matrices.
template <class Container>
Series per_step(const Container& values) {
  return Series::stack({std::begin(values), std::end(values)}, false);
}

// Its entries may also be the results of per_step().
template <class Container>
Series per_track(const Container& values) {
  return Series::stack({std::begin(values), std::end(values)}, true);
}

}  // namespace kalbound
