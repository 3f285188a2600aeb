"""Runs a function once for each path through its branches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .advice import refuse_at
from .conditions import Conditions
from .frames import Place, current_place
from .tape import Tape

MAX_PATHS = 1024
MAX_DECISIONS = 100  # along one path

NOT_REPEATABLE = (
    "the function does not do the same each time it is run: pass what changes, such as noise or "
    "the time, as an input"
)
_TOO_DEEP = (
    f"one path has more than {MAX_DECISIONS} decisions, as in a `while` that only numbers can end: "
    "write a `for` of fixed length, (a + np.pi) % (2 * np.pi) - np.pi to wrap an angle, or "
    "np.interp to search a table"
)
_TOO_WIDE = (
    f"the branches make more than {MAX_PATHS} paths: write np.where(condition, a, b), min, max or "
    "np.clip, or move each `if` into a function outside this one that takes and returns numbers"
)


class Fork(NamedTuple):
    """Each side is another Fork, or what a run returned."""

    condition: int
    place: Place | None
    if_true: Any
    if_false: Any


@dataclass
class _Step:
    condition: int
    answer: bool
    is_free: bool  # rather than implied by the earlier ones
    place: Place | None
    if_true: Any = None


@dataclass
class _Path:
    steps: list[_Step] = field(default_factory=list)
    answers: dict[int, bool] = field(default_factory=dict)  # with those of the callers' paths
    taken: int = 0


class Explorer:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._conditions = Conditions(tape)
        self._path = _Path()
        self.asked: set[int] = set()

    @property
    def has_forked(self) -> bool:
        return any(step.is_free for step in self._path.steps)

    @property
    def needs_nan(self) -> bool:
        return self._conditions.need_nan(self._path.answers)

    def decide(self, condition: int) -> bool:
        self.asked.add(condition)
        condition, is_negated = self._conditions.without_negation(condition)
        path = self._path
        if condition not in path.answers:
            if path.taken == len(path.steps):
                if len(path.answers) >= MAX_DECISIONS:
                    self.tape.refuse(_TOO_DEEP)
                implied = self._conditions.implied(condition, path.answers)
                answer = implied is not False
                path.steps.append(_Step(condition, answer, implied is None, current_place()))
            step = path.steps[path.taken]
            if step.condition != condition:
                self.tape.refuse(NOT_REPEATABLE)
            path.answers[condition] = step.answer
            path.taken += 1
        return path.answers[condition] != is_negated

    def explore(self, run: Callable[[], Any]) -> Any:
        """Return what `run` gives on every path, as a tree of Forks. It may explore in turn."""
        outer = self._path
        steps: list[_Step] = []
        try:
            for _ in range(MAX_PATHS):
                self._path = _Path(steps, dict(outer.answers))
                tree = run()
                if self._path.taken < len(steps):
                    refuse_at(self.tape, steps[self._path.taken].place, NOT_REPEATABLE)
                while steps and not (steps[-1].is_free and steps[-1].answer):
                    step = steps.pop()
                    if step.is_free:
                        tree = Fork(step.condition, step.place, step.if_true, tree)
                if not steps:
                    return tree
                steps[-1].answer, steps[-1].if_true = False, tree
            refuse_at(self.tape, steps[-1].place, _TOO_WIDE)
        finally:
            self._path = outer


def fold(tree: Any, join: Callable[[Fork, Any, Any], Any]) -> Any:
    if not isinstance(tree, Fork):
        return tree
    return join(tree, fold(tree.if_true, join), fold(tree.if_false, join))
