"""The base of the small immutable objects that describe a filter."""

from __future__ import annotations

import copyreg
from typing import Any, ClassVar

import numpy as np


def brief(value: Any) -> str:
    """Return a repr that stays on one line."""
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 16 else f"<array of shape {value.shape}>"
    return repr(value)


class Value:
    """Shown and stored as the arguments of its constructor, which no release may break."""

    __slots__ = ()
    _fields: ClassVar[tuple[str, ...]] = ()

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __repr__(self) -> str:
        given = {name: value for name, value in self._arguments().items() if value is not None}
        return f"{type(self).__name__}({', '.join(f'{k}={brief(v)}' for k, v in given.items())})"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, self._arguments())

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        type(self).__init__(self, **arguments)


def reduce_with_state(instance: object, state: dict[str, Any]) -> tuple[Any, ...]:
    """Return a __reduce__ value that works with every pickle protocol."""
    return copyreg.__newobj__, (type(instance),), state  # type: ignore[attr-defined]
