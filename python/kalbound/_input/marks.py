"""Saying which axes a call's array has, where its shape leaves a doubt."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._base.errors import warn
from .._base.values import brief

# The bits of Marks in the extension.
_FIXED, _PER_STEP, _PER_TRACK = 1, 2, 4
_PER_DETECTION = _PER_STEP | 8


class Marked:
    """A value, and which axes it has in front of its own shape. The extension reads both."""

    __slots__ = ("marks", "value")

    def __init__(self, value: Any, marks: int) -> None:
        self.value, self.marks = value, marks

    @property
    def has_steps(self) -> bool:
        return bool(self.marks & _PER_STEP)

    @property
    def has_tracks(self) -> bool:
        return bool(self.marks & _PER_TRACK)

    def holding(self, value: Any) -> Marked:
        return Marked(value, self.marks)

    def spread(self) -> Any:
        """Return the value, an array, with both a track axis and a time axis in front."""
        with_tracks = self.value if self.has_tracks else self.value[None]
        return with_tracks if self.has_steps else with_tracks[:, None]

    def __reduce__(self) -> tuple[Callable[[Any], Any], tuple[Any]]:
        inner = per_detection if self.marks & _PER_DETECTION == _PER_DETECTION else per_step
        if self.has_tracks:
            return per_track, (inner(self.value) if self.has_steps else self.value,)
        return inner if self.has_steps else fixed, (self.value,)

    def __repr__(self) -> str:
        mark, (value,) = self.__reduce__()
        return f"{mark.__name__}({brief(value)})"


def _marked(value: Any, mark: int) -> Marked | None:
    if not isinstance(value, Marked):
        return None if value is None else Marked(value, mark)
    if value.marks != mark and _FIXED in (value.marks, mark):
        raise ValueError("a value cannot be both fixed and per step or per track")
    return Marked(value.value, value.marks | mark)


def fixed(value: Any) -> Any:
    """Say that a call's array is one value for all steps and tracks, whatever its shape.

    kf.run(zs[:3], u=kb.fixed([0, 0, -9.81]))
    """
    return _marked(value, _FIXED)


def per_step(value: Any) -> Any:
    """Say that the first axis of a call's array is time. What follows may be any form of one value.

    kf.run(zs, R=kb.per_step(variances))
    """
    return _marked(value, _PER_STEP)


def per_track(value: Any) -> Any:
    """Say that the first axis of a call's array is a bank's tracks.

    `per_track(per_step(value))` has the tracks first, and then time.
    """
    return _marked(value, _PER_TRACK)


def per_detection(value: Any) -> Any:
    """Say that the first axis of a keyword of a bank's `distance` is the detections.

    bank.distance(Z, R=kb.per_detection(variances))
    """
    return _marked(value, _PER_DETECTION)


def warn_of_square(name: str, size: int) -> None:
    warn(
        f"{name} has shape {(size, size)} in a call of {size} tracks, and is read as one matrix "
        f"for all. Write kb.fixed({name}) if that is meant, or kb.per_track({name}) for one "
        "diagonal per track"
    )


def warn_of_doubt(name: str, shape: tuple[int, ...], unit: str, is_fixed: bool) -> None:
    readings = [
        (f"one number per {unit}", f"kb.per_{unit}({name})"),
        ("one diagonal for all" if is_fixed else "one vector for all", f"kb.fixed({name})"),
    ]
    taken, other = reversed(readings) if is_fixed else readings
    warn(
        f"{name} has shape {shape} in a call of {shape[0]} {unit}s, and is read as {taken[0]}. "
        f"Write {taken[1]} if that is meant, or {other[1]} for {other[0]}"
    )
