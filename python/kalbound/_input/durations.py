"""Python's, NumPy's and pandas' timedeltas, as seconds."""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

DURATIONS = (datetime.timedelta, np.timedelta64)

_SECONDS_IN = {"W": 604_800, "D": 86_400, "h": 3600, "m": 60, "s": 1}
_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9, "ps": 1e12, "fs": 1e15, "as": 1e18}

# What Seconds keeps of a timedelta. Not all: NumPy would find `dtype` or `round`, and use them.
_FIELDS = ("days", "seconds", "microseconds", "nanoseconds", "components", "value", "total_seconds")
_DELEGATED = (*_FIELDS, "astype", "item", "view", "to_numpy", "to_pytimedelta", "to_timedelta64")


def is_duration(value: Any) -> bool:
    return isinstance(value, DURATIONS) or type(value).__name__ == "NaTType"


def in_seconds(durations: Any, name: str) -> NDArray[np.float64]:
    """Convert a timedelta, or an array of timedelta64. NaT becomes NaN."""
    if type(durations).__name__ == "NaTType":
        return np.array(np.nan)
    if hasattr(durations, "to_timedelta64"):  # pandas' total_seconds() drops the nanoseconds
        durations = durations.to_timedelta64()
    if isinstance(durations, datetime.timedelta):
        return np.array(durations.total_seconds())
    unit, multiple = np.datetime_data(durations.dtype)
    counts = np.where(np.isnat(durations), np.nan, durations.astype(np.float64) * multiple)
    if unit in _PER_SECOND:
        counts /= _PER_SECOND[unit]
    elif unit in _SECONDS_IN:
        counts *= _SECONDS_IN[unit]
    elif (np.abs(counts) > 0).any():
        fault = (
            "has no unit" if unit == "generic" else "counts months or years, whose length varies"
        )
        raise ValueError(f"{name} is a timedelta64 that {fault}: give it in days or a finer unit")
    return counts


def _is_temporal(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind in ("m", "M") or isinstance(value, (datetime.timedelta, datetime.date))


def _plain(operands: Sequence[Any]) -> list[Any]:
    """Replace each Seconds with its timedelta if it meets a time, and otherwise with its float."""
    meets_time = any(map(_is_temporal, operands))
    return [
        (item._duration if meets_time else float(item)) if isinstance(item, Seconds) else item
        for item in operands
    ]


def _method(function: Callable[[Any, Any], Any], order: int = 1) -> Callable[[Any, Any], Any]:
    return lambda self, other: function(*_plain((self, other)[::order]))


class Seconds(float):
    """What a Python function gets for a timedelta: a float of seconds.

    For a function that was written for the timedelta itself, it has that one's fields and
    conversions, and acts as that one in arithmetic with another duration or a date.
    """

    __slots__ = ("_duration",)
    _duration: Any

    def __new__(cls, duration: Any) -> Seconds:
        self = super().__new__(cls, in_seconds(duration, "an input"))
        self._duration = duration
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in _DELEGATED:
            raise AttributeError(
                f"a timedelta arrives as a float of seconds, which has no {name!r}"
            )
        return getattr(self._duration, name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc is np.isnat:
            return np.isnat(self._duration)
        return getattr(ufunc, method)(*_plain(operands), **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


for _name in ("add", "sub", "truediv", "floordiv", "mod"):
    setattr(Seconds, f"__{_name}__", _method(getattr(operator, _name)))
    setattr(Seconds, f"__r{_name}__", _method(getattr(operator, _name), -1))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(Seconds, f"__{_name}__", _method(getattr(operator, _name)))


class SecondsArray(np.ndarray[Any, np.dtype[np.float64]]):
    """What it gets for an array of them: seconds, which can still be divided by a timedelta."""

    def __truediv__(self, other: Any) -> Any:
        divisor = in_seconds(other, "the divisor") if isinstance(other, DURATIONS) else other
        return np.asarray(self) / divisor
