"""What calls return, beside the state."""

from __future__ import annotations

import copy
import enum
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._native import core
from .frames import Labels, to_frame
from .values import Array, brief, reduce_with_state


class Status(enum.IntFlag):
    """What was out of the ordinary in a call. Flags combine: test with `status & Status.GATED`.

    NO_MEASUREMENT: the measurement was missing as a whole.
    OUTSIDE_RANGE: P is singular, and the constraints could only be met outside its range.
    NO_GAIN: the restricted gain had no innovation to work with, and projected with W = I.
    ITERATION_LIMIT: `max_iterations` stopped the solver at a feasible point.
    LOOK_AHEAD_DROPPED: the next steps' constraints conflicted with the present ones.
    GATED: the measurement was skipped as an outlier.
    NOT_CONVERGED: the estimate is feasible, but an iteration did not reach its optimum.
    INVALID_INPUT, INFEASIBLE, NUMERICAL: a bank's track failed, and was left as it was.
    FAILED: any of those three.
    TOO_LATE: a `Fusion` skipped a sample that was older than its `max_delay` allows.
    """

    OK = 0
    NO_MEASUREMENT = 1
    OUTSIDE_RANGE = 2
    NO_GAIN = 4
    ITERATION_LIMIT = 8
    LOOK_AHEAD_DROPPED = 16
    GATED = 32
    NOT_CONVERGED = 64
    INVALID_INPUT = 128
    INFEASIBLE = 256
    NUMERICAL = 512
    FAILED = INVALID_INPUT | INFEASIBLE | NUMERICAL
    TOO_LATE = 1024


class ActiveRow(NamedTuple):
    """Row `row` of `constraints[constraint]`, imposed `ahead` steps from now.

    The row of a `Bounds` is the entry of the state.
    """

    constraint: int
    row: int
    ahead: int = 0


class _Record:
    """Read-only fields, as annotated in the subclass. Dataclasses would slow the import by half."""

    _rare: ClassVar[tuple[str, ...]] = ()  # fields that are shown only if they were given

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is read-only")

    def __repr__(self) -> str:
        names = [n for n in type(self).__annotations__ if n not in self._rare or n in vars(self)]
        shown = (f"{name}={brief(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(shown)})"


class _OnDemand:
    """A field that is made from the extension's record when it is first read."""

    def __init__(self, make: Callable[[core.Record], Any]) -> None:
        self.make = make

    def __set_name__(self, _owner: type, name: str) -> None:
        self.name = name

    def __get__(self, report: Report | None, _owner: type | None = None) -> Any:
        if report is None:
            return self
        value = self.make(report._record)
        object.__setattr__(report, self.name, value)
        return value


def _on_demand(make: Callable[[core.Record], Any]) -> Any:
    return _OnDemand(make)


def _of_solution(name: str) -> Any:
    return _OnDemand(lambda record: with_solution(record.solution())[name])


class Report(_Record):
    """The details of a filter's last call.

    innovation, innovation_covariance, gain: None without an update. Missing entries of the
        measurement have a NaN innovation and a column of zeros in the gain.
    nis: the normalised innovation squared. NaN without an update.
    log_likelihood: of the measurement. Zero without an update, or if it was gated.
    active, multipliers: the rows that the estimate rests on, and their Lagrange multipliers, which
        are positive at an upper limit and negative at a lower one.
    correction: the constrained estimate minus the free one.
    iterations: of the solver.
    """

    # The extension fills these. A loop that reads the NIS should not pay for the gain.
    __slots__ = ("_record", "log_likelihood", "nis")
    if TYPE_CHECKING:
        _record: core.Record

    innovation: Array | None = _on_demand(core.Record.innovation)
    innovation_covariance: Array | None = _on_demand(core.Record.innovation_covariance)
    gain: Array | None = _on_demand(core.Record.gain)
    nis: float
    log_likelihood: float
    active: tuple[ActiveRow, ...] = _of_solution("active")
    multipliers: Array = _of_solution("multipliers")
    correction: Array = _on_demand(core.Record.correction)
    iterations: int = _of_solution("iterations")
    status: Status = _on_demand(lambda record: Status(record.status()))

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, vars(self))

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """Every field, for `vars`."""
        return {name: getattr(self, name) for name in Report.__annotations__ if hasattr(self, name)}


class Constrained(_Record):
    """The result of `constrain`: the estimate `x` and its `P`. The rest is as in `Report`."""

    x: Array
    P: Array
    active: tuple[ActiveRow, ...]
    multipliers: Array
    iterations: int
    status: Status


class QPResult(_Record):
    """The result of `solve_qp`.

    x: the minimiser.
    multipliers: those of A's rows, then of C's, with P x + q + A'y + C'z = 0 and z >= 0.
    equality_multipliers, inequality_multipliers: y and z.
    active: the rows of C that x rests on.
    """

    x: Array
    multipliers: Array
    equality_multipliers: Array
    inequality_multipliers: Array
    active: tuple[int, ...]
    iterations: int


class RunResult(_Record):
    """The result of `run` or `smooth`: one entry per step, after a track axis from a bank.

    x, P: the estimates and their covariances.
    nis, log_likelihood: as in `Report`.
    status: the bits of `Status`.
    active: how many inequalities each estimate rests on.
    time, source: only from a `Fusion`: each sample's time, and its sensor or input.
    probabilities: only from `InteractingModels`: that of each model.

    An output that `keep=` leaves out is None.
    """

    __slots__ = ("_labels",)  # so that `vars` has the outputs alone
    _rare = ("time", "source", "probabilities")

    x: Array | Any = None
    P: Array | Any = None
    nis: Array | Any = None
    log_likelihood: Array | Any = None
    status: NDArray[np.uint16] | Any = None
    active: NDArray[np.int32] | Any = None
    time: NDArray[Any] | Any = None
    source: NDArray[Any] | Any = None
    probabilities: Array | Any = None

    def to_frame(
        self,
        names: Sequence[Any] | None = None,
        *,
        std: bool = True,
        status: bool = True,
        index: Any = None,
    ) -> Any:
        """Return the outputs that were kept as a pandas DataFrame, with a row for each step.

        names: of the states. By default x0, x1 and so on.
        std: whether to add their standard deviations, as `<name>_std`.
        status: whether to add `nis`, `log_likelihood`, `status` and `active`.
        index: by default a Fusion's times, or the index of pandas measurements, or else the steps.
            A bank's has the tracks' ids in front.
        """
        labels = getattr(self, "_labels", Labels())
        return to_frame(vars(self), labels, names, std, status, index)

    def _labelled(self, labels: Labels) -> RunResult:
        object.__setattr__(self, "_labels", labels)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        labels = tuple(getattr(self, "_labels", ()))
        return reduce_with_state(self, {**vars(self), "_labels": labels})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._labelled(Labels(*vars(self).pop("_labels", ())))


def stored_fields(report: Report) -> dict[str, Any]:
    """Return a report that the extension made, as pickles hold it."""
    names = ("innovation", "innovation_covariance", "gain", "nis", "log_likelihood", "correction")
    return {**{name: getattr(report, name) for name in names}, **report._record.solution()}


def restored_report(fields: dict[str, Any]) -> Report:
    return Report(**with_solution(copy.deepcopy(fields)))


def with_solution(native: dict[str, Any]) -> dict[str, Any]:
    """Give the extension's description of a solution the types of the fields above."""
    rows = sorted(native["active"], key=lambda row: (row[2], row[0], row[1]))
    return {
        **native,
        "active": tuple(ActiveRow(*row[:3]) for row in rows),
        "multipliers": np.array([row[3] for row in rows], dtype=np.float64),
        "status": Status(native["status"]),
    }
