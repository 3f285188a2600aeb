// An argument that may have a track axis, a time axis, or both, in front of its own shape.
#pragma once

#include "arrays.hpp"

namespace kalbound::python {

// The leading axes that a call allows. -1 where it has no such axis.
struct Axes {
  Index tracks = -1;
  Index steps = -1;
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

class Series {
 public:
  // The last `own_axes` belong to the value, if it has as many. Its marks overrule that.
  void assign(Array array, int own_axes, const Axes& axes, const char* name);
  // For a vector of `size` entries, given as a column or, if there is one entry, as a scalar.
  void assign_vector(Array array, Index size, const Axes& axes, const char* name);
  // Reads it as full matrices if that fits, and otherwise in the one shorter form that does.
  void assign_matrix(Array array, const Form& form, const Axes& axes, const char* name);
  // The same entries as first(), in another shape.
  void reshape(const View& view) { view_ = view; }
  void release() { owner_ = py::object(); }

  explicit operator bool() const { return static_cast<bool>(owner_); }
  bool varies() const { return by_track_ || by_step_; }
  bool varies_by_track() const { return by_track_; }
  const View& first() const { return view_; }
  View at(Index track, Index step) const {
    View view = view_;
    view.data += track * track_stride_ + step * step_stride_;
    return view;
  }

 private:
  void check_diagonal(const Axes& axes, const char* name);

  py::object owner_;
  View view_;
  Index track_stride_ = 0, step_stride_ = 0;
  bool by_track_ = false, by_step_ = false;
  Index known_diagonal_ = 0;  // the length of an earlier vector that could be nothing else
};

}  // namespace kalbound::python
