"""Arrays that hold only numbers so far, and that a traced value may yet be written into.

They are arrays of objects. A function of such arrays alone is computed on floats, so all of NumPy
and SciPy works on them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .symbols import SymbolArray, as_traceable, is_condition

# Larger arrays are tables to read from, and would be slow as objects.
MAX_WRITABLE = 65_536


def writable(value: Any) -> Any:
    """Return an array of float64 as a copy that takes traced values, and anything else as it is."""
    if type(value) not in (np.ndarray, SymbolArray) or not value.ndim or value.size > MAX_WRITABLE:
        return value
    if value.dtype == object and all(type(entry) in (int, float) for entry in value.flat):
        return value.view(SymbolArray)  # as from dtype=x.dtype
    return value.astype(object).view(SymbolArray) if value.dtype == np.float64 else value


def call_on_constants(
    function: Callable[..., Any],
    args: Any,
    options: dict[str, Any],
    on_objects: Callable[[], Any] | None = None,
) -> Any:
    """Call with floats. `on_objects` takes over if it writes into them or returns a view."""
    copies: list[NDArray[Any]] = []
    others: list[NDArray[Any]] = []

    def plain(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(plain, value))
        if isinstance(value, SymbolArray) and value.dtype == object:
            entries = np.asarray(value)
            is_mask = entries.size and all(map(is_condition, entries.flat))
            copies.append(entries.astype(bool if is_mask else float))
            copies[-1].flags.writeable = False
            return copies[-1]
        if isinstance(value, np.ndarray):
            others.append(value)
        return np.asarray(value) if isinstance(value, SymbolArray) else value

    try:
        result = function(*plain(tuple(args)), **{k: plain(v) for k, v in options.items()})
    except (TypeError, ValueError):
        if not (on_objects and copies):
            raise
    else:
        if not (on_objects and _is_view(result, copies)):
            return result if _is_view(result, others) else _writable_parts(result)
    return as_traceable(on_objects())


def _writable_parts(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(writable, result))
    return writable(result)


def _is_view(result: Any, arrays: list[NDArray[Any]]) -> bool:
    if isinstance(result, (list, tuple)):
        return any(_is_view(part, arrays) for part in result)
    return isinstance(result, np.ndarray) and any(np.may_share_memory(result, a) for a in arrays)
