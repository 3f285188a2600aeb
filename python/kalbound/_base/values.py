"""The base of the small immutable objects that describe a filter."""

from __future__ import annotations

import copyreg
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .attributes import attributes_of, restore_attributes, slots_of

Array = NDArray[np.float64]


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
        ours = self._our_class()
        if type(self) is ours:
            return reduce_with_state(self, self._arguments())
        return reduce_with_state(self, (self._arguments(), attributes_of(self, slots_of(ours))))

    def __setstate__(self, state: dict[str, Any] | tuple[dict[str, Any], dict[str, Any]]) -> None:
        if isinstance(state, dict):
            type(self).__init__(self, **state)
        else:  # of a user's subclass, whose constructor may take anything
            self._our_class().__init__(self, **state[0])
            restore_attributes(self, state[1])

    def _our_class(self) -> type[Value]:
        return next(base for base in type(self).__mro__ if "_fields" in vars(base))


def reduce_with_state(instance: object, state: object) -> tuple[Any, ...]:
    """Return a __reduce__ value that works with every pickle protocol."""
    return copyreg.__newobj__, (type(instance),), state  # type: ignore[attr-defined]
