"""The arguments that a function is called with while it is traced."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.signature import Signature
from .symbols import Symbol, as_objects, as_traceable, position_of
from .tape import Tape

Shape = tuple[int, ...]
# The arguments of a call with their shapes, in the order of the signature.
Layout = tuple[tuple[str, Shape], ...]


def inputs_on(tape: Tape, layout: Layout) -> NDArray[np.object_]:
    count = sum(math.prod(shape) for _, shape in layout)
    tape.require_room(count)
    return as_objects([Symbol(tape, tape.input()) for _ in range(count)])


def call_with(
    function: Callable[..., Any], signature: Signature, layout: Layout, inputs: NDArray[Any]
) -> Any:
    """Call with fresh arrays of the inputs, which the function may write into."""
    keywords, start = {}, 0
    for name, shape in layout:
        entries = inputs[start : start + math.prod(shape)]
        keywords[name] = as_traceable(entries.reshape(shape).copy()[()])
        start += entries.size
    is_positional = signature.is_first_positional and signature.names[0] in keywords
    args = [keywords.pop(signature.names[0])] if is_positional else []
    with np.errstate(all="ignore"):
        return function(*args, **keywords)


def outputs_of(result: Any, tape: Tape) -> tuple[list[int], Shape]:
    if tape.fault:  # the function caught it
        raise tape.fault
    entries = as_objects(result)
    return [position_of(entry, tape) for entry in entries.ravel().tolist()], entries.shape
