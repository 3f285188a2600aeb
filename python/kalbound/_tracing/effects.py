"""Notices when a run changes what the function has captured."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from types import CellType, CodeType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .advice import refuse_at
from .frames import Place, instructions_of
from .tape import Tape

_ABSENT = object()


class Watch:
    def __init__(self, tape: Tape) -> None:
        self.codes: list[CodeType] = []  # in which to look for the line that made a change
        self._tape = tape
        self._covered: set[int] = set()
        self._tables: list[tuple[Mapping[str, Any], dict[str, Any]]] = []
        self._checks: list[tuple[str, Callable[[], bool]]] = []

    def cover(self, value: Any) -> None:
        """Note that `value`, which lives as long as the trace, has its contents watched."""
        self._covered.add(id(value))

    def covers(self, value: Any) -> bool:
        while isinstance(value, np.ndarray) and id(value) not in self._covered:
            value = value.base
        return id(value) in self._covered

    def table(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """Watch globals or attributes. Returns what they are expected to stay."""
        self._tables.append((table, dict(table)))
        return self._tables[-1][1]

    def collection(self, name: str, collection: Any) -> None:
        def entries() -> list[Any]:
            return [*collection, *(collection.values() if isinstance(collection, dict) else ())]

        before = entries()
        self._checks.append((name, lambda: _are_same(entries(), before)))

    def array(self, name: str, array: NDArray[Any]) -> None:
        before = array.copy()  # keeps the objects alive, whose addresses are compared
        self._checks.append((name, lambda: array.tobytes() == before.tobytes()))

    def cell(self, name: str, cell: CellType) -> None:
        before = cell.cell_contents
        self._checks.append((name, lambda: _is_same(cell.cell_contents, before)))

    def refuse_changes(self) -> None:
        if (name := self._changed()) is not None:
            refuse_at(
                self._tape,
                _place_of_change(name, self.codes),
                f"the function changes `{name}`, which outlives the call, and a trace cannot do "
                "that: work on a local variable or a .copy(), and pass what changes as an input",
            )

    def _changed(self) -> str | None:
        for table, before in self._tables:
            if len(table) == len(before) and all(
                map(operator.is_, table.values(), before.values())
            ):
                continue
            for name in {**table, **before}:
                is_pythons = str(name).endswith("__")  # such as __warningregistry__
                if not (
                    is_pythons or _is_same(table.get(name, _ABSENT), before.get(name, _ABSENT))
                ):
                    return name
        return next((name for name, is_unchanged in self._checks if not is_unchanged()), None)


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, (int, float, str)) and a == b)


def _are_same(a: list[Any], b: list[Any]) -> bool:
    return len(a) == len(b) and (all(map(operator.is_, a, b)) or all(map(_is_same, a, b)))


def _place_of_change(name: str, codes: Iterable[CodeType]) -> Place | None:
    """Return the first line that assigns to `name`, or failing that the first that uses it."""
    uses = [
        (instruction.opname not in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"), place)
        for code in codes
        for instruction, place in instructions_of(code)
        if instruction.argval == name and instruction.opname.startswith(("LOAD", "STORE"))
    ]
    return min(uses, key=operator.itemgetter(0))[1] if uses else None
