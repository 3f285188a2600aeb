"""Races: check that the answers agree, interleave the contestants, and report medians."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

ROUNDS = 11


class Entry(NamedTuple):
    """`prepare()` is not timed. It returns the work: so many `units`, and an answer."""

    prepare: Callable[[], Callable[[], Any]]
    units: int = 1


class Result(NamedTuple):
    ours: float  # seconds per unit
    theirs: float
    ratio: float  # the median of the rounds' own ratios


def seconds_per_unit(entry: Entry) -> float:
    work = entry.prepare()
    gc.disable()
    start = time.perf_counter()
    work()
    elapsed = time.perf_counter() - start
    gc.enable()
    return elapsed / entry.units


def median_time(entry: Entry, rounds: int = ROUNDS) -> float:
    return float(np.median([seconds_per_unit(entry) for _ in range(rounds)]))


def check_agreement(ours: Entry, theirs: Entry, tolerance: float = 1e-6) -> None:
    expected, answer = (np.ravel(entry.prepare()()) for entry in (ours, theirs))
    np.testing.assert_allclose(answer, expected, rtol=0, atol=tolerance)


def race(
    ours: Entry,
    theirs: Entry,
    like: Entry | None = None,
    tolerance: float = 1e-6,
    rounds: int = ROUNDS,
) -> Result:
    """`like` is what the peer must agree with, if not `ours`: an unconstrained peer needs one."""
    check_agreement(like or ours, theirs, tolerance)
    times = np.array([[seconds_per_unit(ours), seconds_per_unit(theirs)] for _ in range(rounds)])
    own, other = times.T
    return Result(*(float(np.median(values)) for values in (own, other, other / own)))


def stepping(make_step: Callable[[], Callable[[Any], Any]], zs: Any, repeats: int = 1) -> Entry:
    """A Python loop over the measurements, for `repeats` new filters in turn.

    Repeats give a fast contestant a stretch of time like a slow one's.
    """
    rows = list(zs)

    def prepare() -> Callable[[], Any]:
        steps = [make_step() for _ in range(repeats)]

        def work() -> Any:
            for step in steps:
                for z in rows:
                    x = step(z)
            return x

        return work

    return Entry(prepare, len(rows) * repeats)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(columns)
    print("|---" * len(columns) + "|")


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def race_heading(title: str) -> None:
    heading(title, "Ours", "Peer", "Our time", "Peer's time", "Ratio")


def race_row(ours: str, peer: str, result: Result) -> None:
    ratio = f"{result.ratio:.0f}×" if result.ratio >= 20 else f"{result.ratio:.2f}×"
    row([ours, peer, duration(result.ours), duration(result.theirs), ratio])
