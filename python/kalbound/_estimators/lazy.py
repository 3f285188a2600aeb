"""A bank's run over a Dask array: one task per chunk of tracks, scheduled by Dask."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.extras import import_extra
from .._base.results import RunResult
from .._filter.outputs import OUTPUTS, shape_of
from .._input.arrays import as_float64, is_lazy, unlabelled
from .._input.marks import Marked
from .keywords import copied_keyword

# Runs a bank from its stored state: (state, Z, keep, keywords, part, whether to warn of failures).
Runner = Callable[[dict[str, Any], Any, tuple[str, ...], dict[str, Any], Any, bool], dict[str, Any]]


def _part_of(state: dict[str, Any], rows: slice) -> dict[str, Any]:
    """Return a bank's stored state, cut to some of its tracks."""
    return {
        **state,
        "threads": state["threads"] or 1,  # Dask runs the chunks side by side
        "attributes": {},  # a subclass's: the tasks run plain banks
        **{name: state[name][rows] for name in ("ids", "status", "nis")},
        **{name: tuple(array[rows] for array in state[name]) for name in ("carried", "shown")},
    }


def _copy_array(name: str, value: Any) -> Any:
    return as_float64(value, name).copy()


def _lazy_by_track(value: Any) -> Any:
    """Return the Dask array in a keyword's value, or None if there is none to cut by tracks."""
    if isinstance(value, Marked):
        return _lazy_by_track(value.value) if value.has_tracks else None
    return unlabelled(value) if is_lazy(unlabelled(value)) else None


class _Task:
    """Opaque to Dask, which would otherwise rebuild the containers among its arguments."""

    def __init__(
        self,
        runner: Runner,
        state: dict[str, Any],
        rows: slice,
        keep: tuple[str, ...],
        keywords: dict[str, Any],
        marks: dict[str, int],
    ) -> None:
        self.runner = runner
        self.state, self.keep, self.keywords = _part_of(state, rows), keep, keywords
        self.place = (rows.start, len(state["ids"]))
        self.marks = marks  # of the keywords that are cut

    def run(self, Z: Any, cut: dict[str, Any], is_dry: bool = False) -> dict[str, Any]:
        part = (*self.place, tuple(cut), not is_dry)  # the dry run has warned of doubtful shapes
        cut = {k: Marked(v, self.marks[k]) if k in self.marks else v for k, v in cut.items()}
        return self.runner(self.state, Z, self.keep, {**self.keywords, **cut}, part, not is_dry)


def run_lazily(
    runner: Runner, state: dict[str, Any], Z: Any, keep: tuple[str, ...], keywords: dict[str, Any]
) -> RunResult:
    dask = import_extra("dask", "dask", "a Dask array")
    arrays = import_extra("dask.array", "dask", "a Dask array")
    x, P, _ = state["carried"]
    tracks, sizes = len(x), (x.shape[1], P.shape[1])
    if Z.ndim not in (2, 3) or Z.shape[0] != tracks or np.isnan(Z.shape).any():
        raise ValueError(f"Z must have shape ({tracks}, T, m), got {Z.shape}")
    steps = Z.shape[1]
    if tracks == 0:
        empty = runner(_part_of(state, slice(0)), np.empty(Z.shape), keep, {}, None, False)
        return RunResult(**{name: arrays.from_array(array) for name, array in empty.items()})
    lazy = {k: array for k, v in keywords.items() if (array := _lazy_by_track(v)) is not None}
    marks = {name: keywords[name].marks for name in lazy if isinstance(keywords[name], Marked)}
    eager = {k: copied_keyword(k, v, _copy_array) for k, v in keywords.items() if k not in lazy}
    for name, value in lazy.items():
        if value.shape[:1] != (tracks,):
            raise ValueError(f"{name} is a Dask array, so its first axis must be the tracks")

    # A dry run on one track raises the caller's faults now, and traces each function for these
    # inputs: the workers get the operations without the Python function.
    stand_ins = {name: np.ones((1, *value.shape[1:])) for name, value in lazy.items()}
    _Task(runner, state, slice(0, 1), (), eager, marks).run(
        np.full((1, *Z.shape[1:]), np.nan), stand_ins, True
    )

    pieces: dict[str, list[Any]] = {name: [] for name in keep}
    edges = np.cumsum([0, *Z.chunks[0]]).tolist()
    blocks = {name: _blocks(value, Z.chunks[0]) for name, value in lazy.items()}
    for index, measurements in enumerate(_blocks(Z, Z.chunks[0])):
        rows = slice(edges[index], edges[index + 1])
        task = dask.delayed(_Task(runner, state, rows, keep, eager, marks), traverse=False)
        cut = {name: parts[index] for name, parts in blocks.items()}
        outputs = dask.delayed(_Task.run)(task, measurements, cut)
        for name in keep:
            dtype = OUTPUTS[name][0]
            shape = (rows.stop - rows.start, steps, *shape_of(name, sizes))
            own = dask.delayed(operator.getitem)(outputs, name)
            pieces[name].append(arrays.from_delayed(own, shape, dtype))
    return RunResult(**{name: arrays.concatenate(parts) for name, parts in pieces.items()})


def _blocks(array: Any, tracks: tuple[int, ...]) -> list[Any]:
    """Return one delayed block per chunk of tracks, whole along every other axis."""
    return list(array.rechunk((tracks,) + (-1,) * (array.ndim - 1)).to_delayed().ravel())
