"""A call's keywords: its inputs as a Python function gets them, and those of the steps ahead."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, MutableMapping, MutableSequence, MutableSet, Sequence
from typing import Any

import numpy as np

from .._native import core
from .arrays import as_float64, evaluated, is_gap, is_masked, is_sequence
from .durations import DURATIONS, Seconds, SecondsArray, is_duration

_MAX_AXES = 5
_SENSOR_KEYWORDS = ("H", "R", "h", "angles", "ahead")


def as_ahead(ahead: Any, keywords: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the keywords of each of the next steps: this call's, with `ahead`'s on top."""
    entries = [ahead] if isinstance(ahead, Mapping) else ahead
    if not isinstance(entries, (list, tuple)) or not all(isinstance(e, Mapping) for e in entries):
        raise TypeError(f"ahead must be a list of dicts of keywords, got {ahead!r}")
    if any("ahead" in entry for entry in entries):
        raise TypeError("an entry of ahead cannot hold ahead")
    inherited = {name: value for name, value in keywords.items() if name not in _SENSOR_KEYWORDS}
    return [{**inherited, **entry} for entry in entries]


def as_input(value: Any, name: str, has_axes: bool) -> tuple[Any, bool]:
    """Return an array if `value` is like one, and otherwise `value`. Masked entries become NaN.

    Also return whether it holds timedeltas. Those stay, for `as_seconds` to convert step by step.
    """
    is_numbers = has_axes or name == "dt"  # otherwise a deque, say, may be the function's own log
    if is_numbers and is_sequence(value):
        value = list(value)
    if not isinstance(value, (list, tuple)) and not hasattr(value, "__array__"):
        # pandas' NaT may be a missing date too.
        return value, is_duration(value) if name == "dt" else isinstance(value, DURATIONS)
    try:
        array, has_durations = (np.asarray(value), False) if core.is_plain(value) else _read(value)
    except ValueError:
        return value, False
    if has_durations:
        as_float64(array, name, True)  # so that a faulty unit is refused before the first step
    if array.dtype.kind == "f":
        array = array.astype(np.float64, copy=False)
    return array if array.ndim > 0 else array[()], has_durations


def _read(value: Any) -> tuple[Any, bool]:
    if isinstance(value, np.generic):
        return np.asarray(value), isinstance(value, DURATIONS)
    value = evaluated(value)
    if is_masked(value) and value.dtype.kind == "m":
        value = value.filled(np.timedelta64("NaT"))
    leaves = _leaves(value)
    if any(is_masked(leaf) and np.ma.is_masked(leaf) for leaf in leaves):
        try:
            return as_float64(value, "an input", True), False
        except TypeError:  # not numbers, so only the mask can say what is missing
            return np.ma.asarray(value), False
    if not any(map(_is_durations, leaves)):
        return np.asarray(value), False
    if isinstance(value, (list, tuple)):  # as objects, or NumPy gives bare integers a unit
        array = np.array(_as_lists(value), dtype=object)
    else:
        array = np.asarray(value)
    entries = array.flat if array.dtype.kind == "O" else ()
    return array, all(isinstance(e, DURATIONS) or _is_number_or_gap(e) for e in entries)


def _leaves(value: Any, depth: int = _MAX_AXES) -> list[Any]:
    if depth > 0 and isinstance(value, Sequence) and is_sequence(value):
        return [leaf for entry in value for leaf in _leaves(entry, depth - 1)]
    return [evaluated(value)]


def _is_durations(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "O":
        return any(isinstance(entry, DURATIONS) for entry in leaf.flat)
    return isinstance(leaf, DURATIONS) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "m")


def _is_number_or_gap(entry: Any) -> bool:
    return isinstance(entry, (int, float, np.integer, np.floating)) or is_gap(entry)


def _as_lists(value: Any) -> Any:
    """Unlike `tolist`, this keeps a timedelta64 what it is."""
    value = evaluated(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value[()]
    is_nested = is_sequence(value) or isinstance(value, np.ndarray)
    return [_as_lists(entry) for entry in value] if is_nested else value


def as_seconds(value: Any) -> Any:
    """Convert one step's value of an input that holds timedeltas."""
    if is_duration(value):
        return Seconds(value)
    seconds = as_float64(value, "an input", True)
    return seconds.view(SecondsArray) if seconds.ndim > 0 else seconds[()]


def kept_input(value: Any) -> Any:
    """Copy a container for a window, because the caller may fill it again."""
    if type(value) is dict:
        return {key: kept_input(entry) for key, entry in value.items()}
    is_container = isinstance(value, (MutableMapping, MutableSequence, MutableSet, np.ndarray))
    return copy.copy(value) if is_container else value


def _converted(description: tuple[Any, ...], convert: Callable[[Any], Any]) -> tuple[Any, ...]:
    return tuple(
        {name: convert(value) for name, value in part.items()} if position % 2 else part
        for position, part in enumerate(description)
    )


def with_durations(description: tuple[Any, ...]) -> tuple[Any, ...]:
    """Prepare a window's function for a pickle, in which `Seconds` would become a plain float."""
    return _converted(description, lambda v: v._duration if isinstance(v, Seconds) else v)


def with_seconds(description: tuple[Any, ...]) -> tuple[Any, ...]:
    """Undo that."""
    return _converted(description, lambda v: Seconds(v) if is_duration(v) else v)
