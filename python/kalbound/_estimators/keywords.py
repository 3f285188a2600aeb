"""Keeping a call's keywords for later: for Dask's tasks, and for a Fusion's replays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from .._input.arrays import as_angles
from .._input.inputs import as_ahead
from .._input.marks import Marked
from .._model.constraints import as_constraints


def copied_keyword(name: str, value: Any, copy_plain: Callable[[str, Any], Any]) -> Any:
    """Return it out of reach of the caller's later edits. `copy_plain` takes the arrays."""
    if value is None or callable(value):
        return value
    if name == "constraints":
        return as_constraints(value)
    if name == "angles":
        return as_angles(value)
    if name == "input_noise" and isinstance(value, Mapping):
        return {k: copied_keyword("a covariance", v, copy_plain) for k, v in value.items()}
    if name == "ahead":
        entries = as_ahead(value, {})
        return [{k: copied_keyword(k, v, copy_plain) for k, v in own.items()} for own in entries]
    if isinstance(value, Marked):
        return value.holding(copied_keyword(name, value.value, copy_plain))
    return copy_plain(name, value)
