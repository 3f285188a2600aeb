"""Many tracks of one model."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Iterable, Iterator, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.attributes import attributes_of, restore_attributes
from .._base.errors import TrackWarning, blame, warn
from .._base.frames import Labels
from .._base.results import RunResult, Status
from .._base.storage import FORMAT, opened
from .._base.values import Array, reduce_with_state
from .._filter.base import Filter, callbacks_in, quaternions_of
from .._filter.outputs import allocate, as_keep, as_sequence, index_of, tracked
from .._input.arrays import (
    as_float64,
    as_integer,
    is_lazy,
    is_sequence,
    read_only,
    unlabelled,
)
from .._input.marks import Marked, per_detection
from .._model.callbacks import Callback
from .._native import core
from .._tracing import Traced

# The order of Verb in the core.
_STEP, _PREDICT, _UPDATE = range(3)


def processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _as_ids(ids: ArrayLike | Iterable[int]) -> NDArray[np.int64]:
    if type(ids) is np.ndarray and ids.ndim == 1 and ids.dtype == np.int64:
        return ids
    array = np.atleast_1d(np.asarray(list(ids) if isinstance(ids, (Set, Iterator)) else ids))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"ids must be a list of integers, got {array.dtype} of shape {array.shape}")
    return array.astype(np.int64)


def _is_blank(rows: Any) -> bool:
    return len(rows) > 0 and all(row is None for row in rows)


def _R_of_detections(R: Any, tracks: int, detections: int) -> Any:
    """Mark matrices that can only be one per detection."""
    if isinstance(R, Marked) or np.ndim(R) != 3 or len(R) != detections:
        return R
    if tracks != detections:
        return per_detection(R)
    if tracks > 1:
        warn(
            f"R has {tracks} matrices, for as many tracks as detections, and is read as one per "
            "track. Write kb.per_track(R) if that is meant, or else kb.per_detection(R)"
        )
    return R


class _Nis:
    """The NIS of each track's last call. NaN if that had no measurement."""

    # It has no __set__, so that a released subclass's own attribute of this name wins.
    def __get__(self, bank: FilterBank | None, _owner: type | None = None) -> Any:
        return self if bank is None else read_only(bank._core.nis())


class FilterBank:
    """Many tracks of the model `kf`, stepped together on vector lanes and threads.

    Each track has its own estimate and covariance, and gets what a copy of `kf` would give it. The
    model must be linear or traced. A track that fails is left as it was, shows that in `status`,
    causes a `TrackWarning`, and stops no other.

    x: the starting states, of shape (N, n). By default there are no tracks.
    P: their covariance, or one each, of shape (N, n, n) or as diagonals (N, n). By default `kf.P`.
    threads: the most that are used. By default, one per processor.

    The keywords of a call are those of the filter's. Any matrix, input or constraint array may have
    a track axis in front of its full shape. Rows are always in the order of `ids`.
    """

    __slots__ = ("_core", "_filter", "_threads")

    nis = _Nis()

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
        for part in callbacks_in(kf):
            if not part.is_traced:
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
        self._core.restart(None, core.frozen(value, "x", 0.0), None)

    @property
    def P(self) -> Array:
        """Their covariances, of shape (N, n, n). Read-only: assign whole new ones."""
        return read_only(self._core.estimates(False, True)[1])

    @P.setter
    def P(self, value: ArrayLike) -> None:
        self._core.restart(
            None, None, value if isinstance(value, Marked) else as_float64(value, "P")
        )

    @property
    def status(self) -> NDArray[np.uint16]:
        """The bits of `Status` of each track's last call, with a failure anywhere in a run."""
        return read_only(self._core.status())

    def add(self, x: ArrayLike, P: ArrayLike | None = None) -> NDArray[np.int64]:
        """Start a track at each row of `x`, and return their ids. No id is ever used twice."""
        states = self._as_states(x)
        first = self._core.add(states, P)
        return np.arange(first, first + len(states), dtype=np.int64)

    def set(self, ids: ArrayLike, x: ArrayLike | None = None, P: ArrayLike | None = None) -> None:
        """Give these tracks a new `x`, a new `P` or both, in the forms that `add` takes."""
        self._core.restart(_as_ids(ids), None if x is None else self._as_states(x), P)

    def _as_states(self, x: ArrayLike) -> Array:
        states, n = as_float64(x, "x"), self._filter._size
        is_flat = states.ndim < 2 and (n == 1 or states.size in (0, n))
        return states.reshape(-1, n) if is_flat else states

    def remove(self, ids: ArrayLike) -> None:
        """End these tracks. The last tracks move into their rows."""
        self._core.remove(_as_ids(ids))

    def step(self, Z: Any = None, ids: ArrayLike | None = None, **keywords: Any) -> Array:
        """Predict, update with `Z` of shape (N, m), and constrain. NaN marks what is missing.

        `ids` chooses some of the tracks, as in `update`.
        """
        return self._advance(_STEP, Z, self._chosen(ids, keywords), keywords)

    def predict(self, ids: ArrayLike | None = None, **keywords: Any) -> Array:
        """Move the tracks one step on, and return the constrained predictions.

        `ids` chooses some of them, as in `update`.
        """
        return self._advance(_PREDICT, None, self._chosen(ids, keywords), keywords)

    def update(self, Z: Any = None, ids: ArrayLike | None = None, **keywords: Any) -> Array:
        """Update with `Z`, constrain, and return the new states.

        With `ids`, only those tracks are updated, and the rows of `Z`, of per-track keywords and
        of the result are theirs.
        """
        return self._advance(_UPDATE, Z, None if ids is None else _as_ids(ids), keywords)

    def distance(self, Z: ArrayLike, ids: ArrayLike | None = None, **keywords: Any) -> Array:
        """Return the squared Mahalanobis distance from each track to each row of `Z`.

        Entry (i, j) is the NIS of detection j against `x[i]` and `P[i]`, over the entries that are
        not NaN. The matrix is ready for `scipy.optimize.linear_sum_assignment`. `ids` chooses its
        rows. R and the inputs of the sensor's functions may be `per_track` or `per_detection`.
        """
        chosen = self._chosen(ids, keywords)
        detections = np.shape(Z)[:1] if keywords else ()
        if "R" in keywords and detections:
            tracks = len(self if chosen is None else chosen)
            keywords["R"] = _R_of_detections(keywords["R"], tracks, detections[0])
        try:
            return self._core.distances(Z, chosen, keywords)
        except ValueError as error:
            for name, value in keywords.items():
                shape = (len(value),) if is_sequence(value) else getattr(value, "shape", ())
                if shape and shape[:1] == detections:
                    blame(error, f"{name} is per detection only in kb.per_detection({name})")
            raise

    def _chosen(self, ids: ArrayLike | None, keywords: dict[str, Any]) -> NDArray[np.int64] | None:
        """Return the ids, unless a function names such an input: it then joins the keywords."""
        if ids is None:
            return None
        given = [
            Callback(own, name, False) for name, own in keywords.items() if type(own) is Traced
        ]
        if any("ids" in (own.names or ()) for own in callbacks_in(self._filter) + given):
            keywords["ids"] = ids
            return None
        return _as_ids(ids)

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
        with tracked(outputs, steps, progress, time_axis=1) as note:
            failures = self._core.run(
                measurements, keywords, outputs, steps, self._threads or 0, part, note
            )
        return outputs, failures

    def _advance(
        self, verb: int, Z: Any, ids: NDArray[np.int64] | None, keywords: dict[str, Any]
    ) -> Array:
        if Z is not None and type(Z) is not np.ndarray and is_sequence(Z) and _is_blank(Z):
            Z = np.empty((len(Z), 0))
        x, failures = self._core.advance(verb, Z, ids, keywords, self._threads or 0)
        if failures:
            self._warn(failures, 4)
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
            "nis": self._core.nis(),
            "carried": self._core.estimates(True, True),
            "shown": self._core.estimates(False, True),
            "attributes": attributes_of(self, FilterBank.__slots__),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with opened(state, "bank") as stored:
            self._open(stored["filter"], stored["threads"])
            self._core.restore(
                *(stored[k] for k in ("next_id", "ids", "carried", "shown", "status", "nis"))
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
