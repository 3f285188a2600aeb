"""What all filters share. `step`, `predict` and `update` come straight from the extension."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._base.attributes import attributes_of, is_method_of, near_miss, restore_attributes
from .._base.errors import warn
from .._base.frames import Labels
from .._base.results import Report, RunResult, restored_report, stored_fields
from .._base.storage import FORMAT, opened
from .._base.values import Array, reduce_with_state
from .._input.arrays import read_only
from .._model.callbacks import FUNCTION_OF, Callback
from .._model.constraints import as_constraints, callbacks_of
from .._model.spaces import SpacePart, quaternions_in
from .._native import core
from .methods import MovingHorizon
from .outputs import OUTPUTS, Sizes, allocate, as_keep, as_sequence, check_memory, index_of, tracked
from .settings import MATRICES, core_options, model_settings, normalized

_OWN_ATTRIBUTES = ("_arguments", "_settings", "_size", "_stored_report")
_Core = core.FilterCore


def argument(name: str, doc: str) -> Any:
    """Return the property for an argument of the constructor that can be assigned."""

    def get(self: Filter) -> Any:
        is_jacobian = self._arguments.get(FUNCTION_OF.get(name, "")) is not None
        matrix = self._matrix(name) if name in MATRICES and not is_jacobian else None
        return self._arguments[name] if matrix is None else read_only(matrix)

    def assign(self: Filter, value: Any) -> None:
        self._assign(name, value)

    return property(get, assign, doc=doc)


class _LaterArgument:
    """One whose name released programs may use for an attribute of their own, which then wins."""

    def __init__(self, doc: str, is_ours: Callable[[Any], bool]) -> None:
        self.__doc__, self.is_ours = doc, is_ours

    def __set_name__(self, _owner: type, name: str) -> None:
        self.name = name

    def __get__(self, kf: Filter | None, _owner: type | None = None) -> Any:
        value = self if kf is None else kf._arguments[self.name]
        return MappingProxyType(value) if isinstance(value, dict) else value


class _Window:
    """A moving horizon's trajectory: one row for each of the last steps, ending with `x`."""

    # It has no __set__, so that a released program's own attribute of this name wins.
    def __get__(self, kf: Filter | None, _owner: type | None = None) -> Any:
        if kf is not None and not isinstance(kf.method, MovingHorizon):
            raise AttributeError("only a filter with method=kb.MovingHorizon() has a window")
        return self if kf is None else kf._get_window()


def _is_space(value: Any) -> bool:
    parts = value if isinstance(value, (list, tuple)) else [value]
    return any(isinstance(part, SpacePart) for part in parts)


def quaternions_of(kf: Filter) -> tuple[int, ...]:
    return tuple(quaternions_in(kf._arguments["space"]))


def callbacks_in(kf: Filter) -> list[Callback]:
    parts = [*kf._settings.values(), *callbacks_of(kf.constraints)]
    return [part for part in parts if isinstance(part, Callback)]


def _result(kf: Filter, outputs: dict[str, Any], zs: Any) -> RunResult:
    return RunResult(**outputs)._labelled(Labels(quaternions_of(kf), index_of(zs)))


class Filter(core.FilterCore):
    """The base of the filters."""

    F = argument("F", "The transition matrix, or a function that gives it.")
    B = argument("B", "The control matrix, or None.")
    Q = argument("Q", "The covariance of the process noise.")
    H = argument("H", "The measurement matrix, or a function that gives it.")
    R = argument("R", "The covariance of the measurement noise.")
    angles = argument("angles", "The entries of z, in radians, whose innovation wraps.")
    constraints = argument("constraints", "A tuple of the constraints.")
    method = argument("method", "How estimates are made feasible.")
    prediction = argument("prediction", 'None, "project" or "transition".')
    prediction_weight = argument("prediction_weight", "The prediction's weight, if its own.")
    look_ahead = argument("look_ahead", "How many steps ahead predictions must be feasible.")
    gate = argument("gate", "The chi-square probability beyond which z is skipped, or None.")
    space = _LaterArgument(
        "A tuple of the angles and quaternions. It cannot be changed.", _is_space
    )
    input_noise = _LaterArgument(
        "The covariance of each noisy input, or None.",
        lambda value: value is None or isinstance(value, Mapping),
    )
    window = _Window()

    def _start(self, arguments: dict[str, Any], x: ArrayLike, P: ArrayLike) -> None:
        if "_size" in vars(self):
            raise TypeError("this filter has been initialised already")
        mean = core.frozen(x, "x", 0.0)
        if P is None:
            raise TypeError("P must be a number, a vector or a matrix, got None")
        is_row = mean.shape[:-1] == (1,)
        self._open(arguments, mean.size if is_row or mean.ndim == 0 else len(mean), (mean, P))

    def _open(self, arguments: dict[str, Any], n: int, start: tuple[Any, Any] | None) -> None:
        self._arguments = normalized(arguments)
        self._stored_report: dict[str, Any] = {}
        core.FilterCore.__init__(self, n, core_options(self._arguments))
        # The extension borrows from these, so they live exactly as long as it uses them.
        self._settings = model_settings(self._arguments, n, checks_sensor=start is not None)
        self._configure(self._settings, None, start is not None, *(start or (None, None)))
        self._size = n

    @property
    def _sizes(self) -> Sizes:
        return self._size, self._size - len(quaternions_of(self))

    def _assign(self, name: str, value: Any) -> None:
        arguments = normalized({**self._arguments, name: value})
        settings = model_settings(arguments, self._size, checks_sensor=name in ("R", "angles"))
        is_option = name not in settings and name not in FUNCTION_OF.values()
        options = core_options(arguments) if is_option else None
        self._configure(settings, options, name in ("constraints", "prediction"), None, None)
        self._arguments, self._settings = arguments, settings

    def _set_other_attribute(self, name: str, value: Any) -> None:
        later = getattr(type(self), name, None)
        if isinstance(later, _LaterArgument) and "_size" in vars(self) and later.is_ours(value):
            if name == "space":
                raise AttributeError("space cannot be changed: build a new filter")
            self._assign(name, value)
            vars(self).pop(name, None)
            return
        meant = None if name.startswith("_") else near_miss(type(self), name)
        if meant and name not in vars(self) and not is_method_of(self, sys._getframe(1)):
            warn(f"{name} is no setting of the filter, and has no effect: did you mean {meant}?")
        super().__setattr__(name, value)

    if TYPE_CHECKING:

        @property
        def x(self) -> Array: ...
        @x.setter
        def x(self, value: ArrayLike) -> None: ...
        @property
        def P(self) -> Array: ...
        @P.setter
        def P(self, value: ArrayLike) -> None: ...
        @property
        def report(self) -> Report: ...

    else:  # straight from the extension: a Python function would cost as much as a step
        __setattr__ = _Core._set_attribute
        x = property(
            _Core._get_x,
            _Core._set_x,
            doc="The estimate, which is feasible. Read-only: assign a whole new one to change it.",
        )
        P = property(
            _Core._get_P,
            _Core._set_P,
            doc="The covariance of the estimate. Read-only: assign a whole new one to change it.",
        )
        report = property(_Core._get_report, doc="The details of the last call, as a `Report`.")

    @property
    def square_root(self) -> bool:
        """Whether the filter always carries a square root of P. This cannot be changed."""
        return bool(self._arguments["square_root"])

    def _restored_report(self) -> Report:
        return restored_report(self._stored_report)

    def _report_fields(self) -> dict[str, Any]:
        """Return the report as pickles hold it."""
        report = self._get_report()
        if not hasattr(report, "_record"):
            return copy.deepcopy(self._stored_report)
        return stored_fields(report)

    def run(
        self,
        zs: Any,
        *,
        keep: str | Iterable[str] | None = None,
        progress: bool = False,
        **keywords: Any,
    ) -> RunResult:
        """Call `step` on each row of `zs`, of shape (T, m), in one native loop.

        The keywords are those of `step`. Any matrix, input or constraint array may have a time
        axis in front of its full shape. `keep` names the outputs to keep, by default all, and
        `progress` shows a bar.

        If a step fails, the filter stays at the one before. The exception's `step` is the failed
        step, and its `result` has the outputs so far.
        """
        names = as_keep(keep)
        measurements = as_sequence(zs, "zs", 1, self._sizes, names)
        outputs = allocate(measurements.shape[:1], self._sizes, names)
        with tracked(outputs, len(measurements), progress) as note:
            self._run(measurements, keywords, outputs, note)
        return _result(self, outputs, zs)

    def smooth(
        self, zs: Any, *, keep: str | Iterable[str] | None = None, **keywords: Any
    ) -> RunResult:
        """Estimate every step from all of `zs`. The filter itself does not advance.

        Without constraints this is the Rauch-Tung-Striebel smoother. With them, `x` is the most
        probable feasible trajectory, whatever the filter's method, and `InfeasibleError` means that
        there is none. `P` is the smoothed covariance given the equalities: as in the filter,
        inequalities do not shrink it. The arguments are those of `run`.
        """
        names = as_keep(keep)
        measurements = as_sequence(zs, "zs", 1, self._sizes, tuple(OUTPUTS))
        check_memory(measurements.shape[:1], self._sizes, ("x",) * 12 + ("P",) * 5)  # the solver's
        outputs = allocate(measurements.shape[:1], self._sizes, tuple(OUTPUTS))
        constraints = self.constraints
        if keywords.get("constraints") is not None:
            constraints = keywords["constraints"] = as_constraints(keywords["constraints"])
        with tracked({}, len(measurements)) as note:
            self._smooth(measurements, keywords, outputs, bool(constraints), note)
        return _result(self, {name: outputs[name] for name in names}, zs)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "arguments": dict(self._arguments),
            "estimates": self._save(),
            "window": self._save_window(),
            "report": self._report_fields(),
            "attributes": attributes_of(self, _OWN_ATTRIBUTES),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_size" in vars(self):
            raise TypeError("a stored state can only be opened in a new filter")
        with opened(state, "filter") as stored:
            self._open(stored["arguments"], len(stored["estimates"][0][0]), None)
            self._restore(stored["estimates"])
            if stored["window"] is not None:
                self._restore_window(stored["window"])
            self._stored_report = dict(stored["report"])
            restore_attributes(self, stored["attributes"])

    def __repr__(self) -> str:
        if "_size" not in vars(self):
            return f"<uninitialised {type(self).__name__}>"
        kinds = ", ".join(type(constraint).__name__ for constraint in self.constraints)
        return f"<{type(self).__name__} n={self._size}, constraints=[{kinds}], {self.method!r}>"
