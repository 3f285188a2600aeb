"""Stand-ins for `math` and for builtins. On anything but traced values they are the originals."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .frames import may_be_caught, users_frames
from .symbols import (
    Symbol,
    as_numbers,
    as_traceable,
    has_symbols,
    is_condition,
    refuse,
    select,
    symbols_in,
)

Rule = Callable[..., Any]

_ARITHMETIC_ERRORS = {"ZeroDivisionError", "OverflowError", "ArithmeticError"}


def _python_float(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item()
    if not isinstance(value, Symbol):
        return float(value)
    if any(_ARITHMETIC_ERRORS.intersection(frame.f_code.co_names) for frame in users_frames()):
        value.tape.refuse(
            "traced arithmetic gives inf or NaN, and never raises ZeroDivisionError or "
            "OverflowError: write an `if` in place of the `try`"
        )
    value.tape.has_python_floats = True
    return value.astype(float)


def _hypot(*sides: Any) -> Any:
    return functools.reduce(np.hypot, sides) if len(sides) > 1 else abs(sides[0])


def _remainder(a: Any, b: Any) -> Any:
    # Exact throughout, so that a tie goes to the even multiple as it does in `math`.
    size = abs(b)
    rest = np.fmod(a, 2 * size)
    turns = select(abs(rest) <= size / 2, 0.0, select(abs(rest) - size < size / 2, 1.0, 2.0))
    return rest - np.sign(rest) * turns * size


def _is_close(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    tolerance = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | ((abs(a - b) <= tolerance) & np.isfinite(a - b))


_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp exp2 expm1 log1p log2 log10 sqrt cbrt fabs floor ceil trunc "
    "degrees radians copysign fmod isnan isinf isfinite"
)
_INVERSES = "sin cos tan tan2 sinh cosh tanh"
_MATH: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES.split()},
    "log": lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
    "pow": np.power,
    "hypot": _hypot,
    "remainder": _remainder,
    "isclose": _is_close,
}
_MATH_ON_SEQUENCES: dict[str, Rule] = {
    "fsum": sum,
    "prod": math.prod,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
}
_OUTSIDE_DOMAIN: dict[str, Rule] = {
    **dict.fromkeys(("asin", "acos"), lambda a: abs(a) > 1),
    **dict.fromkeys(("log2", "log10"), lambda a: a <= 0),
    **dict.fromkeys(("fmod", "remainder"), lambda a, b: b == 0),
    "log": lambda a, base=2.0: (a <= 0) | (base <= 0),
    "log1p": lambda a: a <= -1,
    "sqrt": lambda a: a < 0,
    "acosh": lambda a: a < 1,
    "atanh": lambda a: abs(a) >= 1,
    "pow": lambda a, b: ((a < 0) & (b % 1 != 0)) | ((a == 0) & (b < 0)),
}


def _raise_if_outside(name: str, numbers: list[Any]) -> None:
    """Raise as `math` does if that may be caught. Otherwise NaN says it, without a branch."""
    if name in _OUTSIDE_DOMAIN and may_be_caught() and _OUTSIDE_DOMAIN[name](*numbers):
        raise ValueError("math domain error")


def _from_math(name: str) -> Rule:
    original = getattr(math, name)

    def function(*args: Any, **options: Any) -> Any:
        if name in _MATH_ON_SEQUENCES:
            args = tuple(map(list, args))
        if not has_symbols(args):
            return original(*args, **options)
        if name in _MATH_ON_SEQUENCES:
            sequences = (list(map(_python_float, sequence)) for sequence in args)
            return _MATH_ON_SEQUENCES[name](*sequences, **options)
        if name not in _MATH:
            refuse(args, f"math.{name} cannot be traced: write it with arithmetic, or as np.interp")
        numbers = list(map(_python_float, args))
        _raise_if_outside(name, numbers)
        return _MATH[name](*numbers, **options)

    return function


def _extreme(original: Rule, beats: Rule, ties_or_beats: Rule) -> Rule:
    def better(best: Any, other: Any) -> Any:
        # At a tie the traced value wins, so that a clipped state keeps its slope.
        return select(
            (beats if isinstance(best, Symbol) else ties_or_beats)(other, best), other, best
        )

    def function(*args: Any, **options: Any) -> Any:
        if len(args) == 1:
            args = (list(args[0]),)
        values = args[0] if len(args) == 1 else args
        is_numbers = all(
            isinstance(v, (Symbol, int, float, np.number)) and not is_condition(v) for v in values
        )
        if options.get("key") or not is_numbers or not has_symbols(values):
            return original(*args, **options)  # which branches, if it must
        symbols_in(values)[0].tape.has_python_floats = True
        return functools.reduce(better, values)

    return function


def _float_type(original: type, convert: Rule) -> type:
    """Return what converts traced values, and still serves as a dtype and in `isinstance`."""

    class LikeOriginal(type):
        def __call__(cls, *args: Any) -> Any:
            return convert(*args) if has_symbols(args) else original(*args)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, original)

        def __subclasscheck__(cls, other: type) -> bool:
            return issubclass(other, original)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other is original

        def __hash__(cls) -> int:
            return hash(original)

        def __getattr__(cls, name: str) -> Any:
            is_dtype = name in ("dtype", "__numpy_dtype__")
            return np.dtype(original) if is_dtype else getattr(original, name)

    return LikeOriginal(original.__name__, (), {})


BUILTINS: dict[str, Any] = {
    "float": _float_type(float, _python_float),
    "min": _extreme(min, operator.lt, operator.le),
    "max": _extreme(max, operator.gt, operator.ge),
}
# By the identity of the original, which may be held under any name.
STAND_INS: dict[int, Any] = {
    **{
        id(value): _from_math(name)
        for name, value in vars(math).items()
        if callable(value) and name[0] != "_"
    },
    id(float): BUILTINS["float"],
    id(min): BUILTINS["min"],
    id(max): BUILTINS["max"],
    id(np.float64): _float_type(np.float64, lambda value: as_traceable(as_numbers(value))),
}
