"""What the extension calls back for, where speed does not matter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ._base.errors import InfeasibleError, NumericalError, blame
from ._input.arrays import as_angles, as_float64
from ._input.inputs import as_input, as_seconds
from ._input.marks import Marked, warn_of_doubt
from ._model.callbacks import replace_part
from ._model.constraints import Constraint, as_constraints

__all__ = [
    "Constraint",
    "InfeasibleError",
    "Marked",
    "NumericalError",
    "as_ahead",
    "as_angles",
    "as_constraints",
    "as_float64",
    "as_input",
    "as_seconds",
    "blame",
    "replace_part",
    "warn_of_doubt",
]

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
