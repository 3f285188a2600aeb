"""Looking for a better maximum than the one that a search has reached."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .chart import Blocks, Point, Surface, replaced
from .search import CLEARLY, Outcome, maximize, scan

# Returns the factor on all noise that makes the mean NIS right, and the log-likelihood with it.
Balance = Callable[[Blocks], tuple[float, float]]

_LADDER = (1e3, 1e6, 1e9, 1e12, 1e15, 1e18)
_SATURATED = 0.01  # of the fall so far: the other variances no longer matter
_MAX_MOVES = 5


def maximize_widely(
    surface: Surface, start: Point, groups: list[list[int]], is_linear: bool, balance: Balance
) -> Outcome:
    outcome = _from_other_starts(surface, start, groups, is_linear)
    for _ in range(_MAX_MOVES):
        peaks = (maximize(surface, own) for own in _other_hills(surface, outcome, balance))
        better = next((peak for peak in peaks if peak.value > outcome.value + CLEARLY), None)
        if better is None:
            break
        outcome = better
    return outcome


def other_starts(surface: Surface, start: Blocks, groups: list[list[int]]) -> Iterator[Point]:
    """Yield those that do not fail, each with one group of blocks rescaled."""
    for factor, group in itertools.product((1e4, 1e-4, 1e8, 1e-8), groups):
        point = surface.at([factor * own if i in group else own for i, own in enumerate(start)])
        if point.value > -math.inf:
            yield point


def _from_other_starts(
    surface: Surface, start: Point, groups: list[list[int]], is_linear: bool
) -> Outcome:
    """Try them if the first ends badly, or is far off for a nonlinear filter.

    With the ratio of Q to R far off, such a filter loses the track. Its likelihood then has maxima
    of its own, and no slope towards the values at which it would keep it.
    """
    outcome = maximize(surface, start)
    sizes = np.array([[np.abs(own).max() for own in p.blocks] for p in (start, outcome)])
    is_far = not is_linear and (sizes.max(axis=0) > 100 * sizes.min(axis=0)).any()
    if not (is_far or outcome.problem or outcome.undetermined or outcome.is_rough):
        return outcome
    others = (scan(surface, other) for other in other_starts(surface, start.blocks, groups))
    best = max(others, key=lambda point: point.value, default=start)
    return maximize(surface, best) if best.value > outcome.value + CLEARLY else outcome


def _other_hills(surface: Surface, outcome: Outcome, balance: Balance) -> Iterator[Point]:
    """Give each variance in turn a larger share of the noise. Yield where that goes uphill.

    A cycle that the model lacks, such as a season, passes for noise of the sensor at one maximum,
    and for noise of the process at another.
    """
    variances = [index for index, sign in enumerate(surface.signs) if sign]
    if len(variances) < 2:
        return
    for index in variances:
        last, block = outcome.value, outcome.lifted[index]
        for share in _LADDER:
            blocks = replaced(outcome.blocks, index, share * block)
            factor, value = balance(blocks)
            if value > last + CLEARLY:
                blocks = [factor * own if i in variances else own for i, own in enumerate(blocks)]
                if (point := surface.at(blocks)).value > -math.inf:
                    yield point
                break
            if not last - value > _SATURATED * (outcome.value - value):
                break
            last = value
