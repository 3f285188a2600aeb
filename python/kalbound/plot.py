"""Pictures of a run. They need Matplotlib: install "kalbound[plot]"."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._base.extras import import_extra
from ._base.results import RunResult, Status
from ._base.values import Array
from ._estimators.consistency import banded, degrees_of, moving_sums
from ._input.arrays import as_float64, as_integer
from ._input.marks import Marked
from ._model.constraints import Constraint, as_constraints
from ._model.maps import Map
from ._model.spaces import as_space, quaternions_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["nis", "run", "track"]

_ESTIMATE, _LIMIT, _REGION = "tab:blue", "tab:red", "#d7edd3"
_GRID = 241


def run(
    result: RunResult,
    constraints: Any = (),
    *,
    states: Sequence[int] | int | None = None,
    names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    sigmas: float = 2.0,
    space: Any = (),
    axes: Any = None,
) -> list[Axes]:
    """Draw states against time, each with its band, its limits and the steps that rest on them.

    result: from `run` or `smooth`. The band needs its `P`, and is `sigmas` deviations wide.
    constraints: the filter's. Bounds, and rows on a single state, are drawn as limits. Steps where
        any inequality was active are ticked along the bottom.
    states, names: the entries to draw, by default all, and their labels.
    times: by default a Fusion's, or else the steps.
    truth: the true states, of shape (T, n).
    space: the filter's. With a quaternion the bands need it, and its own entries get none.
    axes: one Matplotlib Axes per state drawn. By default a new figure's, which are returned.
    """
    x = _states_of(result)
    chosen = list(range(x.shape[1])) if states is None else np.atleast_1d(states).tolist()
    time, label = _time_axis(result, times, len(x))
    if axes is None:
        size = (9, 1 + 1.8 * len(chosen))
        axes = _pyplot().subplots(len(chosen), sharex=True, figsize=size, layout="constrained")[1]
    panels: list[Axes] = list(np.ravel(axes))
    lower, upper = _limits(as_constraints(constraints), x.shape)
    quaternions = quaternions_in(as_space(space))
    has_bands = result.P is not None and result.P.shape[-1] == x.shape[1] - len(quaternions)
    for place, (panel, j) in enumerate(zip(panels, chosen, strict=True)):
        row = j % x.shape[1] - sum(first < j % x.shape[1] for first in quaternions)
        if has_bands and not any(0 <= j % x.shape[1] - first < 4 for first in quaternions):
            spread = sigmas * np.sqrt(result.P[:, row, row])
            band = (x[:, j] - spread, x[:, j] + spread)
            panel.fill_between(
                time, *band, color=_ESTIMATE, alpha=0.2, lw=0, label=f"±{sigmas:g} sd"
            )
        if truth is not None:
            panel.plot(time, as_float64(truth, "truth")[:, j], "k", lw=0.9, label="truth")
        panel.plot(time, x[:, j], color=_ESTIMATE, lw=1.3, label="estimate")
        for limit in (lower[:, j], upper[:, j]):
            if np.isfinite(limit).any():
                shown = np.where(np.isfinite(limit), limit, np.nan)
                panel.plot(time, shown, "--", color=_LIMIT, lw=1, label="limit")
                rests = np.abs(x[:, j] - shown) <= 1e-9 * np.abs(shown)
                panel.plot(time[rests], x[rests, j], ".", color=_LIMIT, ms=4, label="on the limit")
        if result.active is not None and result.active.any():
            ticks = time[result.active > 0]
            edge = panel.get_xaxis_transform()
            panel.plot(
                ticks,
                np.full(len(ticks), 0.02),
                "|",
                color="0.4",
                ms=5,
                transform=edge,
                label="active",
            )
        panel.set_ylabel(names[place] if names else f"x[{j}]")
    panels[-1].set_xlabel(label)
    _legend(panels)
    return panels


def track(
    result: RunResult,
    constraints: Any = (),
    *,
    states: tuple[int, int] = (0, 1),
    measurements: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two states against each other, on their feasible region.

    The region is that of the constraints that depend on these two states alone. Equalities show as
    lines, and so do the pieces of a map. `measurements` and `truth` have shape (T, 2). Returns the
    Matplotlib Axes.
    """
    x = _states_of(result)
    points = x[:, list(states)]
    panel: Axes = ax or _pyplot().subplots(figsize=(7, 6.5), layout="constrained")[1]
    if measurements is not None:
        panel.plot(
            *as_float64(measurements, "measurements", True).T,
            ".",
            color="0.6",
            ms=3,
            label="measured",
        )
    if truth is not None:
        panel.plot(*as_float64(truth, "truth").T, "k", lw=0.9, label="truth")
    panel.plot(*points.T, color=_ESTIMATE, lw=1.3, label="estimate")
    if result.active is not None and result.active.any():
        panel.plot(*points[result.active > 0].T, ".", color=_LIMIT, ms=4, label="active")
    panel.set(xlabel=f"x[{states[0]}]", ylabel=f"x[{states[1]}]", aspect="equal")
    panel.margins(0.15)
    panel.autoscale_view()
    _draw_region(panel, as_constraints(constraints), x[-1], states)
    _legend([panel])
    return panel


def nis(
    result: RunResult,
    measurements: ArrayLike | None = None,
    *,
    degrees: Any = None,
    window: int | None = None,
    probability: float = 0.95,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the NIS per degree of freedom, and its moving mean, each in its chi-square band.

    A tuned filter's mean stays in its band, around 1. Above it the filter is too sure of its
    predictions, and below it too unsure. Gated steps are marked, and left out of the mean.

    measurements: those of the run, which tell how many entries each step has.
    degrees: or that number: one for all steps, one for each, or for a Fusion like dict(gps=2),
        which leaves the other sensors out.
    window: how many measurements a mean has. By default a tenth of them, from 5 to 100, but at
        least a hundredth.
    probability: that a tuned filter's value is in its band.
    times: by default a Fusion's, or else the steps.

    Returns the Matplotlib Axes.
    """
    counts = degrees_of(result, measurements, degrees)
    each = banded(result.nis, counts, probability)
    is_gated = np.zeros(len(counts), bool)
    if result.status is not None:
        is_gated = (result.status & Status.GATED != 0) & (counts > 0)
    shown, used = counts > 0, (counts > 0) & ~is_gated
    if window is None:
        window = int(max(min(used.sum() // 10, 100), 5, used.sum() // 100))
    window = as_integer(window, "window", 1, 2**31 - 1)
    sums, sizes = (moving_sums(own[used], window) for own in (result.nis, counts))
    mean = banded(sums, sizes, probability)
    time, label = _time_axis(result, times, len(counts))
    ends = time[used][window - 1 :]

    panel: Axes = ax or _pyplot().subplots(figsize=(9, 4), layout="constrained")[1]
    band = (each.lower[shown], each.upper[shown])
    outline: dict[str, Any] = {"step": "mid", "facecolor": "0.9", "edgecolor": "0.6", "lw": 0.5}
    panel.fill_between(time[shown], *band, label=f"{100 * probability:g}%", **outline)
    faint = min(max(2000 / len(counts), 0.03), 1)
    panel.plot(time[used], each.values[used], ".", color="0.5", ms=2, alpha=faint, label="NIS")
    panel.fill_between(
        ends, *mean[1:], color=_ESTIMATE, alpha=0.3, lw=0, zorder=2, label="the mean's band"
    )
    if is_gated.any():
        panel.plot(time[is_gated], each.values[is_gated], "x", color=_LIMIT, ms=5, label="gated")
    panel.plot(ends, mean.values, color=_ESTIMATE, lw=1.3, label=f"mean of {window}")
    panel.set_yscale("asinh")  # so that outliers leave room for the mean
    highest = np.clip(np.nanmax(each.values), 10, 1e100)
    decades = 10 ** np.arange(1, np.log10(highest) + 1e-9, np.ceil(np.log10(highest) / 5))
    ticks = [0, 1, 2, 5, *decades] if highest < 1e4 else [1, *decades[1:]]
    panel.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_yticks([], minor=True)
    panel.set(xlabel=label, ylabel="NIS per degree of freedom", ylim=(-0.1, highest**1.25))
    panel.legend(loc="upper right", ncols=5, fontsize="small")
    return panel


def _time_axis(result: RunResult, times: ArrayLike | None, steps: int) -> tuple[Any, str]:
    times = getattr(result, "time", None) if times is None else times
    if hasattr(times, "start_time"):  # pandas' periods
        times = times.start_time  # type: ignore[union-attr]
    return (np.arange(steps), "step") if times is None else (np.asarray(times), "time")


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot", "kalbound.plot")


def _states_of(result: RunResult) -> Array:
    if result.x is None or np.ndim(result.x) != 2:
        raise ValueError("result must hold x of shape (T, n): one filter's run, with x kept")
    return np.asarray(result.x)


def _legend(panels: list[Axes]) -> None:
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    panels[0].legend(
        list(entries.values()),
        list(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=6,
        frameon=False,
        fontsize="small",
    )


def _parts(constraint: Constraint, n: int) -> tuple[Any, Array, Array]:
    """Return the rows or the function, and the two limits with a row as their last axis."""
    _, rows, lower, upper, _ = constraint._block
    if isinstance(rows, Marked):
        spread = rows.spread()[0]
        rows = spread.reshape(len(spread), -1, n) if rows.has_steps else spread[0]
    rows = np.eye(n) if rows is None else getattr(rows, "function", rows)
    count = 1 if callable(rows) else np.atleast_2d(rows).shape[-2]

    def by_row(limit: Array | Marked) -> Array:
        if isinstance(limit, Marked):
            by_step: Array = limit.spread()[0]
            return by_step.reshape(len(by_step), -1)
        if limit.shape == (count, 1) and count > 1:
            return limit[:, 0]
        return limit[:, None] if count == 1 and limit.ndim == 1 and not callable(rows) else limit

    limits = (by_row(np.array(-np.inf) if lower is None else lower), by_row(upper))
    return (rows if callable(rows) else np.atleast_2d(rows)), *limits


def _limits(constraints: tuple[Constraint, ...], shape: tuple[int, ...]) -> tuple[Array, Array]:
    lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
    for constraint in (own for own in constraints if not isinstance(own, Map)):
        rows, below, above = _parts(constraint, shape[1])
        if callable(rows) or rows.ndim > 2:
            continue
        ends = np.broadcast_arrays(below, above, np.empty((shape[0], len(rows))))[:2]
        for i in np.flatnonzero(np.count_nonzero(rows, axis=1) == 1):
            j = np.flatnonzero(rows[i])[0]
            low, high = np.sort([end[:, i] / rows[i, j] for end in ends], axis=0)
            lower[:, j], upper[:, j] = np.maximum(lower[:, j], low), np.minimum(upper[:, j], high)
    return lower, upper


def _draw_map(panel: Axes, shape: Map, grid: Array, states: tuple[int, int]) -> Array:
    """Draw its lines, as a road may be finer than the grid. Return what is negative on the map."""
    is_swapped = shape.position[0] != states[0] % grid.shape[1]
    ends = np.insert(shape.pieces, 2, np.nan, axis=1).reshape(-1, 2)
    panel.plot(*ends.T[:: -1 if is_swapped else 1], "tab:green", lw=0.6, zorder=1, label="map")
    return np.where(shape.locate(grid[:, list(shape.position)])[0] > 0, 1.0, -1.0)


def _draw_region(
    panel: Axes, constraints: tuple[Constraint, ...], state: Array, states: tuple[int, int]
) -> None:
    window = panel.get_xlim(), panel.get_ylim()
    across, up = np.meshgrid(*(np.linspace(*ends, _GRID) for ends in window))
    grid = np.tile(state, (across.size, 1))
    grid[:, list(states)] = np.column_stack([across.ravel(), up.ravel()])
    others = np.setdiff1d(np.arange(len(state)), states)
    worst = np.full(across.size, -np.inf)
    for constraint in constraints:
        if isinstance(constraint, Map):
            if set(constraint.position) == {j % len(state) for j in states}:
                worst = np.maximum(worst, _draw_map(panel, constraint, grid, states))
            continue
        rows, below, above = _parts(constraint, len(state))
        if callable(rows):
            values = np.array([np.ravel(rows(point.copy())) for point in grid])
            moved = state + np.isin(np.arange(len(state)), others) * (1 + np.abs(state)) / 7
            is_planar = np.ravel(rows(moved)) == np.ravel(rows(state.copy()))
        elif rows.ndim == 2:
            values, is_planar = grid @ rows.T, ~rows[:, others].any(axis=1)
        else:
            continue
        ends = [np.broadcast_to(np.atleast_2d(end)[-1], is_planar.shape) for end in (below, above)]
        for i in np.flatnonzero(is_planar):
            value, low, high = values[:, i], ends[0][i], ends[1][i]
            if low == high:
                panel.contour(across, up, value.reshape(up.shape), [low], colors="tab:green")
            else:  # in units of the window, so that the rows can be compared
                worst = np.maximum(
                    worst, np.maximum(low - value, value - high) / (np.ptp(value) or 1)
                )
    if np.isfinite(worst).all() and worst.min() < 0:
        depth = worst.reshape(up.shape)
        panel.contourf(across, up, depth, [2 * worst.min(), 0], colors=_REGION, zorder=0)
        panel.fill([], [], color=_REGION, label="feasible")
    panel.set(xlim=window[0], ylim=window[1])
