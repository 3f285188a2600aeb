"""Input as people have it, made into float64 arrays and plain numbers."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base.values import Array
from .._native import core
from .durations import DURATIONS, in_seconds, is_duration
from .marks import Marked

_AnyArray = TypeVar("_AnyArray", bound=NDArray[Any])


def as_float64(value: Any, name: str, may_be_missing: bool = False) -> Array:
    """Return an aligned, native float64 array, without copying if `value` is one.

    Timedeltas become seconds. Where entries `may_be_missing`, None, masks and NA become NaN.
    """
    if not core.is_plain(value):
        return _from_other(value, name, may_be_missing)
    try:
        array = np.asarray(value, np.float64)
    except ValueError:  # its rows differ, perhaps only by a gap
        return _stack(value, name, may_be_missing)
    except OverflowError as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from error
    return array if array.flags.aligned else array.copy()


def _from_other(value: Any, name: str, may_be_missing: bool) -> Array:
    if isinstance(value, (np.floating, np.integer)) and not isinstance(value, DURATIONS):
        return np.asarray(value, np.float64)
    if isinstance(value, Marked):
        raise TypeError(f"{name} cannot be {value!r}: only a call's keywords have axes to mark")
    if isinstance(value, DURATIONS):
        return in_seconds(value, name)
    if is_sequence(value):
        # NumPy would drop the entries' masks, and give their numbers a neighbour's unit of time.
        if not all(map(_is_number, set(map(type, value)))):
            return _stack(value, name, may_be_missing)
    elif hasattr(type(value), "toarray"):  # sparse
        value = value.toarray()
    value = evaluated(value)
    if is_masked(value):
        mask = np.ma.getmaskarray(value)
        if mask.any() and not may_be_missing:
            raise ValueError(f"{name} must not have masked entries")
        return np.where(mask, np.nan, as_float64(np.ma.getdata(value), name, may_be_missing))
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return _from_objects(array, name, may_be_missing)
    if array.dtype.kind == "m":
        return in_seconds(array, name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    array = array.astype(np.float64, copy=False)
    return array if array.flags.aligned else array.copy()


def is_sequence(value: Any) -> bool:
    """Whether NumPy would read it entry by entry."""
    if isinstance(value, (list, tuple)):
        return True
    kind = type(value)
    if hasattr(kind, "__array__") or not (
        hasattr(kind, "__len__") and hasattr(kind, "__getitem__")
    ):
        return False
    if isinstance(value, (str, Mapping)) or hasattr(kind, "toarray"):
        return False
    try:
        memoryview(value)
    except TypeError:
        return not hasattr(value, "__array_interface__")
    return False


def is_masked(value: Any) -> bool:
    return type(value) is not np.ndarray and hasattr(value, "mask") and hasattr(value, "filled")


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array. xarray's have `__dask_graph__` too, with Dask or without."""
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "rechunk")


def unlabelled(value: Any) -> Any:
    """Return the Dask array inside one of xarray's, and anything else as it is."""
    is_wrapper = hasattr(type(value), "__dask_graph__") and hasattr(type(value), "dims")
    return value.data if is_wrapper and is_lazy(getattr(value, "data", None)) else value


def evaluated(value: Any) -> Any:
    """Return the array that `value` stands for, with its mask, or `value` if it is no array."""
    if is_lazy(value):
        return value.compute()
    is_foreign = not isinstance(value, (np.ndarray, np.generic)) and hasattr(value, "__array__")
    return np.asanyarray(value) if is_foreign and not is_masked(value) else value


def is_gap(entry: Any) -> bool:
    return entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _is_number(kind: type) -> bool:
    return kind is not np.timedelta64 and issubclass(kind, (float, int, np.number))


def _stack(entries: Iterable[Any], name: str, may_be_missing: bool) -> Array:
    """Stack rows. Where they `may_be_missing`, a single None or NaN stands for a whole one."""
    rows = [
        np.array(np.nan)
        if may_be_missing and is_gap(row)
        else as_float64(row, name, may_be_missing)
        for row in entries
    ]
    shapes = {row.shape for row in rows if row.ndim > 0 or not (may_be_missing and np.isnan(row))}
    if len(shapes) > 1:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ")
    shape = shapes.pop() if shapes else ()
    return np.array([row if row.shape == shape else np.full(shape, np.nan) for row in rows])


def _from_objects(array: NDArray[Any], name: str, may_be_missing: bool) -> Array:
    entries = array.ravel().tolist()
    if may_be_missing and array.ndim == 1 and any(np.ndim(entry) > 0 for entry in entries):
        return _stack(entries, name, True)
    for index, entry in enumerate(entries):
        kind = type(entry)
        if may_be_missing and is_gap(entry):
            entries[index] = np.nan
        elif is_duration(entry):
            entries[index] = in_seconds(entry, name)
        elif isinstance(entry, (str, complex, np.datetime64)) or not hasattr(kind, "__float__"):
            raise TypeError(f"{name} must hold real numbers, got {kind.__name__}")
    try:
        return np.array(entries, dtype=np.float64).reshape(array.shape)
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from error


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
