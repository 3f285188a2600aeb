"""NumPy's functions in terms of the core's operations."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import TraceError
from .._native import core
from .constants import call_on_constants
from .sizes import foresee_entries, foresee_function
from .symbols import (
    RULES,
    Symbol,
    as_numbers,
    as_objects,
    as_traceable,
    has_symbols,
    is_condition,
    position_of,
    record,
    refuse,
    refuse_masked,
    select,
    symbols_in,
)

Rule = Callable[..., Any]


def _truth(value: Any) -> Any:
    return value if is_condition(value) else value != 0


def _compare(name: str, a: Any, b: Any) -> Symbol:
    return record(name, a, b, is_condition=True)


def _logic(name: str) -> Rule:
    return lambda a, b: _compare(name, _truth(a), _truth(b))


def _negate(a: Any) -> Symbol:
    return _compare("equal", a, 0.0)


def _on_conditions(rule: Rule) -> Rule:
    def checked(*operands: Any) -> Any:
        if not all(map(is_condition, operands)):
            refuse(operands, "&, |, ^ and ~ can only be traced on comparisons")
        return rule(*operands)

    return checked


def _arithmetic(name: str, on_conditions: str) -> Rule:
    """Keep to NumPy, where True + True is True."""

    def rule(a: Any, b: Any) -> Symbol:
        both = is_condition(a) and is_condition(b)
        return _compare(on_conditions, a, b) if both else record(name, a, b)

    return rule


def _exclusive_or(a: Any, b: Any) -> Symbol:
    return _negate(_compare("equal", _truth(a), _truth(b)))


def _round_half_to_even(a: Any) -> Any:
    below = np.floor(a)
    rest = a - below
    return below + ((rest > 0.5) | ((rest == 0.5) & (below % 2 == 1)))


def _copy_sign(a: Any, b: Any) -> Any:
    is_negative = (b < 0) | (np.divide(1.0, b) < 0)  # -0 counts
    return select(is_negative, -1.0, 1.0) * abs(a)


def _truncated_remainder(a: Any, b: Any) -> Any:
    return select(a < 0, -np.remainder(-a, abs(b)), np.remainder(a, abs(b)))


_UFUNCS: dict[str, Rule] = {
    **{name: functools.partial(record, name) for name in core.OPERATIONS if hasattr(np, name)},
    "add": _arithmetic("add", "maximum"),
    "multiply": _arithmetic("multiply", "minimum"),
    "maximum": _arithmetic("maximum", "maximum"),
    "minimum": _arithmetic("minimum", "minimum"),
    "less": functools.partial(_compare, "less"),
    "less_equal": functools.partial(_compare, "less_equal"),
    "equal": functools.partial(_compare, "equal"),
    "greater": lambda a, b: _compare("less", b, a),
    "greater_equal": lambda a, b: _compare("less_equal", b, a),
    "not_equal": lambda a, b: _negate(_compare("equal", a, b)),
    "logical_and": _logic("minimum"),
    "logical_or": _logic("maximum"),
    "logical_xor": _exclusive_or,
    "logical_not": _negate,
    "bitwise_and": _on_conditions(_logic("minimum")),
    "bitwise_or": _on_conditions(_logic("maximum")),
    "bitwise_xor": _on_conditions(_exclusive_or),
    "invert": _on_conditions(_negate),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": lambda a: a if is_condition(a) else record("absolute", a),
    "fabs": functools.partial(record, "absolute"),
    "square": lambda a: record("multiply", a, a),
    "reciprocal": lambda a: 1.0 / a,
    "float_power": functools.partial(record, "power"),
    "exp2": lambda a: 2.0**a,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: select(a < 0, np.ceil(a), np.floor(a)),
    "rint": _round_half_to_even,
    "copysign": _copy_sign,
    "fmod": _truncated_remainder,
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "floor_divide": lambda a, b: np.floor((a - a % b) / b + 0.5),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}


def _elementwise(rule: Rule, plain: Rule, count: int, identity: Any = None) -> Any:
    def entry(*operands: Any) -> Any:
        has_symbol = any(isinstance(operand, Symbol) for operand in operands)
        return rule(*operands) if has_symbol else np.asarray(plain(*operands)).item()

    return np.frompyfunc(entry, count, 1, identity=identity)


def _to_reduce(ufunc: np.ufunc, entries: Any, dtype: Any) -> Any:
    """Convert as NumPy does first: a sum counts conditions, and `any` tests numbers."""
    if ufunc.__name__.startswith("logical") or np.dtype(dtype).kind == "b":
        return as_objects(np.frompyfunc(_truth, 1, 1)(entries))
    return as_objects(as_numbers(entries)) if ufunc in (np.add, np.multiply) else entries


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    rule = _UFUNCS.get(ufunc.__name__)
    is_scalar = all(isinstance(value, (Symbol, int, float)) for value in inputs)
    if rule and is_scalar and method == "__call__" and not options:
        return rule(*inputs)
    out = options.get("out", (None,))[0]
    is_plain_out = out is not None and out.dtype != object
    writes_objects = method == "at" or (out is not None and not is_plain_out)
    if not (writes_objects or has_symbols([*inputs, *options.values()])):
        return call_on_constants(getattr(ufunc, method), inputs, options)
    options.pop("out", None)
    if is_plain_out:
        refuse(
            inputs,
            f"a traced value cannot be written into this array of {out.dtype}: for a += b write "
            "a = a + b, or make it with np.zeros or np.array(a, dtype=float)",
        )
    dtype = options.pop("dtype", None)
    if options.pop("where", True) is not True or np.dtype(dtype).kind in "iu":
        refuse(inputs, "where= and integer dtypes cannot be traced: write np.where or np.floor")
    has_matrix = any(isinstance(value, np.matrix) for value in inputs)
    if has_matrix and ufunc is np.multiply and all(np.ndim(value) > 0 for value in inputs):
        refuse(inputs, "* with an np.matrix cannot be traced: write @, or use np.asarray(matrix)")
    if ufunc.signature is not None:
        foresee_function(ufunc.__name__, inputs, options)
    elif method in ("__call__", "outer"):
        foresee_entries(inputs, is_outer=method == "outer")
    operands = [as_objects(value) for value in inputs]
    if dtype is not None and np.dtype(dtype).kind == "f":
        operands = [as_objects(as_numbers(operand)) for operand in operands]
    if ufunc.signature is not None:  # matmul and its kin, which need only + and *
        result = getattr(ufunc, method)(*operands, **options)
    elif rule is None or method == "at":
        name = f"{ufunc.__name__}.at" if method == "at" else ufunc.__name__
        refuse(inputs, f"{name} cannot be traced: write it with arithmetic and np.where")
    else:
        if method not in ("__call__", "outer"):
            operands[0] = _to_reduce(ufunc, operands[0], dtype)
        result = getattr(_elementwise(rule, ufunc, ufunc.nin, ufunc.identity), method)(
            *operands, **options
        )
    if out is None:
        if has_matrix and np.ndim(result) in (1, 2):
            return np.atleast_2d(result).view(np.matrix)
        return as_traceable(result)
    out[...] = result
    return as_traceable(out)


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        refuse(condition, "np.where can only be traced as np.where(condition, a, b)")

    if symbols_in(condition):
        foresee_entries((condition, *(np.empty(np.shape(branch), bool) for branch in branches)))
    if not all(all(map(is_condition, as_objects(branch).flat)) for branch in branches):
        branches = tuple(map(as_numbers, branches))

    def choose(test: Any, a: Any, b: Any) -> Any:
        if not isinstance(test, Symbol):
            return a if test else b
        return record("where", test, a, b, is_condition=is_condition(a) and is_condition(b))

    return np.frompyfunc(choose, 3, 1)(*map(as_objects, (condition, *branches)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, ufunc in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        if limit is not None:
            a = ufunc(as_traceable(as_objects(a)), limit)
    return a


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if symbols_in([xp, fp]) or period is not None:
        refuse([x, xp, fp], "np.interp can only be traced on a fixed table, and with no period")
    knots, values = np.asarray(xp, float), np.asarray(fp, float)
    if (
        knots.ndim != 1
        or knots.shape != values.shape
        or not knots.size
        or not (np.diff(knots) >= 0).all()
    ):
        refuse(x, "np.interp needs xp and fp of one length, with xp increasing")

    def look_up(value: Symbol) -> Symbol:
        tape = value.tape
        table = tape.table([*knots.tolist(), *values.tolist()])
        return Symbol(tape, tape.add("interp", position_of(value, tape), table, len(knots)))

    result = _elementwise(look_up, lambda value: np.interp(value, knots, values), 1)(as_objects(x))
    if left is not None:
        result = _where(x < knots[0], left, result)
    return result if right is None else _where(x > knots[-1], right, result)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    entries = as_traceable(np.atleast_1d(as_objects(x)))
    is_vector = entries.ndim == 1 or isinstance(axis, int)
    if ord is None or ord == "fro" or (ord == 2 and is_vector):
        return np.sqrt(np.sum(entries * entries, axis=axis, keepdims=keepdims))
    if not is_vector or not (ord == math.inf or ord >= 1):
        refuse(x, f"np.linalg.norm with ord={ord!r} cannot be traced here: write it as a sum")
    if ord == math.inf:
        return np.max(abs(entries), axis=axis, keepdims=keepdims)
    return np.sum(abs(entries) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _sinc(x: Any) -> Any:
    # The series keeps the derivative accurate where the quotient would cancel.
    angle = math.pi * x
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(5))]
    return _where(abs(angle) < 0.1, np.polyval(series, angle * angle), np.sin(angle) / angle)


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if all(map(is_condition, as_objects(x).flat)):
        return x
    largest = sys.float_info.max
    result = _where(x == x, x, nan)
    result = _where(x == math.inf, largest if posinf is None else posinf, result)
    result = _where(x == -math.inf, -largest if neginf is None else neginf, result)
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


def _diff(a: Any, n: int = 1, *args: Any, **options: Any) -> Any:
    result = _by_numpy(np.diff, (a, n, *args), options)
    ends = [options[name] for name in ("prepend", "append") if name in options]
    if all(all(map(is_condition, as_objects(part).flat)) for part in (a, *args[1:], *ends)):
        return result % 2 != 0  # NumPy takes the exclusive or
    return result


def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = (as_traceable(as_objects(as_numbers(value))) for value in (a, b))
    is_close = ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)
    return is_close | (np.isnan(a) & np.isnan(b)) if equal_nan else is_close


def _from_linalg(name: str) -> Rule:
    def rule(*args: Any, **options: Any) -> Any:
        from . import linalg  # here, to keep `import kalbound` quick

        return getattr(linalg, name)(*args, **options)

    return rule


_FUNCTIONS: dict[Any, Rule] = {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.sinc: _sinc,
    np.nan_to_num: _nan_to_num,
    np.diff: _diff,
    np.round: _round,
    np.around: _round,
    np.isclose: _is_close,
    np.allclose: lambda *args, **options: np.all(_is_close(*args, **options)),
    **{getattr(np.linalg, name): _from_linalg(name) for name in ("solve", "inv", "det")},
}


def apply_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    for value in args:
        for part in value if isinstance(value, (list, tuple)) else (value,):
            refuse_masked(part)
    if has_symbols([*args, *options.values()]):
        return _on_objects(function, args, options)
    on_objects = functools.partial(_on_objects, function, args, options)
    return call_on_constants(function, args, options, on_objects)


def _on_objects(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if function in _FUNCTIONS:
        return as_traceable(_FUNCTIONS[function](*args, **options))
    foresee_function(function.__name__, args, options)
    return _by_numpy(function, args, options)


def _by_numpy(function: Any, args: Any, options: dict[str, Any]) -> Any:
    try:
        # NumPy's own code, which moves the symbols about and calls the rules above.
        result = np.empty(0).__array_function__(function, (np.ndarray,), args, options)
    except TraceError:
        raise
    except TypeError as error:
        name = f"{function.__module__}.{function.__name__}"
        raise TraceError(f"{name} cannot be traced: write it out with arithmetic") from error
    return as_traceable(result)


RULES.update(ufunc=apply_ufunc, function=apply_function)
