"""Finding the maximum: by decades at first, and then by rounds of BFGS, each in a new chart."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.extras import import_extra
from ..._base.values import Array
from .chart import Blocks, Chart, Point, Surface, Terms, best_of, replaced

_MAX_ROUNDS = 30
_PATIENCE = 6  # trials of BFGS that may gain nothing
# The next three are in the log-likelihood, where a standard error costs 0.5.
_SETTLED = 1e-4  # a whole round must gain less
_PROMISED = 1e-2  # and the slope at its end must promise less
CLEARLY = 2.0  # what makes another decade better, or worse
_PLATEAU = 10  # how many decades are tried that are neither
_DECADES = 60  # a likelihood that rises for so many has no maximum
# The steps of the differences, in standard errors. The first is one-sided, and so cheap. The last
# steps over rounding noise, and over the kinks and jumps that constraints cause.
_STEPS = (1e-4, 1e-2, 0.3)
_RIDGE = 1e-4  # added to the information, which may be singular
_UNDETERMINED = 1e-7  # information below this is none


class Outcome(NamedTuple):
    blocks: Blocks
    value: float
    problem: str | None = None  # why it has not converged
    undetermined: tuple[int, ...] = ()  # the blocks that can move without any effect
    is_rough: bool = False  # whether it took the widest differences
    lifted: Sequence[Array] = ()  # the blocks, with vanished variances large enough to matter


class Unbounded(Exception):
    """Ends the whole search."""

    def __init__(self, point: Point) -> None:
        self.outcome = Outcome(
            point.blocks,
            point.value,
            "the likelihood has no maximum, as the model can predict some measurements exactly",
        )


def signs_of(terms: Terms, blocks: Blocks, are_inputs: list[bool]) -> list[int]:
    """An input keeps its sign if the model refuses the other one, as it does for a variance."""

    def sign_of(index: int) -> int:
        start = blocks[index].item()
        for sign in (int(np.sign(start)),) if start else (1, -1):
            across = np.full((1, 1), -sign * 1e-9 * (abs(start) or 1))
            if terms(replaced(blocks, index, across)) is None:
                return sign
        return 0

    return [sign_of(index) if is_input else 1 for index, is_input in enumerate(are_inputs)]


def maximize(surface: Surface, start: Point) -> Outcome:
    point, level = scan(surface, start), 0
    problem: str | None = f"the likelihood was still rising after {_MAX_ROUNDS} rounds"
    undetermined: tuple[int, ...] = ()
    for _ in range(_MAX_ROUNDS):
        ascent = _Ascent(Chart(surface, point), _STEPS[level], is_central=level > 0)
        reached = ascent.run()
        is_flat = ascent.promised() < _PROMISED
        if level > 0 and ascent.chart.is_weak:
            reached = best_of(reached, scan(surface, ascent.chart.origin))
        gain, point = reached.value - point.value, best_of(point, reached)
        if level == 0 or gain > _SETTLED:
            level = max(level, int(is_flat or gain < CLEARLY))
        elif is_flat:
            problem, undetermined = None, ascent.undetermined()
            break
        elif level + 1 < len(_STEPS):
            level += 1
        else:
            problem = "the likelihood has a slope, but it jumps or ends there"
            break
    is_rough, lifted = level + 1 == len(_STEPS), ascent.chart.origin.blocks
    return Outcome(point.blocks, point.value, problem, undetermined, is_rough, lifted)


def scan(surface: Surface, point: Point) -> Point:
    """Find the order of magnitude of everything, of which slopes tell little."""
    for _ in range(_MAX_ROUNDS):
        before = point
        for entries in _rays(surface.signs, point.blocks):
            for factor in (10.0, 0.1):
                reached = _walk(surface, point, entries, factor)
                if reached is not point:
                    point = reached
                    break
        if point is before:
            break
    return point


def _rays(signs: list[int], blocks: Blocks) -> Iterator[dict[int, Any]]:
    """Yield sets of rows that grow together, by block: all variances, and then each row alone."""
    variances = {index: slice(None) for index, sign in enumerate(signs) if sign}
    if sum(len(blocks[index]) for index in variances) > 1:
        yield variances
    for index in sorted(range(len(blocks)), key=lambda index: not signs[index]):
        yield from ({index: row} for row in np.flatnonzero(np.diag(blocks[index])))


def _walk(surface: Surface, start: Point, entries: dict[int, Any], factor: float) -> Point:
    best, blocks, idle = start, start.blocks, 0
    for _ in range(_DECADES):
        blocks = list(blocks)
        for index, rows in entries.items():
            roots = np.ones(len(blocks[index]))
            roots[rows] = math.sqrt(factor)
            blocks[index] = blocks[index] * np.outer(roots, roots)
        point = surface.at(blocks)
        if not point.value > best.value - CLEARLY:
            return best
        best, idle = (point, 0) if point.value > best.value + CLEARLY else (best, idle + 1)
        if idle == _PLATEAU:
            return best
    if factor < 1:
        raise Unbounded(best)
    return best


class _Stalled(Exception):
    """Ends a run of BFGS before it spends long line searches on rounding noise."""


class _Ascent:
    """One run of BFGS. The outer product of the terms' slopes is its first curvature."""

    def __init__(self, chart: Chart, step: float, is_central: bool) -> None:
        self.chart, self.step, self.is_central = chart, step, is_central
        self.best = self._last = chart.origin
        self._place = self._best_place = np.zeros(len(chart.owners))
        self._slopes: dict[bytes, Array] = {}
        self._information = np.zeros((len(self._place),) * 2)
        if self.best.value > -math.inf:
            scores = np.array(list(self._scores(self._place)))
            self._slopes[self._place.tobytes()] = scores.sum(axis=1)
            self._information = scores @ scores.T
        values, vectors = np.linalg.eigh(self._information)
        self._whitening = vectors / np.sqrt(np.maximum(values, 0) + _RIDGE)

    def run(self) -> Point:
        size = math.sqrt(2 * self.promised())
        if not 0 < size < math.inf:
            return self.best
        # BFGS begins with a step of length one, which this makes Newton's.
        basis, base = size * self._whitening, self.best.value
        idle = 0.0

        def loss(y: Array) -> float:
            nonlocal idle
            before = self.best.value
            gain = (value := self._at(basis @ y).value) - before
            # Backing off from a step that was far too long takes many trials, so those count less.
            idle = 0 if gain > 1e-3 * _SETTLED else idle + (1 if gain > -_SETTLED else 1 / 4)
            if idle > _PATIENCE:
                raise _Stalled
            # Its line search needs a finite loss to back off from.
            return min((base - value) / size**2, 1 + (self.best.value - base) / size**2)

        def slope(y: Array) -> Any:
            return -self._slope(basis @ y) @ basis / size**2

        options = {"gtol": (2e-5 if self.is_central else 3e-3) / size, "norm": 2}
        options["maxiter"] = 20 + 5 * len(basis)
        minimize = import_extra("scipy.optimize", "fit", "kb.fit").minimize
        with contextlib.suppress(_Stalled):
            minimize(loss, np.zeros(len(basis)), jac=slope, method="BFGS", options=options)
        return self.best

    def promised(self) -> float:
        """Return what a Newton step from the best point would gain."""
        if self.best.value == -math.inf or self.chart.is_blocked:
            return math.inf
        slope = self._slope(self._best_place)
        return float(np.sum((slope @ self._whitening) ** 2)) / 2

    def undetermined(self) -> tuple[int, ...]:
        values, vectors = np.linalg.eigh(self._information)
        shares = np.sum(vectors[:, values < _UNDETERMINED] ** 2, axis=1)
        return tuple(np.unique(self.chart.owners[shares > 1e-3]).tolist())

    def _at(self, place: Array) -> Point:
        if not np.array_equal(place, self._place):
            self._place, self._last = place, self.chart.at(place)
            if self._last.value > self.best.value:
                self.best, self._best_place = self._last, place
        return self._last

    def _slope(self, place: Array) -> Array:
        key = (place + 0.0).tobytes()  # without the sign of a zero
        if key not in self._slopes:
            is_valid = self._at(place).value > -math.inf
            sums = [score.sum() for score in self._scores(place)] if is_valid else 0 * place
            self._slopes[key] = np.array(sums)
        return self._slopes[key]

    def _scores(self, place: Array) -> Iterator[Array]:
        """Yield the slopes of the terms by each coordinate, one-sided where the other one fails."""
        centre = self._at(place).terms
        for step in self.step * np.eye(len(place)):
            slopes: list[Array] = []
            for sign in (1, -1):
                if self.is_central or not slopes:
                    terms = self.chart.at(place + sign * step).terms
                    slopes += [(terms - centre) * (sign / self.step)] if len(terms) else []
            self.chart.is_blocked |= not slopes
            yield sum(slopes, 0 * centre) / max(len(slopes), 1)
