"""Catches out a function that tells a stand-in from the original, as with `type(a) is float`."""

from __future__ import annotations

import dis
import itertools
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from .._base.values import Array
from .._native import core
from .conditions import COMPARISONS
from .frames import Place, instructions_of
from .tape import Recording, Tape

_RANGES = ((0.1, 1.0), (-1.0, 1.0), (-5.0, 5.0))
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# Far above rounding, even that of float32. Another path taken shows at any tolerance.
_TOLERANCE = 1e-4


def disagrees(recording: Recording, call: Callable[[Array], Any]) -> bool:
    """Compare the recording with the user's own function, at a few points."""
    program = core.Program(0, *recording[:5], np.empty(0, np.int32))
    for turn, (low, high) in enumerate(_RANGES, 1):
        spread = (np.arange(recording.inputs) + turn) ** 2 * _GOLDEN_RATIO % 1
        point = low + (high - low) * spread
        try:
            wanted = np.asarray(call(point), float).ravel()
            if not np.isfinite(wanted).all() or _are_close(program.evaluate(point, False), wanted):
                continue
            nearby = np.asarray(call(point * (1 + 1e-9 * spread)), float).ravel()
        except Exception:  # the point is outside the function's domain
            continue
        if _are_close(nearby, wanted):  # or else rounding decides the value
            return True
    return False


def place_of_identity_test(tape: Tape, used: set[int], codes: list[CodeType]) -> Place | None:
    """Find an `is True` that may have taken a comparison: no object can answer `is`."""
    places = [
        place
        for code in (codes if tape.has_python_floats else ())  # NumPy's True is not True either
        if dis.opmap["IS_OP"] in code.co_code[::2]
        for (before, _), (instruction, place) in itertools.pairwise(instructions_of(code))
        if instruction.opname == "IS_OP" and isinstance(before.argval, bool)
    ]
    if not places:
        return None
    names = [tape.read(position)[0] for position in range(len(tape.operations))]
    for name, (_, *operands) in zip(names, tape.operations, strict=True):
        if name not in ("input", "constant"):
            used.update(operands[:1] if name == "interp" else operands)
    is_lost = any(name in COMPARISONS and i not in used for i, name in enumerate(names))
    return places[0] if is_lost else None


def _are_close(found: Array, wanted: Array) -> bool:
    limit = _TOLERANCE * np.abs(wanted).max(initial=0) + 1e-12
    return found.shape == wanted.shape and bool((np.abs(found - wanted) <= limit).all())
