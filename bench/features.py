"""What each option costs, on the corridor with n = 4."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import kalbound as kb

from .linear import our_steps
from .timing import Entry, duration, heading, median_time, row
from .workloads import Workload, corridor


def time_row(name: str, workload: Workload, changes: dict[str, Any]) -> None:
    def whole() -> Callable[[], Any]:
        kf = workload.filter(**changes)
        return lambda: kf.run(workload.zs, keep="x")

    entries = (our_steps(workload, repeats=1, **changes), Entry(whole, len(workload.zs)))
    row([name, *(duration(median_time(entry, 25)) for entry in entries)])


def main() -> None:
    workload = corridor(2, 5000)
    bounds = kb.Bounds(-workload.limits, workload.limits)
    speed = kb.NonlinearInequality(kb.trace(lambda x: np.hypot(x[2], x[3])), 0.6)
    ring = kb.NonlinearEquality(kb.trace(lambda x: np.hypot(x[0], x[1] - 30)), 30)
    walls = np.random.default_rng(0).normal(size=(1000, 4))
    options: dict[str, dict[str, Any]] = {
        "No constraints": {"constraints": []},
        "Bounds": {},
        "The bounds as rows": {
            "constraints": kb.Inequality(
                np.vstack([np.eye(4), -np.eye(4)]), np.tile(workload.limits, 2)
            )
        },
        "An equality": {"constraints": kb.Equality([1, -1, 0, 0], 0)},
        "Bounds and an equality": {"constraints": [bounds, kb.Equality([1, -1, 0, 0], 0)]},
        "Soft bounds": {"constraints": kb.Bounds(bounds.lower, bounds.upper, variance=0.01)},
        "1,000 rows": {"constraints": kb.Inequality(walls, np.full(1000, 3))},
        "1,000 soft rows": {"constraints": kb.Inequality(walls, np.full(1000, 3), variance=0.01)},
        "A traced speed limit": {"constraints": speed},
        "A traced circular road": {"constraints": ring},
        '`Projection("identity")`': {"method": kb.Projection("identity")},
        "`max_iterations=3`": {"method": kb.Projection(max_iterations=3)},
        "`RestrictedGain()`": {"method": kb.RestrictedGain()},
        "`Truncation()`": {"method": kb.Truncation()},
        '`prediction="project"`': {"prediction": "project"},
        "`look_ahead=5`": {"look_ahead": 5},
        "`gate=0.999`": {"gate": 0.999},
        "`square_root=True`": {"square_root": True},
    }
    heading("Options, with n = 4", "Option", "`step`", "`run`")
    for name, changes in options.items():
        time_row(name, workload, changes)
