"""The exceptions, and the context that is added to one on its way out."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

from .results import RunResult


class InfeasibleError(ValueError):
    """No state satisfies the constraints.

    `rows` holds the rows that conflict, each as (index in the list of constraints, row).
    From `run`, `step` is the step that failed and `result` has the steps before it.
    """

    step: int
    result: RunResult

    def __init__(self, message: str, rows: tuple[tuple[int, int], ...] = ()) -> None:
        super().__init__(message)
        self.rows = rows


class NumericalError(ArithmeticError):
    """Double precision, or an iteration, cannot deliver the answer. The message says why.

    From `run`, `step` is the step that failed and `result` has the steps before it.
    """

    step: int
    result: RunResult


class TraceError(TypeError):
    """A function does something that `trace` cannot record. The message says what to write."""


class TrackWarning(RuntimeWarning):
    """Some tracks of a `FilterBank` failed and were left as they were. See its `status`."""


def blame(error: BaseException, context: str) -> None:
    """Put `context` in front of the message. The exception keeps its type and its identity."""
    is_plain = type(error).__str__ is BaseException.__str__ and len(error.args) <= 1
    if isinstance(error, Exception) and is_plain and all(isinstance(a, str) for a in error.args):
        error.args = (": ".join([context, *error.args]),)
    else:
        vars(error).setdefault("__notes__", []).append(context)


def warn(message: str) -> None:
    """Warn at the user's line, however deep inside the package the cause was found."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__package__")).partition(".")[0] == "kalbound":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
