// Which of an argument's axes are the tracks, which is time, and which are its own.
#pragma once

#include "arrays.hpp"
#include "kalbound/series.hpp"

namespace kalbound::python {

// The leading axes that a call allows. -1 where it has no such axis.
struct Axes {
  Index tracks = -1;
  Index steps = -1;
  Index detections = -1;  // in the place of the steps, and only where a value is marked so
  // Set when a bank holds a part of a larger one: the number of its first track and of its tracks,
  // and the names of the arguments that were cut to that part.
  Index first_track = 0;
  Index own_tracks = 0;
  py::handle cut;
  bool is_quiet = false;  // the caller has had its warnings

  bool is_plain() const { return tracks < 0 && steps < 0; }
  bool is_cut(const char* name) const { return cut && cut.contains(name); }
  // For an argument whose own shape is unknown: how many of its axes look like ours.
  int count_leading(const View& view, const char* name) const;
  // For a vector as long as one of the axes, which was read as `is_fixed` says.
  void warn_of_doubt(const char* name, const View& view, bool is_fixed) const;
};

// The full shape of a matrix. It may be given with fewer axes, as read_matrix() and
// read_covariance() allow.
struct Form {
  int rows, cols;
  bool is_covariance;
  bool is_sensor;  // if so, the measurement says how many rows it has

  bool admits(const View& view) const;
};

Series split_axes(const Argument& argument, int own_axes, const Axes& axes, const char* name);
// The last `own_axes` belong to the value, if it has as many. Its marks overrule that.
inline Series as_series(const Argument& argument, int own_axes, const Axes& axes,
                        const char* name) {
  if (!argument.marks && argument.view.ndim <= own_axes) return Series(argument.view);
  return split_axes(argument, own_axes, axes, name);
}
// Makes `series` the value as it is, if that needs no conversion and has at most `own_axes`.
EIGEN_ALWAYS_INLINE bool borrow_directly(py::handle value, int own_axes, Series& series) {
  View& view = series.borrow();
  if (view_directly(value, view) && view.ndim <= own_axes) return true;
  series.clear();
  return false;
}
// For a vector of `size` entries, given as a column or, if there is one entry, as a scalar.
Series as_vectors(const Argument& given, Index size, const Axes& axes, const char* name);
// Reads it as full matrices if that fits, and otherwise in the one shorter form that does.
Series as_matrices(const Argument& argument, const Form& form, const Axes& axes, const char* name);
// Whether a square array, as long as the tracks, is a diagonal for each: it can be no covariance.
bool is_diagonal_per_track(const View& view, const Axes& axes, const char* name);
// Warns of a diagonal that, at any other length, would be read as a number for each step or track.
// `known` is the length of an earlier vector that could be nothing else.
void check_diagonal(const Series& series, const Axes& axes, const char* name, Index& known);

}  // namespace kalbound::python
