"""solve_qp on the public QPs of docs/data.md."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import daqp
import numpy as np
import quadprog

import kalbound as kb

from .timing import Entry, duration, heading, row, seconds_per_unit
from .workloads import PUBLIC_DATA, Array


def contestants(
    P: Array, q: Array, A: Array, b: Array, C: Array, d: Array
) -> dict[str, Callable[[], Any]]:
    """Each gets its arguments ready in its own form."""
    rows, upper = np.vstack([A, C]), np.r_[b, d]
    lower = np.r_[b, np.full(len(d), -1e30)]
    sense = np.r_[np.full(len(b), 5), np.zeros(len(d))].astype(np.intc)
    flipped = (-q, np.ascontiguousarray(-rows.T), -upper, len(b))
    return {
        "kalbound": lambda: kb.solve_qp(P, q, A, b, C, d).x,
        "DAQP": lambda: daqp.solve(P, q, rows, upper, lower, sense)[0],
        "quadprog": lambda: quadprog.solve_qp(P, *flipped)[0],
    }


def is_right(solve: Callable[[], Any], expected: Array) -> bool:
    try:
        return bool(np.abs(solve() - expected).max() <= 1e-5 * max(np.abs(expected).max(), 1))
    except ValueError:
        return False


def time_problem(path: Path) -> dict[str, float]:
    """Return each solver's time, or NaN where its answer is wrong."""
    data = dict(np.load(path))
    solvers = contestants(*(np.ascontiguousarray(data[name], float) for name in "PqAbCd"))
    repeats = 20 if len(data["q"]) < 50 else 1

    def entry(solve: Callable[[], Any]) -> Entry:
        return Entry(lambda: lambda: [solve() for _ in range(repeats)], repeats)

    right = {name: solve for name, solve in solvers.items() if is_right(solve, data["x"])}
    rounds = [[seconds_per_unit(entry(solve)) for solve in right.values()] for _ in range(7)]
    return {**dict.fromkeys(solvers, np.nan), **dict(zip(right, np.median(rounds, 0), strict=True))}


def main() -> None:
    paths = sorted(PUBLIC_DATA.glob("qp/*/*.npz"))
    if not paths:
        print("\nThe QP benchmark is skipped: KALBOUND_DATA has no problems. See docs/data.md.")
        return
    times = [time_problem(path) for path in paths]
    ours = np.array([own["kalbound"] for own in times])
    columns = ("Solver", "Solved", "Time", "Ratio to ours", "Faster than ours on", "Its best ratio")
    heading(f"`solve_qp`, geometric means over {len(paths)} problems", *columns)
    for name in times[0]:
        theirs = np.array([own[name] for own in times])
        ratios = (theirs / ours)[np.isfinite(theirs)]
        mean, ratio = np.exp(np.nanmean(np.log(theirs))), np.exp(np.log(ratios).mean())
        row(
            [
                name,
                len(ratios),
                duration(mean),
                f"{ratio:.2f}×",
                (ratios < 1).sum(),
                f"{ratios.min():.2f}×",
            ]
        )
