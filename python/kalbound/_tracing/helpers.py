"""Joins the paths of a helper where it returns, so that its calls do not multiply the caller's."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .branches import Explorer, Fork, fold
from .effects import Watch
from .symbols import Symbol, SymbolArray, as_traceable, is_condition, position_of, select

_IMMUTABLE = (Symbol, int, float, str, np.number, np.bool_, type(None))


class _CannotJoin(Exception):
    """The paths differ in more than numbers, so they must stay the caller's own."""


class Helpers:
    def __init__(self, explorer: Explorer, watch: Watch) -> None:
        self._explorer, self._tape = explorer, explorer.tape
        self._watch = watch
        self._running: list[Callable[..., Any]] = []

    def joining(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def helper(*args: Any, **keywords: Any) -> Any:
            given = [*args, *keywords.values()]
            call = functools.partial(function, *args, **keywords)
            is_helper = bool(self._running) and function not in self._running
            self._running.append(function)
            try:
                if is_helper and all(map(self._can_be_restored, given)):
                    try:
                        return self._joined(call, [v for v in given if isinstance(v, np.ndarray)])
                    except _CannotJoin:
                        pass
                return call()
            finally:
                self._running.pop()

        return helper

    def _can_be_restored(self, value: Any) -> bool:
        return isinstance(value, (*_IMMUTABLE, SymbolArray)) or self._watch.covers(value)

    def _joined(self, call: Callable[[], Any], arrays: list[NDArray[Any]]) -> Any:
        tape, explorer = self._tape, self._explorer
        saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
        time_steps = len(tape.time_steps)

        def run() -> Any:
            try:
                result = call()
            except Exception:
                if tape.fault or not explorer.has_forked:
                    raise
                raise _CannotJoin from None
            finally:
                if explorer.has_forked and not tape.fault:  # the next path would see the change
                    self._watch.refuse_changes()
            if explorer.has_forked and (
                len(tape.time_steps) > time_steps
                or any(array.tobytes() != copy.tobytes() for array, copy in saved)
                or not self._is_new_numbers(result, list(arrays))
            ):
                raise _CannotJoin
            return result

        try:
            return fold(explorer.explore(run), self._join)
        except _CannotJoin:
            del tape.time_steps[time_steps:]
            for array, copy in saved:
                np.asarray(array)[...] = copy
            raise

    def _is_new_numbers(self, value: Any, seen: list[NDArray[Any]]) -> bool:
        """Say whether a copy would do as well: nothing else can write into it, or be written."""
        if type(value) in (list, tuple):
            return not self._watch.covers(value) and all(
                self._is_new_numbers(part, seen) for part in value
            )
        if isinstance(value, SymbolArray):
            is_shared = any(np.may_share_memory(value, array) for array in seen)
            seen.append(value)
            return not (
                is_shared or self._watch.covers(value) or any(map(is_condition, value.flat))
            )
        return isinstance(value, (Symbol, int, float)) and not is_condition(value)

    def _join(self, fork: Fork, a: Any, b: Any) -> Any:
        join = functools.partial(self._join, fork)
        if isinstance(a, (list, tuple, SymbolArray)) or isinstance(b, (list, tuple, SymbolArray)):
            if type(a) is not type(b) or len(a) != len(b):
                raise _CannotJoin
            if not isinstance(a, SymbolArray):
                return type(a)(map(join, a, b))
            if a.shape != b.shape or not (a.flags.c_contiguous and b.flags.c_contiguous):
                raise _CannotJoin  # the order in memory decides what is a view of it
            return as_traceable(np.frompyfunc(join, 2, 1)(np.asarray(a), np.asarray(b)))
        if position_of(a, self._tape) == position_of(b, self._tape):
            return a
        if isinstance(a, int) and isinstance(b, int):  # an index, perhaps
            raise _CannotJoin
        self._tape.has_python_floats = True
        return select(Symbol(self._tape, fork.condition, is_condition=True), a, b)
