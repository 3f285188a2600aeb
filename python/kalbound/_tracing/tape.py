"""The list of operations that a trace writes."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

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
    """Holds each operation once, so the runs of a function agree on the position of a value."""

    def __init__(self) -> None:
        self.operations: list[tuple[int, int, int, int]] = []
        self.constants: list[float] = []
        self.time_steps: list[int] = []
        self.inputs = 0
        self.is_open = True
        self.is_full = False
        # Comparisons of Python's floats count when they are added, and NumPy's do not.
        self.has_python_floats = False
        # Set while the function is replayed: the answer to an `if`, and a callee's replica.
        self.decide: Callable[[int], bool] | None = None
        self.replicate: Callable[[Any], Any] | None = None
        # Kept in case the traced function, or NumPy, catches the exception and goes on.
        self.fault: TraceError | None = None
        # The same, for one that NumPy may provoke and recover from in correct code.
        self.suspicion: TraceError | None = None
        self._positions: dict[tuple[int, int, int, int], int] = {}
        self._tables: dict[bytes, int] = {}

    def add(self, name: str, a: int, b: int = 0, c: int = 0) -> int:
        if not self.is_open:
            self.refuse("a traced value was kept after its trace ended: return it instead")
        operation = (_CODES[name], a, b, c)
        position = self._positions.get(operation)
        if position is None:
            self.require_room(1)
            position = self._positions[operation] = len(self.operations)
            self.operations.append(operation)
        return position

    def read(self, position: int) -> tuple[str, int, int]:
        """Return the name of an operation, and its first two operands."""
        code, a, b, _ = self.operations[position]
        return core.OPERATIONS[code], a, b

    def require_room(self, operations: int) -> None:
        if len(self.operations) + operations > core.MAX_OPERATIONS:
            self.is_full = True
            self.refuse(
                f"a traced function may have at most {core.MAX_OPERATIONS} operations: "
                "make it shorter, or leave it untraced"
            )

    def input(self) -> int:
        self.inputs += 1
        return self.add("input", self.inputs - 1)

    def constant(self, value: float) -> int:
        return self.add("constant", self.table([value]))

    def table(self, values: list[float]) -> int:
        """Store the values, and return the position of the first."""
        key = struct.pack(f"{len(values)}d", *values)  # tells 0 from -0, and NaN equals NaN
        if key not in self._tables:
            self._tables[key] = len(self.constants)
            self.constants.extend(values)
        return self._tables[key]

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
