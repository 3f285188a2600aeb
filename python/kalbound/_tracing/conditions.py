"""What the answers along a path imply, so that no question is asked twice or in vain."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from .tape import Tape

COMPARISONS = {"less": operator.lt, "less_equal": operator.le, "equal": operator.eq}


class _Test(NamedTuple):
    """A comparison with a number, of one value or of the difference of two."""

    subject: tuple[int, ...]
    bound: float
    holds: Callable[[float], bool]


class Conditions:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._tests: dict[int, _Test | None] = {}

    def without_negation(self, condition: int) -> tuple[int, bool]:
        """Return the comparison that this one negates, or else itself, and whether it does."""
        name, a, b = self._tape.read(condition)
        if name == "equal" and self._constant(b) == 0 and self._tape.read(a)[0] in COMPARISONS:
            inner, is_negated = self.without_negation(a)
            return inner, not is_negated
        return condition, False

    def implied(self, condition: int, answers: dict[int, bool]) -> bool | None:
        """Return the one answer that fits the earlier ones, or None if both do."""
        test = self._test(condition)
        possible = set(map(test.holds, self._witnesses(test, answers))) if test else set()
        return possible.pop() if len(possible) == 1 else None

    def need_nan(self, answers: dict[int, bool]) -> bool:
        """Say whether only NaN gives these answers, as when neither a < b nor a >= b."""
        tests = filter(None, map(self._test, answers))
        return any(all(map(math.isnan, self._witnesses(test, answers))) for test in tests)

    def _witnesses(self, test: _Test, answers: dict[int, bool]) -> list[float]:
        """Return values of the subject that fit the answers: one for each case there is."""
        known = [
            (other, answer)
            for condition, answer in answers.items()
            if (other := self._test(condition)) and other.subject == test.subject
        ]
        values = [math.nan]
        for bound in {test.bound, *(other.bound for other, _ in known)}:
            values += [math.nextafter(bound, -math.inf), bound, math.nextafter(bound, math.inf)]
        for other, answer in reversed(known):
            values = [value for value in values if other.holds(value) == answer]
        return values

    def _constant(self, position: int) -> float | None:
        name, index, _ = self._tape.read(position)
        return self._tape.constants[index] if name == "constant" else None

    def _test(self, condition: int) -> _Test | None:
        if condition not in self._tests:
            self._tests[condition] = self._parse(*self._tape.read(condition))
        return self._tests[condition]

    def _parse(self, name: str, a: int, b: int) -> _Test | None:
        if name not in COMPARISONS:
            return None
        compare = COMPARISONS[name]
        if (right := self._constant(b)) is not None:
            return _Test((a,), right, lambda value: compare(value, right))
        if (left := self._constant(a)) is not None:
            return _Test((b,), left, lambda value: compare(left, value))
        if a < b:
            return _Test((a, b), 0.0, lambda value: compare(value, 0.0))
        return _Test((b, a), 0.0, lambda value: compare(0.0, value))
