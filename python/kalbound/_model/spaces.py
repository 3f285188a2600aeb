"""The entries of a state that are no plain numbers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .._base.values import Value
from .._input.arrays import as_flag, as_integer


class SpacePart(Value):
    """The base of `Angle` and `Quaternion`. They are immutable."""

    __slots__ = ("_native",)
    # (index, number of entries, whether the scalar comes first), which the extension reads.
    _native: tuple[int, int, bool]

    @property
    def index(self) -> int:
        """Its first entry in the state."""
        return self._native[0]


class Angle(SpacePart):
    """Entry `index` of the state is an angle in radians, for a filter's `space=`.

    It stays in (-pi, pi], and differences in it wrap, whether or not f wraps it.
    """

    __slots__ = ()
    _fields = ("index",)

    def __init__(self, index: int) -> None:
        self._native = (as_integer(index, "index", 0, 2**30), 1, True)


class Quaternion(SpacePart):
    """Four entries from `index` are a unit Hamilton quaternion, for a filter's `space=`.

    Its error is a rotation vector δ in the body frame, q = q̂ ⊗ exp(δ/2). So P and Q have three rows
    for it, where x has four entries. f, h and the constraints are written on x itself.

    scalar_first: the order is (w, x, y, z). Otherwise it is (x, y, z, w), as in SciPy and ROS.
    """

    __slots__ = ()
    _fields = ("index", "scalar_first")

    def __init__(self, index: int, scalar_first: bool = True) -> None:
        first = as_flag(scalar_first, "scalar_first")
        self._native = (as_integer(index, "index", 0, 2**30), 4, first)

    @property
    def scalar_first(self) -> bool:
        """Whether w comes before x, y and z."""
        return self._native[2]


def as_space(space: Any) -> tuple[SpacePart, ...]:
    """Accept None, one part or several."""
    parts = () if space is None else tuple(space if isinstance(space, Iterable) else [space])
    for part in parts:
        if not isinstance(part, SpacePart):
            raise TypeError(f"space must list kb.Angle(i) and kb.Quaternion(i), got {part!r}")
    return parts


def quaternions_in(space: Iterable[SpacePart]) -> list[int]:
    """Return the first entry of each."""
    return [part.index for part in space if isinstance(part, Quaternion)]
