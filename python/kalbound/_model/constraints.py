"""What is known about the state."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.values import Array, Value
from .._input.marks import Marked
from .._native import core
from .callbacks import Callback, Function

# The order of Kind in the extension's constraint_list.cpp.
_BOUNDS, _EQUALITY, _INEQUALITY, _RANGE, _NONLINEAR, MAP = range(6)


class Constraint(Value):
    """The base of all constraints. They are immutable, and hold copies of their arrays."""

    __slots__ = ("_block",)
    # (kind, matrix or Callback, lower, upper, variance), which the extension reads. A map has
    # itself and its position in the second and third places.
    _block: tuple[int, Any, Any, Any, Array | None]

    @property
    def variance(self) -> Array | None:
        """The variance of a soft constraint's rows, or None if it is hard."""
        return self._block[4]


def _frozen(value: Any, name: str, infinity: float) -> Any:
    """Return a read-only copy, with the marks that `value` has."""
    if type(value) is not Marked:
        return core.frozen(value, name, infinity)
    array = core.frozen(value.value, name, infinity)
    if array.ndim < value.has_tracks + value.has_steps:
        raise ValueError(f"{name} has too few axes for {value!r}")
    return value.holding(array)


def _as_variance(variance: ArrayLike | None) -> Any:
    if variance is None:
        return None
    given = _frozen(variance, "variance", 0.0)
    values = given.value if type(given) is Marked else given
    if not core.is_plainly_ordered(0.0, values) and (values < 0).any():
        raise ValueError(f"variance must not be negative, got {values.min()}")
    return given


def _as_interval(lower: ArrayLike | None, upper: ArrayLike | None) -> tuple[Any, Any]:
    below = _frozen(-math.inf if lower is None else lower, "lower", -math.inf)
    above = _frozen(math.inf if upper is None else upper, "upper", math.inf)
    if type(below) is Marked or type(above) is Marked:
        _check_marked_order(below, above)
    elif not core.is_plainly_ordered(below, above):
        _check_order(below, above)
    return below, above


def _check_marked_order(*limits: Any) -> None:
    if any(type(limit) is not Marked and limit.ndim > 1 for limit in limits):
        return  # only the call can tell what its axes are
    spread = (end.spread() if type(end) is Marked else end[None, None] for end in limits)
    _check_order(*(end.reshape(*end.shape[:2], math.prod(end.shape[2:])) for end in spread))


def _check_order(lower: Array, upper: Array) -> None:
    if lower.ndim + upper.ndim == 3 and lower.size == upper.size:  # a column beside a vector
        lower, upper = lower.ravel(), upper.ravel()
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        raise ValueError(
            f"lower and upper must have matching shapes, got {lower.shape} and {upper.shape}"
        ) from None
    for place in map(tuple, np.argwhere(np.atleast_1d(lower > upper))[:1].tolist()):
        at = list(place) if lower.ndim else ""
        raise ValueError(
            f"lower must not exceed upper, but lower{at} = {np.atleast_1d(lower)[place]} "
            f"and upper{at} = {np.atleast_1d(upper)[place]}"
        )


def _check_rows(matrix: Any, limit: Any, names: str) -> None:
    if type(matrix) is Marked or type(limit) is Marked:
        return  # the call checks them
    rows = matrix.shape[-2] if matrix.ndim > 1 else 1
    if rows != 1 and limit.shape[-1:] != (rows,) and limit.shape[-2:] != (rows, 1):
        raise ValueError(
            f"{names[1]} must have shape ({rows},), one entry for each row of {names[0]}, "
            f"got {limit.shape}"
        )


def _part(position: int, doc: str) -> Any:
    """Return a property for one entry of `_block`, showing a Callback as the user's function."""

    def get(self: Constraint) -> Any:
        value = self._block[position]
        return value.function if isinstance(value, Callback) else value

    return property(get, doc=doc)


def _jacobian() -> Any:
    def get(self: Constraint) -> Any:
        callback = getattr(self._block[1], "jacobian", None)
        return callback.function if callback else None

    return property(get, doc="The function that gives the Jacobian, or None.")


class Bounds(Constraint):
    """lower <= x <= upper, entry by entry. Estimates meet bounds exactly.

    A scalar stands for every entry. None or infinity means no limit. A `variance` makes the
    bounds soft: a violation v then costs v**2 / variance.
    """

    __slots__ = ()
    _fields = ("lower", "upper", "variance")
    lower: Array = _part(2, "The lower limits.")
    upper: Array = _part(3, "The upper limits.")

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        variance: ArrayLike | None = None,
    ) -> None:
        self._block = (_BOUNDS, None, *_as_interval(lower, upper), _as_variance(variance))


class Equality(Constraint):
    """A x = b, with A of shape (rows, n), or (n,) for one row. It projects P as well as x.

    A `variance` makes it soft: a pseudo-measurement of A x with that noise.
    """

    __slots__ = ()
    _fields = ("A", "b", "variance")
    A: Array = _part(1, "The rows.")
    b: Array = _part(2, "Their values.")

    def __init__(self, A: ArrayLike, b: ArrayLike, *, variance: ArrayLike | None = None) -> None:
        matrix, values = _frozen(A, "A", 0.0), _frozen(b, "b", 0.0)
        _check_rows(matrix, values, "Ab")
        self._block = (_EQUALITY, matrix, values, values, _as_variance(variance))


class Inequality(Constraint):
    """C x <= d, with C of shape (rows, n), or (n,) for one row. Infinity in d means no limit.

    A `variance` makes it soft: a violation v then costs v**2 / variance.
    """

    __slots__ = ()
    _fields = ("C", "d", "variance")
    C: Array = _part(1, "The rows.")
    d: Array = _part(3, "Their limits.")

    def __init__(self, C: ArrayLike, d: ArrayLike, *, variance: ArrayLike | None = None) -> None:
        matrix, limits = _frozen(C, "C", 0.0), _frozen(d, "d", math.inf)
        _check_rows(matrix, limits, "Cd")
        self._block = (_INEQUALITY, matrix, None, limits, _as_variance(variance))


class NonlinearEquality(Constraint):
    """a(x) = b, for a function `a` that returns a number or a vector.

    Without `jacobian`, a traced function is differentiated exactly and any other by finite
    differences. A `variance` makes the constraint soft.
    """

    __slots__ = ()
    _fields = ("a", "b", "jacobian", "variance")
    a: Function = _part(1, "The function.")
    jacobian: Function | None = _jacobian()
    b: Array = _part(2, "Its values.")

    def __init__(
        self,
        a: Function,
        b: ArrayLike,
        jacobian: Function | None = None,
        *,
        variance: ArrayLike | None = None,
    ) -> None:
        values = _frozen(b, "b", 0.0)
        callback = Callback(a, "a", True, jacobian)
        self._block = (_NONLINEAR, callback, values, values, _as_variance(variance))


class NonlinearInequality(Constraint):
    """c(x) <= d, for a function `c` that returns a number or a vector.

    Without `jacobian`, a traced function is differentiated exactly and any other by finite
    differences. A `variance` makes the constraint soft.
    """

    __slots__ = ()
    _fields = ("c", "d", "jacobian", "variance")
    c: Function = _part(1, "The function.")
    jacobian: Function | None = _jacobian()
    d: Array = _part(3, "Its limits.")

    def __init__(
        self,
        c: Function,
        d: ArrayLike,
        jacobian: Function | None = None,
        *,
        variance: ArrayLike | None = None,
    ) -> None:
        limits = _frozen(d, "d", math.inf)
        callback = Callback(c, "c", True, jacobian)
        self._block = (_NONLINEAR, callback, None, limits, _as_variance(variance))


class Range(Constraint):
    """lower <= A x <= upper, or the same for a function: what SciPy's constraints become."""

    __module__ = "kalbound._constraints"  # the path that pickles name
    __slots__ = ()
    _fields = ("A", "lower", "upper", "jacobian")
    A: Any = _part(1, "The rows, or the function.")
    jacobian: Function | None = _jacobian()
    lower: Array = _part(2, "The lower limits.")
    upper: Array = _part(3, "The upper limits.")

    def __init__(self, A: Any, lower: Any, upper: Any, jacobian: Function | None = None) -> None:
        if callable(A):
            head = (_NONLINEAR, Callback(A, "fun", True, jacobian))
            self._block = (*head, *_as_interval(lower, upper), None)
        else:
            matrix = core.frozen(A, "A", 0.0)
            self._block = (_RANGE, matrix, *_as_interval(lower, upper), None)


def _as_constraint(item: Any, index: int) -> Constraint:
    if isinstance(item, Constraint):
        return item
    if not (hasattr(item, "lb") and hasattr(item, "ub")):
        raise TypeError(
            f"constraints[{index}] must be a constraint such as kb.Bounds(lower, upper), "
            f"got {type(item).__name__}"
        )
    if hasattr(item, "fun"):
        return Range(item.fun, item.lb, item.ub, item.jac if callable(item.jac) else None)
    return Range(item.A, item.lb, item.ub) if hasattr(item, "A") else Bounds(item.lb, item.ub)


def as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """Accept None, one constraint or several, ours or SciPy's."""
    if constraints is None:
        return ()
    items = constraints if isinstance(constraints, Iterable) else [constraints]
    return tuple(_as_constraint(item, index) for index, item in enumerate(items))


def callbacks_of(constraints: Iterable[Constraint]) -> list[Callback]:
    return [item._block[1] for item in constraints if item._block[0] == _NONLINEAR]
