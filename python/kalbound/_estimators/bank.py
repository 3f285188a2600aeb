"""Many tracks of one model."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.attributes import attributes_of, restore_attributes
from .._base.errors import TrackWarning
from .._base.frames import Labels
from .._base.results import RunResult, Status
from .._base.storage import FORMAT, opened
from .._base.values import Array, reduce_with_state
from .._filter.base import Filter, quaternions_of
from .._filter.outputs import allocate, as_keep, as_sequence, index_of, tracked
from .._input.arrays import (
    as_float64,
    as_integer,
    is_lazy,
    is_sequence,
    read_only,
    unlabelled,
)
from .._input.marks import Marked
from .._model.callbacks import Callback
from .._model.constraints import callbacks_of
from .._native import core

# The order of Verb in the core.
_STEP, _PREDICT, _UPDATE = range(3)


def _usable_processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _as_ids(ids: ArrayLike) -> NDArray[np.int64]:
    array = np.atleast_1d(np.asarray(list(ids) if isinstance(ids, (set, frozenset)) else ids))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"ids must be a list of integers, got {array.dtype} of shape {array.shape}")
    return array.astype(np.int64)


class FilterBank:
    """Many tracks of the model `kf`, stepped together on vector lanes and threads.

    Each track has its own estimate and covariance, and gets what a copy of `kf` would give it. The
    model must be linear or traced. A track that fails is left as it was, shows that in `status`,
    causes a `TrackWarning`, and stops no other.

    x: the starting states, of shape (N, n). By default there are no tracks.
    P: their covariance, or one each, of shape (N, n, n). By default that of `kf`.
    threads: the most that are used. By default, one per processor.

    The keywords of a call are those of the filter's. Any matrix, input or constraint array may have
    a track axis in front of its full shape. Rows are always in the order of `ids`.
    """

    __slots__ = ("_core", "_filter", "_threads")

    def __init__(
        self,
        kf: Filter,
        x: ArrayLike | None = None,
        P: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        self._open(kf, threads)
        if x is not None:
            self.add(x, P)

    def _open(self, kf: Filter, threads: int | None) -> None:
        if not isinstance(kf, Filter):
            raise TypeError(f"kf must be one of kalbound's filters, got {type(kf).__name__}")
        for part in [*kf._settings.values(), *callbacks_of(kf.constraints)]:
            if isinstance(part, Callback) and not part.is_traced:
                raise TypeError(
                    f"a FilterBank cannot call the Python function {part.function!r}: "
                    "wrap it in kb.trace, and leave its Jacobian out"
                )
        if hasattr(self, "_core"):
            raise TypeError("this bank has been initialised already")
        self.threads = threads
        self._filter = copy.copy(kf)  # the extension borrows its settings
        self._core = core.BankCore(self._filter)

    @property
    def threads(self) -> int | None:
        """The most threads that a call uses, or None for one per processor."""
        return self._threads

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._threads = None if threads is None else as_integer(threads, "threads", 1, 4096)

    def __len__(self) -> int:
        return self._core.size()

    @property
    def ids(self) -> NDArray[np.int64]:
        """The id of the track in each row. `remove` changes the order."""
        return read_only(self._core.ids())

    @property
    def x(self) -> Array:
        """The estimates, of shape (N, n). Read-only: assign whole new ones to change them."""
        return read_only(self._core.estimates(False, False)[0])

    @x.setter
    def x(self, value: ArrayLike) -> None:
        self._core.restart(core.frozen(value, "x", 0.0), None)

    @property
    def P(self) -> Array:
        """Their covariances, of shape (N, n, n). Read-only: assign whole new ones."""
        return read_only(self._core.estimates(False, True)[1])

    @P.setter
    def P(self, value: ArrayLike) -> None:
        self._core.restart(None, value if isinstance(value, Marked) else as_float64(value, "P"))

    @property
    def status(self) -> NDArray[np.uint16]:
        """The bits of `Status` of each track's last call, with a failure anywhere in a run."""
        return read_only(self._core.status())

    def add(self, x: ArrayLike, P: ArrayLike | None = None) -> NDArray[np.int64]:
        """Start a track at each row of `x`, and return their ids. No id is ever used twice."""
        states = as_float64(x, "x")
        n = self._filter._size
        if states.ndim < 2 and (n == 1 or states.size in (0, n)):
            states = states.reshape(-1, n)
        first = self._core.add(states, P)
        return np.arange(first, first + len(states), dtype=np.int64)

    def remove(self, ids: ArrayLike) -> None:
        """End these tracks. The last tracks move into their rows."""
        self._core.remove(_as_ids(ids))

    def step(self, Z: Any = None, **keywords: Any) -> Array:
        """Predict, update with `Z` of shape (N, m), and constrain. NaN marks what is missing."""
        return self._advance(_STEP, Z, None, keywords)

    def predict(self, **keywords: Any) -> Array:
        """Move every track one step on, and return the constrained predictions."""
        return self._advance(_PREDICT, None, None, keywords)

    def update(self, Z: Any = None, ids: ArrayLike | None = None, **keywords: Any) -> Array:
        """Update with `Z`, constrain, and return the new states.

        With `ids`, only those tracks are updated, and the rows of `Z`, of per-track keywords and
        of the result are theirs.
        """
        return self._advance(_UPDATE, Z, None if ids is None else _as_ids(ids), keywords)

    def distance(self, Z: ArrayLike, **keywords: Any) -> Array:
        """Return the squared Mahalanobis distance from each track to each row of `Z`.

        Entry (i, j) is the NIS that updating track i with detection j would have. The matrix is
        ready for `scipy.optimize.linear_sum_assignment`.
        """
        return self._core.distances(Z, keywords)

    def run(
        self,
        Z: Any,
        *,
        keep: str | Iterable[str] | None = None,
        progress: bool = False,
        **keywords: Any,
    ) -> RunResult:
        """Call `step` for each of the T steps of `Z`, of shape (N, T, m).

        A keyword's array may have (N, T) in front of its full shape, or either axis alone. If N
        equals T, say which with `per_track` or `per_step`. `keep` and `progress` are a filter's.

        For a Dask array, chunked over the tracks, the outputs are lazy Dask arrays and the bank
        does not advance.
        """
        names = as_keep(keep)
        labels = Labels(quaternions_of(self._filter), index_of(Z, 1), self.ids)
        if is_lazy(unlabelled(Z)):
            from .lazy import run_lazily

            lazy = run_lazily(_run_stored, self.__getstate__(), unlabelled(Z), names, keywords)
            return lazy._labelled(labels)
        outputs, failures = self._run(Z, names, keywords, progress, None)
        self._warn(failures, 3)
        return RunResult(**outputs)._labelled(labels)

    def _run(
        self, Z: Any, keep: tuple[str, ...], keywords: dict[str, Any], progress: bool, part: Any
    ) -> tuple[dict[str, Any], int]:
        measurements = as_sequence(Z, "Z", 2, self._filter._sizes, keep)
        steps = measurements.shape[1]
        outputs = allocate((len(self), steps), self._filter._sizes, keep)
        threads = self._threads or _usable_processors()
        with tracked(outputs, steps, progress, time_axis=1) as note:
            failures = self._core.advance(
                _STEP, measurements, keywords, outputs, None, steps, threads, part, note
            )
        return outputs, failures

    def _advance(
        self, verb: int, Z: Any, ids: NDArray[np.int64] | None, keywords: dict[str, Any]
    ) -> Array:
        x = np.empty((len(self) if ids is None else len(ids), self._filter._size))
        if type(Z) is not np.ndarray and is_sequence(Z) and Z and all(row is None for row in Z):
            Z = np.empty((len(Z), 0))
        threads = self._threads or _usable_processors()
        self._warn(self._core.advance(verb, Z, keywords, {"x": x}, ids, -1, threads, None, None), 4)
        return x

    def _warn(self, failures: int, stacklevel: int) -> None:
        if not failures:
            return
        status = self.status
        failed = np.flatnonzero(status & np.uint16(Status.FAILED))
        reasons = (Status.INVALID_INPUT, Status.INFEASIBLE, Status.NUMERICAL)
        shown = ", ".join(
            f"id {self.ids[row]} ({'|'.join(str(r.name) for r in reasons if status[row] & r)})"
            for row in failed[:5]
        )
        warnings.warn(
            f"{len(failed)} of {len(status)} tracks failed and were left as they were: "
            f"{shown}{', ...' if len(failed) > 5 else ''}. See the bank's status",
            TrackWarning,
            stacklevel=stacklevel,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "filter": self._filter,
            "threads": self._threads,
            "next_id": self._core.next_id(),
            "ids": self._core.ids(),
            "status": self._core.status(),
            "carried": self._core.estimates(True, True),
            "shown": self._core.estimates(False, True),
            "attributes": attributes_of(self, FilterBank.__slots__),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with opened(state, "bank") as stored:
            self._open(stored["filter"], stored["threads"])
            self._core.restore(
                *(stored[k] for k in ("next_id", "ids", "carried", "shown", "status"))
            )
            restore_attributes(self, stored["attributes"])

    def __repr__(self) -> str:
        return f"<FilterBank of {len(self)} tracks of {self._filter!r}>"


def _run_stored(
    state: dict[str, Any],
    Z: Any,
    keep: tuple[str, ...],
    keywords: dict[str, Any],
    part: Any,
    warns: bool,
) -> dict[str, Any]:
    bank = FilterBank.__new__(FilterBank)
    bank.__setstate__(state)
    outputs, failures = bank._run(Z, keep, keywords, False, part)
    bank._warn(failures if warns else 0, 2)
    return outputs
