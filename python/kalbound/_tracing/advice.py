"""Turns what stopped a trace into an error that names the user's line, and what to write."""

from __future__ import annotations

import linecache
from types import TracebackType
from typing import Any, NoReturn

from .._base.errors import TraceError
from .frames import Place, code_of, is_users, package_of, steps_of
from .tape import Tape

# By a word in the file or function that the user's line called.
_FOR_SCIPY = {
    "rotation": (
        "SciPy's Rotation cannot be traced: write the rotation matrix or the quaternion product "
        "with kb.models.rotation_matrix, quaternion_product and quaternion_from_vector"
    ),
    "interpolate": (
        "SciPy's interpolators cannot be traced: write np.interp(value, xp, fp) for a table, or "
        "np.polyval for a fitted curve"
    ),
    "expm": (
        "SciPy's expm cannot be traced: write its closed form, or a series of fixed length such as "
        "I + A + A @ A / 2"
    ),
    "integrate": "SciPy's integrators cannot be traced: write a fixed number of Runge-Kutta steps",
    "linalg": (
        "this function of scipy.linalg cannot be traced: write np.linalg.solve, inv or det, or "
        "arithmetic"
    ),
    "": "this function of SciPy cannot be traced: write it with NumPy's arithmetic",
}
_SIGNS_OF_TRACING = ("Symbol", "dtype('O')", "ufunc", "object arrays")


class Misplaced(TraceError):
    """A refusal whose cause lies at another line than the one that is running."""

    def __init__(self, message: str, place: Place | None) -> None:
        super().__init__(message)
        self.place = place


def refuse_at(
    tape: Tape, place: Place | None, message: str, cause: Exception | None = None
) -> NoReturn:
    """Refuse. A `cause` says that other shapes of the arguments might have done."""
    tape.fault = Misplaced(message, place)
    raise tape.fault from cause


def place_of(error: BaseException) -> Place | None:
    own = [step for step in steps_of(error) if is_users(step.tb_frame)]
    return Place(own[-1].tb_frame.f_code.co_filename, own[-1].tb_lineno) if own else None


def explain(error: Exception, tape: Tape, function: Any) -> Exception:
    """Return the exception for the user. One that is the function's own stays as it is."""
    refusal = tape.fault or tape.suspicion or (error if isinstance(error, TraceError) else None)
    reason = error.__cause__ if isinstance(error, Misplaced) and error.__cause__ else error
    message = _scipy_advice(steps_of(reason)) or (refusal and str(refusal))
    is_about_types = isinstance(error, (TypeError, AttributeError))
    if not message and is_about_types and any(sign in str(error) for sign in _SIGNS_OF_TRACING):
        message = f"{error}. If this works on numbers, write it with NumPy's arithmetic"
    if not message and isinstance(error, IndexError) and "used as indices" in str(error):
        message = f"{error}. If the index is a traced mask, write np.where(mask, a, b)"
    if not message:
        return error
    place = refusal.place if isinstance(refusal, Misplaced) else place_of(refusal or error)
    explained = TraceError(_with_place(message, place or place_of(error), function))
    explained.__cause__ = refusal.__cause__ if refusal else error
    return explained.with_traceback(error.__traceback__)


def _scipy_advice(steps: list[TracebackType]) -> str | None:
    called = []
    for step in reversed(steps):
        frame = step.tb_frame
        if is_users(frame):
            break
        if package_of(frame.f_globals.get("__name__")) == "scipy":
            called.append(f"{frame.f_globals['__name__']} {frame.f_code.co_name}".lower())
    matches = (advice for word, advice in _FOR_SCIPY.items() if any(word in c for c in called))
    return next(matches, None)


def _with_place(message: str, place: Place | None, function: Any) -> str:
    code = code_of(function)
    place = place or (Place(code.co_filename, code.co_firstlineno) if code else None)
    if place is None:
        return message
    source = linecache.getline(*place).strip()
    return f"{place.file}, line {place.line}: {message}" + (f"\n    {source}" if source else "")
