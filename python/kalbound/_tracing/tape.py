"""The list of operations that a trace writes."""

from __future__ import annotations

from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._base.errors import TraceError
from .._base.values import Array
from .._native import core

_CODES = {name: code for code, name in enumerate(core.OPERATIONS)}


class Recording(NamedTuple):
    """The core's Recording, and the shape of the result. Pickles hold these fields."""

    inputs: int
    operations: NDArray[np.int32]
    constants: Array
    outputs: NDArray[np.int32]
    time_steps: NDArray[np.int32]
    shape: tuple[int, ...]


class Tape:
    def __init__(self) -> None:
        self.operations: list[tuple[int, int, int, int]] = []
        self.constants: list[float] = []
        self.time_steps: list[int] = []
        self.inputs = 0
        self.is_open = True
        # Kept in case the traced function, or NumPy, catches the exception and goes on.
        self.fault: TraceError | None = None
        # The same, for one that NumPy may provoke and recover from in correct code.
        self.suspicion: TraceError | None = None
        self._known: dict[str, int] = {}

    def add(self, name: str, a: int, b: int = 0, c: int = 0) -> int:
        if not self.is_open:
            self.refuse("a traced value was kept after its trace ended: return it instead")
        self.require_room(1)
        self.operations.append((_CODES[name], a, b, c))
        return len(self.operations) - 1

    def require_room(self, operations: int) -> None:
        if len(self.operations) + operations > core.MAX_OPERATIONS:
            self.refuse(f"a traced function may have at most {core.MAX_OPERATIONS} operations")

    def input(self) -> int:
        self.inputs += 1
        return self.add("input", self.inputs - 1)

    def constant(self, value: float) -> int:
        key = value.hex()
        if key not in self._known:
            self._known[key] = self.add("constant", self.table([value]))
        return self._known[key]

    def table(self, values: list[float]) -> int:
        """Store the values, and return the position of the first."""
        self.constants.extend(values)
        return len(self.constants) - len(values)

    def refuse(self, message: str) -> NoReturn:
        self.fault = TraceError(message)
        raise self.fault

    def finish(self, outputs: list[int], shape: tuple[int, ...]) -> Recording:
        return Recording(
            self.inputs,
            np.array(self.operations, np.int32).reshape(-1, 4),
            np.array(self.constants, np.float64),
            np.array(outputs, np.int32),
            np.array(self.time_steps, np.int32),
            shape,
        )
