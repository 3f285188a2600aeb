"""A traced function with defaults for some of its inputs, and a factor on its result."""

from __future__ import annotations

import copyreg
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._base.values import Array
from .._native import core
from .arguments import Layout
from .tape import Recording
from .traced import Traced

_INPUT, _CONSTANT, _MULTIPLY = map(core.OPERATIONS.index, ("input", "constant", "multiply"))


class Derived(Traced):
    """It edits the original's recordings. A new trace would read captured values anew, and a
    function from a pickle cannot be traced at all.

    `source` is the same change to the original's Python function, for use inside other traces.
    """

    def __init__(
        self,
        original: Traced,
        defaults: Mapping[str, Array],
        factor: float,
        source: Callable[..., Any] | None,
    ) -> None:
        self._original, self._defaults, self._factor = original, defaults, factor
        required = tuple(name for name in original._signature.required if name not in defaults)
        self._function, self._signature = source, original._signature._replace(required=required)
        self._angles, self._sizes = original._angles, set(original._sizes)
        self._shapes = original._shapes | {name: own.shape for name, own in defaults.items()}
        self._recordings, self._programs = {}, {}
        self.__name__, self.__doc__ = original.__name__, original.__doc__

    def _recording(self, layout: Layout) -> Recording:
        if layout not in self._recordings:
            absent = {k: v for k, v in self._defaults.items() if k not in dict(layout)}
            whole = self._layout(dict(layout) | {name: own.shape for name, own in absent.items()})
            recording = _with_constants(self._original._recording(whole), whole, absent)
            self._recordings[layout] = _times(recording, self._factor)
        return self._recordings[layout]

    def _anticipate(self) -> None:
        self._original._anticipate()
        for layout in list(self._original._recordings):
            self._recording(layout)
            known = {(name, own.shape) for name, own in self._defaults.items()} & set(layout)
            if len(known) == len(self._defaults):
                self._recording(tuple(entry for entry in layout if entry not in known))
                for one in known:  # a call that overrides just this one
                    self._recording(tuple(e for e in layout if e == one or e not in known))
        super()._anticipate()

    def __reduce__(self) -> tuple[Any, ...]:
        # Stored as a plain Traced, which is all that its recordings need.
        arguments = (Traced, object, None)
        return copyreg._reconstructor, arguments, self.__getstate__()  # type: ignore[attr-defined]


def _with_constants(recording: Recording, layout: Layout, values: Mapping[str, Array]) -> Recording:
    if not values:
        return recording
    sizes = [math.prod(shape) for _, shape in layout]
    is_constant = np.repeat([name in values for name, _ in layout], sizes)
    places = np.where(
        is_constant,
        len(recording.constants) + np.cumsum(is_constant) - 1,
        np.cumsum(~is_constant) - 1,
    )
    operations = recording.operations.copy()
    reads = np.flatnonzero(operations[:, 0] == _INPUT)
    entries = operations[reads, 1]
    operations[reads, 0] = np.where(is_constant[entries], _CONSTANT, _INPUT)
    operations[reads, 1] = places[entries]
    added = [values[name].ravel() for name, _ in layout if name in values]
    return recording._replace(
        inputs=int((~is_constant).sum()),
        operations=operations,
        constants=np.concatenate([recording.constants, *added]),
    )


def _times(recording: Recording, factor: float) -> Recording:
    if factor == 1:
        return recording
    first = len(recording.operations)
    results, places = np.unique(recording.outputs, return_inverse=True)
    added = [(_CONSTANT, len(recording.constants), 0, 0)]
    added += [(_MULTIPLY, result, first, 0) for result in results]
    return recording._replace(
        operations=np.vstack([recording.operations, np.array(added, np.int32)]),
        constants=np.append(recording.constants, factor),
        outputs=(first + 1 + places).astype(np.int32),
    )
