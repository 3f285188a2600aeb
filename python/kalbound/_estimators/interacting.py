"""Several models of one state, between which a target switches."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.attributes import attributes_of, restore_attributes
from .._base.frames import Labels
from .._base.results import Report, RunResult, restored_report, stored_fields
from .._base.storage import FORMAT, opened
from .._base.values import Array, reduce_with_state
from .._filter.base import Filter, quaternions_of
from .._filter.kinds import ExtendedKalmanFilter
from .._filter.methods import MovingHorizon
from .._filter.outputs import OUTPUTS, allocate, as_keep, as_sequence, index_of, tracked
from .._input.arrays import as_float64, read_only
from .._native import core

_OWN_ATTRIBUTES = ("_filters", "_transition", "_stored_report")
_ROUNDING = 1e-6  # of a row's sum, in float32


def _copies(filters: Iterable[Filter]) -> tuple[Filter, ...]:
    if not isinstance(filters, Iterable):
        raise TypeError(f"filters must be a list of filters, got {type(filters).__name__}")
    given = tuple(filters)
    if not given:
        raise ValueError("filters must hold at least one filter")
    for j, kf in enumerate(given):
        if not isinstance(kf, Filter):
            raise TypeError(
                f"filters[{j}] must be one of kalbound's filters, got {type(kf).__name__}"
            )
        if isinstance(kf.method, MovingHorizon):
            raise ValueError(f"filters[{j}] is a moving horizon, whose window cannot be mixed")
        if kf._size != given[0]._size:
            raise ValueError(
                f"the filters must share a state, but filters[0] has {given[0]._size} entries and "
                f"filters[{j}] has {kf._size}. Give the smaller model the other entries too"
            )
        if _space_of(kf) != _space_of(given[0]):
            raise ValueError(f"the filters must share a state, but filters[{j}] has another space")
    return tuple(copy.copy(kf) for kf in given)


def _space_of(kf: Filter) -> list[Any]:
    return sorted(part._native for part in kf._arguments["space"])


def _as_shares(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    shares = np.array(as_float64(value, name))
    if len(shape) == 1 and shares.size == max(shares.shape, default=1):
        shares = shares.ravel()
    if shares.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for {shape[0]} filters, got {shares.shape}"
        )
    if not (np.isfinite(shares) & (shares >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative")
    return shares


def _as_transition(value: ArrayLike, count: int) -> Array:
    M = _as_shares(value, "transition", (count, count))
    sums = M.sum(axis=1)
    row = np.abs(sums - 1).argmax()
    if abs(sums[row] - 1) > _ROUNDING:
        is_transposed = np.abs(M.sum(axis=0) - 1).max() <= _ROUNDING
        raise ValueError(
            f"each row of transition must sum to one, but row {row} sums to {sums[row]:.7g}. "
            "Entry (i, j) is the probability that model j follows model i"
            + (": its columns do, so pass its transpose" if is_transposed else "")
        )
    return M if abs(sums[row] - 1) < 1e-14 else M / sums[:, None]


def _as_probabilities(value: ArrayLike, count: int) -> Array:
    shares = _as_shares(value, "probabilities", (count,))
    if not shares.any():
        raise ValueError("probabilities must not all be zero")
    shares /= shares.max()
    return shares / float(shares.sum())


class InteractingModels(core.InteractingCore):
    """The interacting multiple model (IMM) estimator, with the verbs of a filter.

    filters: linear, extended or unscented ones that share a state. They are copied, and each keeps
        its own constraints and method.
    transition: entry (i, j) is the probability that model j follows model i, at each prediction.
    probabilities: of the models at the start, in proportion. By default they are equal.

    A call's keywords go to every model. An input, such as dt or u, goes to those that take it. The
    combined estimate meets all the constraints of at least one model.
    """

    def __init__(
        self,
        filters: Iterable[Filter],
        transition: ArrayLike,
        probabilities: ArrayLike | None = None,
    ) -> None:
        self._open(filters, transition)
        count = len(self._filters)
        given = np.ones(count) if probabilities is None else probabilities
        self._combine(_as_probabilities(given, count))

    def _open(self, filters: Iterable[Filter], transition: ArrayLike) -> None:
        if "_filters" in vars(self):
            raise TypeError("these models have been initialised already")
        own = _copies(filters)
        core.InteractingCore.__init__(self, own)
        self._filters = own
        self.transition = transition

    def _combine(self, probabilities: Array) -> None:
        self._start(probabilities)
        self._stored_report: dict[str, Any] = {
            **dict.fromkeys(["innovation", "innovation_covariance", "gain"]),
            "nis": np.nan,
            "log_likelihood": 0.0,
            "correction": np.zeros(len(self.P)),
            "active": [],
            "iterations": 0,
            "status": 0,
        }

    @property
    def filters(self) -> tuple[Filter, ...]:
        """The models' own filters. The combined estimate follows what is assigned to one."""
        return self._filters

    @property
    def transition(self) -> Array:
        """Entry (i, j) is the probability that model j follows model i."""
        return read_only(self._transition.copy())

    @transition.setter
    def transition(self, value: ArrayLike) -> None:
        M = _as_transition(value, len(self._filters))
        self._set_transition(M)
        self._transition = M

    @property
    def probabilities(self) -> Array:
        """The probability of each model."""
        return read_only(self._get_probabilities())

    @probabilities.setter
    def probabilities(self, value: ArrayLike) -> None:
        shares = _as_probabilities(value, len(self._filters))
        if not np.array_equal(value, self.probabilities):
            self._combine(shares)

    @property
    def x(self) -> Array:
        """The combined estimate. Assigning one gives it to every model."""
        return read_only(self._get_estimate()[0])

    @x.setter
    def x(self, value: ArrayLike) -> None:
        self._assign("x", value)

    @property
    def P(self) -> Array:
        """Its covariance, with the spread between the models. Assigning gives it to every model."""
        return read_only(self._get_estimate()[1])

    @P.setter
    def P(self, value: ArrayLike) -> None:
        self._assign("P", value)

    def _assign(self, name: str, value: ArrayLike) -> None:
        given = as_float64(value, name)
        if np.array_equal(given, getattr(self, name)):
            return
        saved = [kf._save() for kf in self._filters], [kf._report_fields() for kf in self._filters]
        try:
            for kf in self._filters:
                setattr(kf, name, given)
            self._combine(self.probabilities)
        except BaseException:
            for kf, estimates, report in zip(self._filters, *saved, strict=True):
                kf._restore(estimates)
                kf._stored_report = report
            raise

    @property
    def report(self) -> Report:
        """The last call's `Report`.

        `log_likelihood`, `nis` and `status` are of all models together, and the rest is of the most
        probable one. Each of `filters` has its own.
        """
        report: Report | None = self._get_report()
        return restored_report(self._stored_report) if report is None else report

    def run(
        self,
        zs: Any,
        *,
        keep: str | Iterable[str] | None = None,
        progress: bool = False,
        **keywords: Any,
    ) -> RunResult:
        """Call `step` on each row of `zs`, as a filter's `run`. The result has `probabilities`."""
        names = as_keep(keep, (*OUTPUTS, "probabilities"))
        usual, first = tuple(name for name in names if name in OUTPUTS), self._filters[0]
        measurements = as_sequence(zs, "zs", 1, first._sizes, usual)
        outputs = allocate(measurements.shape[:1], first._sizes, usual)
        if "probabilities" in names:
            outputs["probabilities"] = np.empty((len(measurements), len(self._filters)))
        with tracked(outputs, len(measurements), progress) as note:
            self._run(measurements, keywords, outputs, outputs.get("probabilities"), note)
        return RunResult(**outputs)._labelled(Labels(quaternions_of(first), index_of(zs)))

    def __setattr__(self, name: str, value: Any) -> None:
        # These would have no effect: FilterPy's names, and the settings of a single filter.
        if not hasattr(type(self), name):
            meant = {"mu": "probabilities", "M": "transition"}.get(name)
            if isinstance(getattr(ExtendedKalmanFilter, name, None), property):
                meant = f"filters[j].{name}"
            if meant:
                raise AttributeError(f"{name} is no setting of the models: assign {meant}")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        report = self._get_report()
        return {
            "format": FORMAT,
            "filters": self._filters,
            "transition": self._transition,
            "probabilities": self._get_probabilities(),
            "estimate": self._get_estimate(),
            "report": self._stored_report if report is None else stored_fields(report),
            "attributes": attributes_of(self, _OWN_ATTRIBUTES),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with opened(state, "set of interacting models") as stored:
            self._open(stored["filters"], stored["transition"])
            self._restore(stored["estimate"], stored["probabilities"])
            self._stored_report = dict(stored["report"])
            restore_attributes(self, stored["attributes"])

    def __repr__(self) -> str:
        if "_filters" not in vars(self):
            return f"<uninitialised {type(self).__name__}>"
        shares = ", ".join(f"{share:.3g}" for share in self.probabilities)
        return f"<{type(self).__name__} n={self._filters[0]._size}, probabilities=[{shares}]>"
