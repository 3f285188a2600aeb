"""The values that a function sees while it is traced.

A Symbol is a number and a SymbolArray an array of them. NumPy does the indexing and broadcasting,
on arrays of objects. An `if` asks the tape which way to go. Anything else that would need a value
raises, so no model is silently wrong.
"""

from __future__ import annotations

import dis
import numbers
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._base.errors import TraceError
from .tape import Tape

_NO_BRANCH = "a traced value cannot decide an `if` here: write np.where(condition, a, b)"
NO_FLOAT = (
    "a traced value cannot become a plain float here. To write it into an array, make that array "
    "in the function, with np.zeros, np.eye or np.array(a, dtype=float), in float64. To pass it to "
    "compiled code, or to `math` from an object that the trace cannot copy, write that step with "
    "NumPy: np.sin for math.sin, and so on"
)
_NO_INDEX = (
    "a traced value cannot be an integer, an index or a mask: write np.where to choose, np.interp "
    "to look up, or np.floor to round. An array that holds it needs dtype=float"
)
_NO_COUNT = (
    "NumPy may count these comparisons or join them, and the trace cannot tell which: build the "
    "array with np.stack, or write 1.0 * (a > b) to count and | to join"
)
_NO_PYTHON_BOOL = (
    "+ and ~ act differently on Python's comparisons and on NumPy's, and the trace cannot tell "
    "which these are: write 1.0 * (a > b) to count, | to join, and np.logical_not to negate"
)
_NO_MASK = "a masked entry cannot be traced: write .filled(value), or index the entries to use"

RULES: dict[str, Callable[..., Any]] = {}


class _Traceable:
    """Hands NumPy's functions to the rules, which register themselves in `RULES`."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return RULES["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        return RULES["function"](function, args, options)


class Symbol(_Traceable):
    __slots__ = ("is_condition", "position", "tape")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, position: int, is_condition: bool = False) -> None:
        self.tape, self.position, self.is_condition = tape, position, is_condition

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` and `np.isscalar` take it for the number that it stands for."""
        return np.bool_ if self.is_condition else np.float64

    def __bool__(self: Any) -> bool:
        if self.tape.decide is None:
            self.tape.refuse(_NO_BRANCH)
        condition = self if self.is_condition else self != 0
        return bool(self.tape.decide(condition.position))

    def __float__(self) -> float:
        if not self.is_condition:
            self.tape.refuse(NO_FLOAT)
        return float(bool(self))

    def __int__(self) -> int:
        if not self.is_condition:
            self.tape.refuse(_NO_INDEX)
        return int(bool(self))

    def __round__(self: Any, digits: int | None = None) -> Any:
        if digits:
            self.tape.refuse("round cannot be traced with digits: write np.round(value, digits)")
        self.tape.has_python_floats = True
        return np.rint(self)

    def __index__(self) -> NoReturn:
        self.tape.suspicion = TraceError(_NO_INDEX)
        raise self.tape.suspicion

    def __hash__(self) -> NoReturn:
        self.tape.refuse(_NO_INDEX)

    def __repr__(self) -> str:
        return f"<traced value {self.position}>"

    def __format__(self, _specification: str) -> str:
        return repr(self)

    def __deepcopy__(self, _memo: Any = None) -> Symbol:
        return self

    copy = conjugate = __deepcopy__

    def item(self) -> Symbol:
        _note_python_floats(self)
        return self

    def __add__(self: Any, other: Any) -> Any:
        if self.is_condition and is_condition(other):
            _check_addition(self.tape)
        return np.add(self, other)

    def __radd__(self: Any, other: Any) -> Any:
        if self.is_condition and is_condition(other):
            _check_addition(self.tape)
        return np.add(other, self)

    def __invert__(self: Any) -> Any:
        if self.tape.has_python_floats:
            self.tape.refuse(_NO_PYTHON_BOOL)
        return np.invert(self)

    def astype(self, dtype: Any) -> Symbol:
        if np.dtype(dtype).kind != "f":
            self.tape.refuse(_NO_INDEX)
        return Symbol(self.tape, self.position)


class SymbolArray(_Traceable, np.ndarray[Any, np.dtype[np.object_]]):
    def __getitem__(self, key: Any) -> Any:
        entry: Any = super().__getitem__(_decided(key))
        return np.float64(entry) if type(entry) is float else entry  # 1 / entry must not raise

    def __setitem__(self, key: Any, value: Any) -> None:
        is_mask = isinstance(key, SymbolArray) and _holds_conditions(key)
        if is_mask and key.shape == self.shape and np.ndim(value) == 0:  # needs no branches
            key, value = ..., np.where(key, value, self)
        key = _decided(key)
        if self.dtype == object and not _holds_conditions(self):
            value = as_numbers(value)
        if isinstance(value, np.ndarray) and not isinstance(super().__getitem__(key), np.ndarray):
            value = value.item()  # or the entry would be the array itself
        super().__setitem__(key, value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if np.dtype(dtype).kind != "f":
            return np.asarray(self).astype(dtype, *args, **options)
        return self * 1.0

    def item(self, *args: Any) -> Any:
        _note_python_floats(self)
        return super().item(*args)

    def tolist(self) -> Any:
        _note_python_floats(self)
        return super().tolist()


def _note_python_floats(value: Any) -> None:
    for symbol in symbols_in(value)[:1]:
        symbol.tape.has_python_floats |= symbol.tape.decide is not None


def is_condition(value: Any) -> bool:
    return value.is_condition if isinstance(value, Symbol) else isinstance(value, (bool, np.bool_))


def _holds_conditions(array: NDArray[np.object_]) -> bool:
    return all(map(is_condition, np.asarray(array).flat))


def _check_addition(tape: Tape) -> None:
    """Allow `+` of comparisons from an operator or a matrix product, where True + True is True.

    In a sum it is 2, and NumPy sums a plain array of objects with the same `+`.
    """
    frame = sys._getframe(2)
    if frame.f_globals.get("__package__") == __package__:
        return
    if not dis.opname[frame.f_code.co_code[frame.f_lasti]].startswith(("BINARY", "INPLACE")):
        tape.refuse(_NO_COUNT)
    if tape.has_python_floats:
        tape.refuse(_NO_PYTHON_BOOL)


def _decided(key: Any) -> Any:
    """Return an index without traced values. Each entry of a traced mask is a branch."""
    if isinstance(key, tuple):
        return tuple(map(_decided, key))
    if not (isinstance(key, SymbolArray) and key.dtype == object) and not has_symbols(key):
        return key
    if _holds_conditions(as_objects(key)):
        return as_objects(key).astype(bool)
    refuse(key, _NO_INDEX)


def _forward(ufunc: np.ufunc, is_reflected: bool = False) -> Callable[..., Any]:
    if is_reflected:
        return lambda self, other: ufunc(other, self)
    return lambda self, *others: ufunc(self, *others)


_OPERATORS = {
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_ONE_WAY = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
}
# On a plain array of objects, NumPy calls a method of each entry.
_METHODS = (
    "sqrt cbrt exp expm1 exp2 log log1p log2 log10 sin cos tan arcsin arccos arctan arctan2 sinh "
    "cosh tanh arcsinh arccosh arctanh hypot deg2rad rad2deg radians degrees fabs"
)
for _name, _ufunc in _OPERATORS.items():
    setattr(Symbol, f"__{_name}__", _forward(_ufunc))
    setattr(Symbol, f"__r{_name}__", _forward(_ufunc, is_reflected=True))
for _name in _ONE_WAY:
    setattr(Symbol, f"__{_name}__", _forward(_ONE_WAY[_name]))
for _name in _METHODS.split():
    setattr(Symbol, _name, _forward(getattr(np, _name)))


def symbols_in(value: Any) -> list[Symbol]:
    if isinstance(value, Symbol):
        return [value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = np.asarray(value).ravel().tolist()
    if isinstance(value, (list, tuple)):
        return [symbol for entry in value for symbol in symbols_in(entry)]
    return []


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, np.asarray(value).flat))
    if isinstance(value, (list, tuple)):
        return any(map(has_symbols, value))
    return isinstance(value, Symbol)


def refuse(operands: Any, message: str) -> NoReturn:
    for symbol in symbols_in(operands)[:1]:
        symbol.tape.refuse(message)
    raise TraceError(message)


def as_objects(value: Any) -> NDArray[np.object_]:
    """Return a plain array of objects, which NumPy handles without asking us again."""
    refuse_masked(value)
    return np.asarray(value).astype(object, copy=False)


def refuse_masked(value: Any) -> None:
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise TraceError(_NO_MASK)


def _as_number(value: Any) -> Any:
    if not is_condition(value):
        return float(value) if type(value) is int else value
    return Symbol(value.tape, value.position) if isinstance(value, Symbol) else float(value)


def as_numbers(value: Any) -> Any:
    """Return plain objects, with each comparison as 0 or 1."""
    return np.frompyfunc(_as_number, 1, 1)(as_objects(value))


def as_traceable(value: Any) -> Any:
    """Return a result of NumPy's so that the next function comes to us again."""
    if isinstance(value, (list, tuple)) and type(value) in (list, tuple):
        return type(value)(map(as_traceable, value))
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    if isinstance(value, np.matrix):  # its * and its indexing are its own
        return value
    refuse_masked(value)
    kinds = set(map(is_condition, np.asarray(value).flat))
    if len(kinds) > 1:  # NumPy would have made them all numbers
        value = as_numbers(value)
    return value.view(SymbolArray) if value.ndim else value.item()


def position_of(value: Any, tape: Tape) -> int:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        refuse_masked(value)
        value = value.item()
    if isinstance(value, Symbol):
        if value.tape is not tape:
            tape.refuse("a traced value from another trace was used: pass it as an argument")
        return value.position
    if not isinstance(value, (numbers.Real, np.bool_)):
        tape.refuse(
            f"a traced function works with real numbers, got {type(value).__name__}: "
            "compute and return floats, or arrays of them"
        )
    return tape.constant(float(value))


def record(name: str, *operands: Any, is_condition: bool = False) -> Symbol:
    """Add one operation, of whose operands at least one is a Symbol."""
    tape = next(operand.tape for operand in operands if isinstance(operand, Symbol))
    positions = (position_of(operand, tape) for operand in operands)
    return Symbol(tape, tape.add(name, *positions), is_condition)


def select(condition: Any, a: Any, b: Any) -> Any:
    """Return the number `a if condition else b`, without a branch."""
    if isinstance(condition, Symbol):
        return record("where", condition, a, b)
    return a if condition else b


def time_step(dt: Any) -> Any:
    """Return `dt`, having made a negative value an error wherever the function is evaluated."""
    if isinstance(dt, Symbol):
        dt.tape.time_steps.append(dt.position)
    elif np.ndim(dt) != 0:
        raise ValueError(f"dt must be a number, got shape {np.shape(dt)}")
    elif dt < 0:
        raise ValueError(f"dt must not be negative, got {dt}")
    return dt
