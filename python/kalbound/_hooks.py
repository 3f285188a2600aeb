"""What the extension calls back for, where speed does not matter."""

from __future__ import annotations

from ._base.errors import InfeasibleError, NumericalError, blame
from ._base.results import Report
from ._estimators.bank import processors
from ._estimators.sensors import held_input, kept_keyword
from ._input.arrays import as_angles, as_float64
from ._input.inputs import as_ahead, as_input, as_seconds, kept_input, with_durations, with_seconds
from ._input.marks import Marked, warn_of_doubt, warn_of_square
from ._model.callbacks import as_input_noise, replace_part
from ._model.constraints import Constraint, as_constraints

__all__ = [
    "Constraint",
    "InfeasibleError",
    "Marked",
    "NumericalError",
    "Report",
    "as_ahead",
    "as_angles",
    "as_constraints",
    "as_float64",
    "as_input",
    "as_input_noise",
    "as_seconds",
    "blame",
    "held_input",
    "kept_input",
    "kept_keyword",
    "processors",
    "replace_part",
    "warn_of_doubt",
    "warn_of_square",
    "with_durations",
    "with_seconds",
]
