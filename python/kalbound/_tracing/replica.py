"""Copies a function and all that it reaches, with stand-ins for NumPy, `math` and the builtins.

The copy has its own globals, closures, classes and objects. So the user's are never patched, and a
branch that is only being tried cannot change them. An entry of a module or an object is replicated
once some replicated code names it, which keeps the copy to what the function can use.
"""

from __future__ import annotations

import abc
import builtins
import collections
import contextlib
import copy
import functools
import sys
import typing
from collections.abc import Callable, Mapping
from types import (
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .branches import Explorer
from .constants import MAX_WRITABLE, writable
from .effects import Watch
from .frames import code_of, is_library, package_of
from .helpers import Helpers
from .libraries import (
    LibraryFunction,
    LibraryModule,
    RandomSource,
    is_numerical_function,
    is_random,
)
from .loops import LOOP_BUILTINS, with_closed_loops, with_inner
from .scalars import BUILTINS, STAND_INS

_ATOMS = {int, float, bool, str, bytes, type(None), np.float64}
_MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict)
_COLLECTIONS = (list, set, collections.deque, *_MAPPINGS)
_STATELESS_BASES = (object, abc.ABC, typing.Generic)
# A copy must not register itself anywhere, nor release what the original holds.
_NOT_COPIED = {"__slots__", "__init_subclass__", "__del__", "__abstractmethods__"}


class _Table(NamedTuple):
    """Globals or attributes, of which those in `waiting` are still the originals."""

    expected: dict[str, Any]
    store: Callable[[str, Any], None]
    waiting: set[str]


class _Uncached:
    """A cached_property that stores nothing, since storing would count as a side effect."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __get__(self, instance: Any, _owner: Any = None) -> Any:
        return self if instance is None else self._function(instance)


class Replica:
    def __init__(self, explorer: Explorer, function: Any) -> None:
        self.watch = Watch(explorer.tape)
        self._tape = explorer.tape
        self._helpers = Helpers(explorer, self.watch)
        self._builtins = {**vars(builtins), **BUILTINS, **LOOP_BUILTINS, "__import__": self._import}
        self._home = code_of(function)
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original is kept, to keep its id
        self._names: set[str] = set()
        self._tables: list[_Table] = []
        self._jobs: list[Callable[[], None]] = []  # in place of recursion, which cycles defeat

    def of(self, value: Any) -> Any:
        result = self._replicate(value, "")
        while self._jobs:
            self._jobs.pop()()
        return result

    def _import(self, *args: Any, **options: Any) -> Any:
        return self.of(builtins.__import__(*args, **options))

    def _keep(self, original: Any, replica: Any) -> Any:
        self._copies[id(original)] = original, replica
        self._copies[id(replica)] = replica, replica
        return replica

    def _replicate(self, value: Any, name: str) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._copies:
            self._keep(value, self._make(value, name))
        return self._copies[id(value)][1]

    def _make(self, value: Any, name: str) -> Any:
        kind = type(value)
        again = functools.partial(self._replicate, name=name)
        if id(value) in STAND_INS:
            return STAND_INS[id(value)]
        if is_random(value):
            return RandomSource(self._tape)
        if is_numerical_function(value):
            return LibraryFunction(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if kind is FunctionType:
            return value if is_library(value.__globals__.get("__name__")) else self._function(value)
        if kind is MethodType:
            if is_library(getattr(value.__func__, "__module__", None)):
                return value
            return MethodType(again(value.__func__), again(value.__self__))
        if kind is functools.partial:
            keywords = {key: again(entry) for key, entry in value.keywords.items()}
            return functools.partial(again(value.func), *map(again, value.args), **keywords)
        if kind in (staticmethod, classmethod):
            return kind(again(value.__func__))
        if kind is property:
            return property(again(value.fget), again(value.fset), again(value.fdel))
        if kind is functools.cached_property:
            return _Uncached(again(value.func))
        if isinstance(value, np.ndarray):
            return self._array(value, name)
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_fields")):
            return tuple.__new__(kind, map(again, value))
        if kind in _COLLECTIONS:
            return self._collection(value, name)
        if isinstance(value, type):
            return self._class(value) if self._is_plain_class(value) else value
        if kind is SimpleNamespace or self._is_plain_class(kind):
            return self._instance(value)
        if self._is_own_class(kind) and hasattr(value, "__dict__"):
            self.watch.table(vars(value))
        return value

    def _add_table(self, table: Mapping[str, Any], store: Callable[[str, Any], None]) -> _Table:
        added = _Table(self.watch.table(table), store, set(table))
        self._tables.append(added)
        self._release(added, self._names)
        return added

    def _release(self, table: _Table, names: set[str]) -> None:
        def replace(name: str) -> None:
            original = table.expected[name]
            table.expected[name] = self._replicate(original, name)
            if table.expected[name] is not original:
                table.store(name, table.expected[name])

        due = table.waiting & names
        table.waiting.difference_update(due)
        self._jobs.extend(functools.partial(replace, name) for name in sorted(due))

    def _module(self, module: ModuleType) -> Any:
        if not is_library(module.__name__):
            return self._namespace(vars(module))
        is_replaced = package_of(module.__name__) in ("numpy", "scipy", "math", "random")
        return LibraryModule(module, self.of) if is_replaced else module

    def _namespace(self, original: dict[str, Any]) -> ModuleType:
        """Return the module whose globals all the replicated functions of `original` share."""

        def find_later(name: str) -> Any:  # a submodule, imported since
            return self.of(getattr(sys.modules.get(original.get("__name__", "")), name))

        if id(original) not in self._copies:
            module = self._keep(original, ModuleType(""))
            vars(module).update(original, __builtins__=self._builtins, __getattr__=find_later)
            self._add_table(vars(module), vars(module).__setitem__).waiting.discard("__builtins__")
        namespace: ModuleType = self._copies[id(original)][1]
        return namespace

    def _function(self, function: FunctionType) -> Any:
        code = with_closed_loops(function.__code__)
        cells = map(self._cell, function.__closure__ or (), code.co_freevars)
        namespace = vars(self._namespace(function.__globals__))
        replica = FunctionType(code, namespace, function.__name__, None, tuple(cells))
        helper = self._helpers.joining(replica)
        vars(helper).update(vars(function))
        self._add_table(vars(helper), vars(helper).__setitem__)

        def fill_defaults() -> None:
            named = zip(
                code.co_varnames[: code.co_argcount][::-1],
                (function.__defaults__ or ())[::-1],
                strict=False,
            )
            replica.__defaults__ = tuple(self._replicate(v, k) for k, v in named)[::-1]
            by_keyword = (function.__kwdefaults__ or {}).items()
            replica.__kwdefaults__ = {k: self._replicate(v, k) for k, v in by_keyword}

        self._jobs.append(fill_defaults)
        codes = list(with_inner(code))
        self.watch.codes += codes
        words = (word for own in codes for word in own.co_names + own.co_consts)  # for getattr
        names = {word for word in words if isinstance(word, str) and word.isidentifier()}
        if names := names - self._names:
            self._names |= names
            for table in self._tables:
                self._release(table, names)
        return helper

    def _cell(self, cell: CellType, name: str) -> CellType:
        def fill() -> None:
            with contextlib.suppress(ValueError):  # not yet bound
                replica.cell_contents = self._replicate(cell.cell_contents, name)
                self.watch.cell(name, replica)

        if id(cell) not in self._copies:
            self._keep(cell, CellType())
            self._jobs.append(fill)
        replica: CellType = self._copies[id(cell)][1]
        return replica

    def _array(self, array: NDArray[Any], name: str) -> Any:
        if array.size > MAX_WRITABLE:  # too slow to copy and compare
            replica = array.view()
            replica.flags.writeable = False
        else:
            replica = writable(array.copy(order="K"))
            self.watch.array(name, replica)
        self.watch.cover(replica if replica.base is None else replica.base)
        return replica

    def _collection(self, original: Any, name: str) -> Any:
        replica = self._keep(original, copy.copy(original))

        def fill() -> None:
            again = functools.partial(self._replicate, name=name)
            is_mapping = isinstance(replica, dict)
            if is_mapping:
                entries = [(again(key), again(entry)) for key, entry in replica.items()]
            else:
                entries = list(map(again, replica))
            replica.clear()
            (replica.update if is_mapping or type(replica) is set else replica.extend)(entries)
            self.watch.collection(name, replica)

        self.watch.cover(replica)
        self._jobs.append(fill)
        return replica

    def _is_own_class(self, kind: type) -> bool:
        """Leave out other installed packages, whose objects may be anything: a table, a socket."""
        if is_library(kind.__module__):
            return False
        file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
        _, is_installed, inside = file.replace("\\", "/").rpartition("-packages/")
        home = self._home.co_filename.replace("\\", "/") if self._home else ""
        return not is_installed or f"-packages/{inside.partition('/')[0]}" in home

    def _is_plain_class(self, kind: type) -> bool:
        """Say whether its attributes are all there is to it, and to its instances."""
        return (
            type(kind) in (type, abc.ABCMeta)
            and not any("__new__" in vars(base) for base in kind.__mro__ if base is not object)
            and kind not in _STATELESS_BASES
            and all(base in _STATELESS_BASES or self._is_own_class(base) for base in kind.__mro__)
        )

    def _class(self, kind: type) -> type:
        bases = (self._replicate(b, "") for b in kind.__bases__ if b not in _STATELESS_BASES)
        replica = type(kind.__name__, tuple(bases), {})
        for name, value in vars(kind).items():
            is_storage = isinstance(value, (MemberDescriptorType, GetSetDescriptorType))
            if name not in _NOT_COPIED and not is_storage:
                setattr(replica, name, value)
        table = self._add_table(vars(replica), functools.partial(setattr, replica))
        # Operators and constructors are called without being named.
        methods = {k for k, v in vars(replica).items() if type(v) is FunctionType}
        self._release(table, {name for name in methods if name.endswith("__")})
        return replica

    def _instance(self, original: Any) -> Any:
        kind = type(original)
        replica = kind() if kind is SimpleNamespace else object.__new__(self._replicate(kind, ""))
        attributes = vars(replica)
        with contextlib.suppress(AttributeError):
            attributes.update(object.__getattribute__(original, "__dict__"))
        for base in kind.__mro__:
            for name, slot in vars(base).items():
                if isinstance(slot, MemberDescriptorType) and name != "__dict__":
                    with contextlib.suppress(AttributeError):  # not yet set
                        attributes[name] = slot.__get__(original)
        self.watch.cover(replica)
        self._add_table(attributes, attributes.__setitem__)
        return replica
