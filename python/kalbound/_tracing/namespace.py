"""Lets `np.array([...])` inside a traced function build a traceable array.

NumPy asks its arguments what to do in every function but the array constructors. Those would give
a plain array of objects, on which `np.clip` or a comparison needs real values. So the trace runs
a copy of the function that sees a stand-in for NumPy. NumPy itself is never touched.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from .symbols import SymbolArray, as_numbers, as_traceable, has_symbols, symbols_in


def constructor(original: Callable[..., Any]) -> Callable[..., Any]:
    def construct(value: Any, dtype: Any = None, **options: Any) -> Any:
        is_traceable = isinstance(value, SymbolArray) or has_symbols(value)
        if is_traceable and np.dtype(dtype).kind in "fO":
            array = original(value, **options)
            is_float = dtype is not None and np.dtype(dtype).kind == "f"
            has_conditions = any(symbol.is_condition for symbol in symbols_in(array))
            return as_traceable(
                np.asarray(as_numbers(array)) if is_float and has_conditions else array
            )
        return original(value, dtype, **options)

    return construct


def _taking_lists(original: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        arrays = (
            as_traceable(np.array(value))
            if type(value) in (list, tuple) and symbols_in(value)
            else value
            for value in args
        )
        return original(*arrays, **options)

    return call


# What these do depends on the dtype, and NumPy would make a list a plain array of objects.
_DTYPE_DEPENDENT = "sum mean average cumsum prod cumprod var std trace dot diff any all nan_to_num"
_REPLACEMENTS = {
    **{name: constructor(getattr(np, name)) for name in ("array", "asarray", "asanyarray")},
    **{name: _taking_lists(getattr(np, name)) for name in _DTYPE_DEPENDENT.split()},
}


class _NumPy:
    def __getattr__(self, name: str) -> Any:
        return _REPLACEMENTS.get(name) or getattr(np, name)


def _names_in(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def with_stand_in(value: Any, home: str | None = None, copies: dict[int, Any] | None = None) -> Any:
    """Return `value`, or a copy in which it and the helpers from its module see the stand-in."""
    copies = {} if copies is None else copies
    if value is np:
        return _NumPy()
    for name, replacement in _REPLACEMENTS.items():
        if value is getattr(np, name):
            return replacement
    if type(value) is MethodType:
        return MethodType(with_stand_in(value.__func__, home, copies), value.__self__)
    if type(value) is functools.partial:
        return functools.partial(
            with_stand_in(value.func, home, copies), *value.args, **value.keywords
        )
    if type(value) is not FunctionType or home not in (None, value.__module__):
        return value
    if id(value) not in copies:
        copies[id(value)] = value  # a recursive call goes to the original
        copies[id(value)] = _copy_function(
            value, lambda v: with_stand_in(v, value.__module__, copies)
        )
    return copies[id(value)]


def _copy_function(function: FunctionType, replace: Callable[[Any], Any]) -> FunctionType:
    namespace = function.__globals__
    used = {
        name: replace(namespace[name]) for name in _names_in(function.__code__) & set(namespace)
    }
    changed = {name: value for name, value in used.items() if value is not namespace[name]}
    cells = []
    for cell in function.__closure__ or ():
        try:
            content = replace(cell.cell_contents)
        except ValueError:  # not yet bound
            cells.append(cell)
        else:
            cells.append(cell if content is cell.cell_contents else CellType(content))
    copy = FunctionType(
        function.__code__,
        {**namespace, **changed} if changed else namespace,
        function.__name__,
        function.__defaults__,
        tuple(cells),
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy).update(vars(function))
    return copy
