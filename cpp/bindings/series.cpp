#include "series.hpp"

#include <algorithm>
#include <utility>

namespace kalbound::python {
namespace {

[[noreturn]] void throw_leading(const char* name, const View& view, int leading, const Axes& axes) {
  const std::string tracks = std::to_string(axes.tracks);
  const std::string steps = std::to_string(axes.steps);
  std::string allowed = "this call takes no time axis";
  if (axes.tracks >= 0 && axes.steps >= 0) {
    allowed = "in front of it may come (" + tracks + ", " + steps + "), (" + tracks +
              ", 1) for one per track, or (1, " + steps + ") for one per step";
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

void Series::assign(Array array, int own_axes, const Axes& axes, const char* name) {
  const View& whole = array.view;
  const int leading = std::max(whole.ndim - own_axes, 0);
  view_ = whole.without_leading(leading);
  track_stride_ = step_stride_ = 0;
  by_track_ = by_step_ = false;
  if (leading > 0) {
    const bool is_cut = axes.is_cut(name);
    const Index tracks = is_cut ? axes.own_tracks : axes.tracks;
    const Index first = whole.shape[0];
    bool fits = false;
    if (leading == 2 && tracks >= 0 && axes.steps >= 0) {
      by_track_ = first == tracks;
      by_step_ = whole.shape[1] == axes.steps;
      fits = (by_track_ || first == 1) && (by_step_ || whole.shape[1] == 1);
    } else if (leading == 1) {
      by_track_ = first == tracks;
      by_step_ = first == axes.steps && !is_cut;
      fits = by_track_ != by_step_ || (by_track_ && first == 1);
    }
    if (!fits) throw_leading(name, whole, leading, axes);
    if (by_track_) track_stride_ = whole.strides[0];
    if (by_step_) step_stride_ = whole.strides[leading - 1];
    if (!is_cut) view_.data += axes.first_track * track_stride_;
  }
  owner_ = std::move(array.owner);
}

void Series::assign_vector(Array array, Index size, const Axes& axes, const char* name) {
  const View whole = array.view;
  const bool ends_in_one = whole.ndim >= 1 && whole.shape[whole.ndim - 1] == 1;
  const bool is_column = ends_in_one && whole.ndim >= 2 && whole.shape[whole.ndim - 2] == size;
  const bool is_scalars = size == 1 && !ends_in_one && !axes.is_plain();
  const int own_axes = is_column ? 2 : (is_scalars ? 0 : 1);
  const View own = whole.without_leading(std::max(whole.ndim - own_axes, 0));
  if (own.length() != size) throw_shape(name, "(" + std::to_string(size) + ",)", whole);
  assign(std::move(array), own_axes, axes, name);
}

}  // namespace kalbound::python
