"""Stand-ins for NumPy, SciPy and their functions. The libraries themselves are never touched."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from .constants import call_on_constants, writable
from .frames import package_of
from .namespace import constructor
from .symbols import as_traceable, has_symbols
from .tape import Tape

_CONSTRUCTORS = (np.array, np.asarray, np.asanyarray)
_LIKE = (np.zeros_like, np.ones_like, np.full_like)
_FUNCTION_TYPES = (FunctionType, BuiltinFunctionType, type(np.sum))
_GENERATORS = ("Generator", "RandomState", "Random", "SystemRandom")


class LibraryModule:
    def __init__(self, module: ModuleType, replicate: Callable[[Any], Any]) -> None:
        self.__module, self.__replicate = module, replicate

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = self.__replicate(getattr(self.__module, name))
        return value


class LibraryFunction:
    """Finds traced values in lists, and returns arrays that traced values can be written into."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._keeps_lists = function is np.block or function in _CONSTRUCTORS
        self._original = function
        self._on_objects = constructor(function) if function in _CONSTRUCTORS else function
        # What np.empty happens to hold would differ from run to run.
        unfilled: dict[Any, Any] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
        if function in unfilled:
            self._original = self._on_objects = unfilled[function]

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not has_symbols([*args, *options.values()]):
            on_objects = functools.partial(self._on_objects, *args, **options)
            return call_on_constants(self._original, args, options, on_objects)
        arrays = args if self._keeps_lists else map(_as_array, args)
        result = self._on_objects(*arrays, **options)
        return as_traceable(writable(result) if self._original in _LIKE else result)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def _as_array(value: Any) -> Any:
    """Convert what NumPy would make a plain array of objects, but not a list of arrays to join."""
    is_list = type(value) in (list, tuple) and has_symbols(value)
    if is_list and not any(isinstance(part, np.ndarray) for part in value):
        with contextlib.suppress(ValueError):  # parts of different lengths
            return as_traceable(np.asarray(value))
    return as_traceable(value) if type(value) is np.ndarray else value


class RandomSource:
    """Stands for a generator or one of its methods. A trace would freeze what it draws."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def __getattr__(self, _name: str) -> RandomSource:
        return self

    def __call__(self, *_args: Any, **_options: Any) -> NoReturn:
        self._tape.refuse("random numbers cannot be traced: put noise in Q or R, or in an input")


def is_random(value: Any) -> bool:
    kind = type(value.__self__ if isinstance(value, (MethodType, BuiltinFunctionType)) else value)
    return kind.__name__ in _GENERATORS and package_of(kind.__module__) in ("numpy", "random")


def is_numerical_function(value: Any) -> bool:
    if isinstance(value, np.ufunc):
        return True
    return type(value) in _FUNCTION_TYPES and package_of(getattr(value, "__module__", None)) in (
        "numpy",
        "scipy",
    )
