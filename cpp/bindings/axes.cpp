#include "axes.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace kalbound::python {
namespace {

// What the axes in front of a value stand for.
struct Leading {
  bool by_track = false, by_step = false, fits = true;
};

Leading match(const View& whole, int leading, Marks marks, const Axes& axes, const char* name) {
  if (leading == 0) return {};
  if (leading > whole.ndim) return {false, false, false};
  const bool is_cut = axes.is_cut(name);
  const Index tracks = is_cut ? axes.own_tracks : axes.tracks;
  const Index first = whole.shape[0];
  const Index steps = marks.per_detection() ? axes.detections : axes.steps;
  if (leading == 2 && tracks >= 0 && steps >= 0) {
    const bool by_track = first == tracks;
    const bool by_step = whole.shape[1] == steps;
    return {by_track, by_step, (by_track || first == 1) && (by_step || whole.shape[1] == 1)};
  }
  const bool by_track = first == tracks && !marks.per_step();
  const bool by_step = first == steps && !is_cut && !marks.per_track();
  return {by_track, by_step, leading == 1 && (by_track != by_step || (by_track && first == 1))};
}

constexpr const char* kHowToSay = ". kb.fixed, kb.per_step and kb.per_track say which is meant";

[[noreturn]] void throw_marks(const char* name, const Argument& argument, const Axes& axes) {
  const auto demand = [](bool is_marked, Index count, const std::string& unit) -> std::string {
    if (!is_marked) return "";
    return ", and is marked per_" + unit + " where this call has " +
           (count < 0 ? "no " + unit + " axis" : std::to_string(count) + " " + unit + "s");
  };
  throw std::invalid_argument(std::string(name) + " has shape " + argument.view.describe() +
                              demand(argument.marks.per_track(), axes.tracks, "track") +
                              (argument.marks.per_detection()
                                   ? demand(true, axes.detections, "detection")
                                   : demand(argument.marks.per_step(), axes.steps, "step")));
}

[[noreturn]] void throw_form(const char* name, const Argument& argument, const Form& form,
                             const Axes& axes) {
  const std::string rows = std::to_string(form.rows);
  const std::string own = rows + ", " + std::to_string(form.cols) + ")";
  const std::string tracks = axes.tracks < 0 ? "" : std::to_string(axes.tracks) + ", ";
  const std::string steps = axes.steps < 0 ? "" : std::to_string(axes.steps) + ", ";
  const char* unit = tracks.empty() ? "step" : (steps.empty() ? "track" : "track and step");
  throw std::invalid_argument(
      std::string(name) + " must have shape (" + own + ", or (" + tracks + steps + own +
      " for one per " + unit +
      (form.is_sensor ? ", for measurements of shape (" + rows + ",)" : "") + ", got " +
      argument.view.describe() +
      (argument.marks.leading() == 0 && argument.view.length() == axes.tracks && !steps.empty()
           ? kHowToSay
           : ""));
}

[[noreturn]] void throw_leading(const char* name, const View& view, int leading, const Axes& axes) {
  const std::string tracks = std::to_string(axes.tracks);
  const std::string steps = std::to_string(axes.steps);
  std::string allowed = "this call takes no time axis";
  if (axes.tracks >= 0 && axes.steps >= 0) {
    allowed = "in front of it may come (" + tracks + ", " + steps + "), (" + tracks +
              ", 1) for one per track, or (1, " + steps + ") for one per step" + kHowToSay;
  } else if (axes.tracks >= 0) {
    allowed = "in front of it may come one axis of " + tracks + " tracks";
  } else if (axes.steps >= 0) {
    allowed = "in front of it may come one axis of " + steps + " steps";
  }
  throw std::invalid_argument(std::string(name) + " has shape " + view.describe() +
                              ". One value has shape " + view.without_leading(leading).describe() +
                              ", and " + allowed);
}

}  // namespace

int Axes::count_leading(const View& view, const char* name) const {
  if (view.ndim == 0) return 0;
  const bool has_tracks = is_cut(name) || view.shape[0] == tracks;
  if (tracks >= 0 && steps >= 0 && view.ndim >= 2) {
    if (view.shape[1] == steps && (has_tracks || view.shape[0] == 1)) return 2;
    if (view.shape[1] == 1 && has_tracks) return 2;
  }
  return has_tracks || view.shape[0] == steps ? 1 : 0;
}

void Axes::warn_of_doubt(const char* name, const View& view, bool is_fixed) const {
  if (is_quiet) return;
  call_python(hook("warn_of_doubt"), name, shape_of(view),
              view.length() == tracks ? "track" : "step", is_fixed);
}

bool Form::admits(const View& view) const {
  if (view.ndim == 2 && view.shape[0] == rows && view.shape[1] == cols) return true;
  if (is_covariance) return view.ndim == 0 || (view.is_vector() && view.length() == rows);
  return view.ndim < 2 && rows == 1 && view.length() == cols;
}

Series split_axes(const Argument& argument, int own_axes, const Axes& axes, const char* name) {
  const View& whole = argument.view;
  const int leading =
      argument.marks ? argument.marks.leading() : std::max(whole.ndim - own_axes, 0);
  const Leading found = match(whole, leading, argument.marks, axes, name);
  if (!found.fits && argument.marks) throw_marks(name, argument, axes);
  if (!found.fits) throw_leading(name, whole, leading, axes);
  View first = whole.without_leading(leading);
  Extent extent;
  Place strides;
  if (found.by_track) {
    const Index skipped = axes.is_cut(name) ? 0 : axes.first_track;
    strides.track = whole.strides[0];
    extent.tracks = whole.shape[0] - skipped;
    first.data += skipped * strides.track;
  }
  if (found.by_step) {
    strides.step = whole.strides[leading - 1];
    extent.steps = whole.shape[leading - 1];
  }
  return Series(first, extent, strides);
}

Series as_vectors(const Argument& given, Index size, const Axes& axes, const char* name) {
  if (!given.marks && given.view.ndim <= 1 && given.view.length() == size)
    return Series(given.view);
  Argument argument = given;
  if (argument.view.ndim == 2 && argument.view.shape[1] == size && argument.marks.leading() == 0 &&
      axes.count_leading(argument.view, name) == 0)
    argument.view = argument.view.unnested();
  const View whole = argument.view;
  const bool ends_in_one = whole.ndim >= 1 && whole.shape[whole.ndim - 1] == 1;
  const bool is_column = ends_in_one && whole.ndim >= 2 && whole.shape[whole.ndim - 2] == size;
  const bool is_scalars = size == 1 && !ends_in_one && !axes.is_plain();
  const int own_axes = is_column ? 2 : (is_scalars ? 0 : 1);
  const View own = argument.marks ? argument.unmarked()
                                  : whole.without_leading(std::max(whole.ndim - own_axes, 0));
  if (own.length() != size || !own.is_vector())
    throw_shape(name, "(" + std::to_string(size) + ",)", argument.marks ? own : whole);
  return as_series(argument, own_axes, axes, name);
}

bool is_diagonal_per_track(const View& view, const Axes& axes, const char* name) {
  const Index size = view.length();
  if (view.ndim != 2 || view.shape[1] != size || size != axes.tracks || size < 2 || axes.steps >= 0)
    return false;
  const auto at = [&view](Index i, Index j) {
    return view.data[i * view.strides[0] + j * view.strides[1]];
  };
  bool is_lopsided = false;
  bool is_uniform = true;
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) {
      if (at(i, j) < 0) return false;
      is_lopsided |= std::abs(at(i, j) - at(j, i)) > 1e-4 * std::sqrt(at(i, i) * at(j, j));
      is_uniform &= at(i, j) == at(0, 0);
    }
  }
  if (is_uniform && at(0, 0) > 0) call_python(hook("warn_of_square"), name, size);
  return is_lopsided;
}

Series as_matrices(const Argument& argument, const Form& form, const Axes& axes, const char* name) {
  const View& whole = argument.view;
  if (argument.marks) {
    Series series = as_series(argument, 2, axes, name);
    if (!form.admits(series.first())) throw_form(name, argument, form, axes);
    return series;
  }
  const int least = axes.is_cut(name) ? 1 : 0;
  const auto has_form = [&](int leading) {
    return leading <= whole.ndim && form.admits(whole.without_leading(leading));
  };
  const auto fits = [&](int leading) {
    return has_form(leading) && match(whole, leading, {}, axes, name).fits;
  };
  const int full = std::max(whole.ndim - 2, least);
  int leading = form.is_covariance && is_diagonal_per_track(whole, axes, name) ? 1 : full;
  while (leading <= whole.ndim && !fits(leading)) ++leading;
  if (leading > whole.ndim) {
    if (has_form(full)) throw_leading(name, whole, full, axes);
    throw_form(name, argument, form, axes);
  }
  // (N, T) where T is also the length of a diagonal or a row.
  if (leading == 1 && whole.ndim == 2 && whole.shape[1] > 1 && fits(2))
    throw_form(name, argument, form, axes);
  return as_series(argument, whole.ndim - leading, axes, name);
}

void check_diagonal(const Series& series, const Axes& axes, const char* name, Index& known) {
  const View& view = series.first();
  if (series.extent().varies()) known = 0;
  if (series.extent().varies() || view.ndim == 0 || !view.is_vector()) return;
  const Index length = view.length();
  if (axes.count_leading(view, name) < view.ndim) known = length;
  if (length == known) return;
  for (Index i = 1; i < length; ++i) {
    if (view.entry(i) != view.entry(0)) return axes.warn_of_doubt(name, view, true);
  }
}

}  // namespace kalbound::python
