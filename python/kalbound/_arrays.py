"""Input as people have it, made into float64 arrays and plain numbers."""

from __future__ import annotations

import numbers
import operator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_AnyArray = TypeVar("_AnyArray", bound=NDArray[Any])


def as_float64(value: Any, name: str, may_be_missing: bool = False) -> Array:
    """Return an aligned, native float64 array, without copying if `value` is one.

    Where entries `may_be_missing`, None, masks and pandas' NA become NaN.
    """
    if isinstance(value, (list, tuple)) and may_be_missing and _has_gaps(value):
        return _stack_with_gaps(value, name)
    if type(value) is not np.ndarray and hasattr(value, "mask") and hasattr(value, "filled"):
        mask = np.ma.getmaskarray(value)
        if mask.any() and not may_be_missing:
            raise ValueError(f"{name} must not have masked entries")
        return np.where(mask, np.nan, as_float64(np.ma.getdata(value), name, may_be_missing))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ") from error
    if array.dtype.kind == "O":
        return _from_objects(array, name, may_be_missing)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    array = array.astype(np.float64, copy=False)
    return array if array.flags.aligned else array.copy()


def _is_gap(entry: Any) -> bool:
    return entry is None or type(entry).__name__ in ("NAType", "MaskedConstant")


def _has_gaps(entries: list[Any] | tuple[Any, ...]) -> bool:
    """Whether NumPy would stumble over these entries, or drop their masks."""
    kinds = set(map(type, entries))
    if kinds <= {float, int} or kinds == {np.ndarray}:
        return False
    if kinds <= {list, tuple}:
        return not all(type(item) in (float, int) for row in entries for item in row)
    return True


def _stack_with_gaps(entries: list[Any] | tuple[Any, ...], name: str) -> Array:
    """Stack measurements, of which a single None or NaN stands for a whole one."""
    rows = [np.array(np.nan) if _is_gap(row) else as_float64(row, name, True) for row in entries]
    shapes = {row.shape for row in rows if row.ndim > 0 or not np.isnan(row)}
    if len(shapes) > 1:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ")
    shape = shapes.pop() if shapes else ()
    return np.array([np.broadcast_to(row, shape) for row in rows])


def _from_objects(array: NDArray[Any], name: str, may_be_missing: bool) -> Array:
    entries = array.ravel().tolist()
    if may_be_missing and array.ndim == 1 and any(np.ndim(entry) > 0 for entry in entries):
        return _stack_with_gaps(entries, name)
    for index, entry in enumerate(entries):
        if may_be_missing and _is_gap(entry):
            entries[index] = np.nan
        elif isinstance(entry, (str, complex)) or not hasattr(type(entry), "__float__"):
            raise TypeError(f"{name} must hold real numbers, got {type(entry).__name__}")
    try:
        return np.array(entries, dtype=np.float64).reshape(array.shape)
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from error


def as_input(value: Any) -> Any:
    """Return a Python function's input: an array if it is like one, and otherwise as it is."""
    if not isinstance(value, (list, tuple)) and not hasattr(value, "__array__"):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        return value
    if array.dtype.kind == "f":
        array = array.astype(np.float64, copy=False)
    return array if array.ndim > 0 else array[()]


def as_integer(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    integer = operator.index(value)
    if not least <= integer <= most:
        raise ValueError(f"{name} must be between {least} and {most}, got {integer}")
    return integer


def as_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_choice(value: Any, name: str, choices: tuple[str | None, ...]) -> int:
    """Return the position of `value` among `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return choices.index(value)


def as_angles(value: Any) -> tuple[int, ...]:
    if value is None:
        return ()
    entries = value if np.iterable(value) else [value]
    return tuple(as_integer(entry, "each entry of angles", 0, 2**31 - 1) for entry in entries)


def read_only(array: _AnyArray) -> _AnyArray:
    array.flags.writeable = False
    return array
