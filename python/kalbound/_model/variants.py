"""A user's function with a factor or with defaults. It stays traced, or picklable, if it was."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.values import Array
from .._input.arrays import as_float64
from .._tracing import Traced
from .._tracing.derived import Derived
from .callbacks import Callback, Function
from .constraints import Constraint, callbacks_of


class Scaled:
    """A function's result times a factor. `inspect` finds its signature through `__wrapped__`."""

    __module__ = "kalbound._functions"  # the path that pickles name

    def __init__(self, function: Function, factor: float) -> None:
        self.__wrapped__, self.factor = function, factor

    def __call__(self, /, *args: Any, **inputs: Any) -> Any:
        return self.factor * as_float64(self.__wrapped__(*args, **inputs), "the result")

    def __repr__(self) -> str:
        return f"<{self.factor:g} times {self.__wrapped__!r}>"


def scaled(function: Function, factor: float) -> Function:
    if not isinstance(function, Traced):
        return Scaled(function, factor)
    source = function._function and _scaled_source(function._function, factor)
    return Derived(function, {}, factor, source)


def _scaled_source(function: Function, factor: float) -> Function:
    """Unlike `Scaled`, it takes traced values."""

    def times(*args: Any, **inputs: Any) -> Any:
        return np.multiply(factor, function(*args, **inputs))

    return functools.update_wrapper(times, function, updated=())


def takes(function: Function, name: str) -> bool:
    names = Callback(function, "a function", False).names
    return names is None or name in names


def with_defaults(function: Function, inputs: Mapping[str, Array]) -> Function:
    """Return it with those of the inputs that it takes as defaults."""
    own = {name: value for name, value in inputs.items() if takes(function, name)}
    if not own:
        return function
    owner = getattr(function, "__self__", None)
    if isinstance(owner, Traced):  # its jacobian
        method: Function = getattr(with_defaults(owner, own), function.__name__)
        return method
    plain = {name: value if value.ndim else float(value) for name, value in own.items()}
    if not isinstance(function, Traced):
        return functools.partial(function, **plain)
    source = function._function and functools.partial(function._function, **plain)
    return Derived(function, own, 1.0, source)


def functions_of(constraint: Constraint) -> list[Function]:
    """Return its function and then its Jacobian, as far as it has them."""
    callbacks = [own for first in callbacks_of([constraint]) for own in (first, first.jacobian)]
    return [callback.function for callback in callbacks if callback is not None]


def constraint_with_defaults(constraint: Constraint, inputs: Mapping[str, Array]) -> Constraint:
    functions = functions_of(constraint)
    changed = [with_defaults(function, inputs) for function in functions]
    if changed == functions:
        return constraint
    result, block = copy.copy(constraint), constraint._block
    result._block = (block[0], Callback(changed[0], "a constraint", True, *changed[1:]), *block[2:])
    return result
