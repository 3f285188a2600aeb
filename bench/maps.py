"""What a map adds to a step, by its size, and the time to build it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import kalbound as kb

from .timing import Entry, duration, heading, median_time, race, row, stepping

STEPS = 20_000
UTM = np.array([5e5, 5.4e6])
MOTION = kb.models.constant_velocity(axes=2, q=1.0)


def winding(segments: int) -> Any:
    """Of 10 m each. It crosses itself."""
    headings = np.cumsum(np.random.default_rng(0).normal(0, 0.05, segments + 1))
    return UTM + np.cumsum(10 * np.column_stack([np.cos(headings), np.sin(headings)]), axis=0)


def streets(side: int) -> Any:
    """A grid of blocks of 80 m, turned by 30 degrees, as separate segments."""
    corners = np.stack(np.meshgrid(np.arange(side), np.arange(side)), -1).reshape(-1, 1, 2)
    segments = np.concatenate([corners + np.array([[0, 0], end]) for end in ([1, 0], [0, 1])])
    return UTM + 80 * segments @ [[0.866, 0.5], [-0.5, 0.866]]


def shore(edges: int) -> Any:
    turns = np.linspace(0, 2 * np.pi, edges, endpoint=False)
    radii = edges * (1 + 0.05 * np.sin(40 * turns))
    return UTM + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def fixes_along(line: Any) -> Any:
    """At 15 m/s and 10 Hz, to and fro. Their bias keeps the estimate against one side."""
    lengths = np.r_[0, np.cumsum(np.hypot(*np.diff(line, axis=0).T))]
    travelled = lengths[-1] - np.abs(1.5 * np.arange(STEPS) % (2 * lengths[-1]) - lengths[-1])
    truth = np.column_stack([np.interp(travelled, lengths, axis) for axis in line.T])
    return truth + np.random.default_rng(0).normal([4, -4], 3, truth.shape)


def compare(name: str, build: Callable[[], Any], route: Any, **others: Any) -> None:
    zs, constraints = fixes_along(route), [build(), *others.pop("beside", ())]
    model = {"F": MOTION.F(0.1), "Q": MOTION.Q(0.1), "H": MOTION.H, "R": 9, "P": 9}

    def make(**own: Any) -> kb.KalmanFilter:
        return kb.KalmanFilter(**model, x=[*route[0], 0, 0], **own)

    out = make(constraints=constraints, **others).run(zs)
    assert constraints[0].locate(out.x[:, :2])[0].max() < 1e-6
    free = stepping(lambda: make().step, zs)
    result = race(stepping(lambda: make(constraints=constraints, **others).step, zs), free, free)
    built = median_time(Entry(lambda: build), 3)
    times = map(duration, (built, result.ours, result.theirs))
    row([name, f"{np.mean(out.active > 0):.0%}", *times, f"{1 / result.ratio:.1f}"])


def main() -> None:
    heading("Maps", "Map", "Steps held", "Building", "`step`", "A free one", "Multiple")
    for size in (100, 100_000):
        line = winding(size)
        compare(f"A road of {size:,} segments", lambda own=line: kb.Corridor(own, 2), line)
    grid, lake = streets(224), shore(100_000)
    compare(f"{len(grid):,} separate streets", lambda: kb.Corridor(grid, 2), grid[22400:22624, 0])
    compare("A lake of 100,000 edges, along its shore", lambda: kb.Area(lake), lake)
    compare("The same, far from it", lambda: kb.Area(lake), (lake + UTM) / 2)
    limit = kb.Bounds([-np.inf, -np.inf, -12, -12], [np.inf, np.inf, 12, 12])
    for name, others in {
        "and bounds that hold the speed": {"beside": [limit]},
        "with `Truncation()`": {"method": kb.Truncation()},
        "with `MovingHorizon()`": {"method": kb.MovingHorizon()},
    }.items():
        compare(f"The long road, {name}", lambda: kb.Corridor(line, 2), line, **others)
