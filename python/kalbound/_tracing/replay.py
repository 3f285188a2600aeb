"""Records a function that needs more than NumPy's dispatch: each path is run on its replica."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._base.errors import TraceError
from .._base.signature import Signature
from .advice import explain, place_of, refuse_at
from .arguments import Layout, Shape, call_with, inputs_on, outputs_of
from .branches import NOT_REPEATABLE, Explorer, Fork, fold
from .frames import is_deliberate
from .replica import Replica
from .spot_check import disagrees, place_of_identity_test
from .tape import Recording, Tape

_DISAGREES = (
    "the function gives other results on numbers than on traced values: it must not depend on "
    "`type`, `dtype` or `is`, nor on how often it was called. Write one computation for all cases"
)


class _Result(NamedTuple):
    outputs: list[int]
    shape: Shape
    time_steps: frozenset[int]


def replay(function: Callable[..., Any], signature: Signature, layout: Layout) -> Recording:
    tape = Tape()
    try:
        return _Replay(tape, function, signature, layout).record()
    except Exception as error:
        failure = explain(error, tape, function)
    finally:
        tape.is_open = False
        tape.decide = tape.replicate = None
    raise failure


class _Replay:
    def __init__(
        self, tape: Tape, function: Callable[..., Any], signature: Signature, layout: Layout
    ) -> None:
        self._tape, self._explorer = tape, Explorer(tape)
        self._replica = Replica(self._explorer, function)
        tape.decide, tape.replicate = self._explorer.decide, self._replica.of
        self._call_original = functools.partial(call_with, function, signature, layout)
        self._call = functools.partial(
            call_with, self._replica.of(function), signature, layout, inputs_on(tape, layout)
        )

    def record(self) -> Recording:
        result = self._all_paths()
        if self._all_paths() != result:  # state that the replica shares, such as a clock's
            refuse_at(self._tape, None, NOT_REPEATABLE)
        used = {*result.outputs, *self._explorer.asked}
        if place := place_of_identity_test(self._tape, used, self._replica.watch.codes):
            refuse_at(self._tape, place, "`is` cannot test a traced comparison: write `if test:`")
        self._tape.time_steps = sorted(result.time_steps)
        recording = self._tape.finish(result.outputs, result.shape)
        if disagrees(recording, self._call_original):
            refuse_at(self._tape, None, _DISAGREES)
        return recording

    def _all_paths(self) -> _Result:
        result: _Result | Exception = fold(self._explorer.explore(self._one_path), self._join)
        if isinstance(result, Exception):  # on every path
            raise result
        return result

    def _one_path(self) -> _Result | Exception:
        tape = self._tape
        tape.time_steps, tape.suspicion = [], None
        outcome: _Result | Exception
        try:
            returned = self._call()
            if returned is None and not tape.fault and self._explorer.needs_nan:
                outcome = ValueError("no branch returns a value")
            else:
                outcome = _Result(*outputs_of(returned, tape), frozenset(tape.time_steps))
        except Exception as error:
            outcome = self._failed_path(error)
        self._replica.watch.refuse_changes()
        return outcome

    def _failed_path(self, error: Exception) -> Exception:
        """Return the error if its path is to give NaN, and raise otherwise."""
        tape, explorer = self._tape, self._explorer
        if tape.fault or tape.suspicion or isinstance(error, TraceError) or not explorer.has_forked:
            raise error
        if not (is_deliberate(error) or explorer.needs_nan):
            refuse_at(
                tape,
                place_of(error),
                f"a branch fails with {error!r}. Every branch is traced, even one that no number "
                "reaches: correct it, or end it with `raise`",
                error,
            )
        return error

    def _join(self, fork: Fork, a: _Result | Exception, b: _Result | Exception) -> Any:
        tape = self._tape
        if isinstance(a, Exception):
            return a if isinstance(b, Exception) else self._join(fork, self._nan_like(b), b)
        if isinstance(b, Exception):
            b = self._nan_like(a)
        if a.shape != b.shape:
            shapes = f"the branches return the shapes {a.shape} and {b.shape}"
            advice = "return one shape on all, with np.where in place of a mask"
            refuse_at(tape, fork.place, f"{shapes}: {advice}", ValueError(shapes))

        def where(if_true: int, if_false: int) -> int:
            is_same = if_true == if_false
            return if_true if is_same else tape.add("where", fork.condition, if_true, if_false)

        # A time step is checked only on the side that takes it.
        time_steps = (a.time_steps & b.time_steps).union(
            (where(step, tape.constant(0.0)) for step in a.time_steps - b.time_steps),
            (where(tape.constant(0.0), step) for step in b.time_steps - a.time_steps),
        )
        return _Result(list(map(where, a.outputs, b.outputs)), a.shape, time_steps)

    def _nan_like(self, other: _Result) -> _Result:
        return other._replace(outputs=[self._tape.constant(math.nan)] * len(other.outputs))
