"""The linear filter: step, run, and the latency of a step."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import peers
from .timing import Entry, duration, heading, race, race_heading, race_row, row, stepping
from .workloads import Workload, corridor


def our_steps(
    workload: Workload, constrained: bool = True, repeats: int = 5, **changes: Any
) -> Entry:
    return stepping(lambda: workload.filter(constrained, **changes).step, workload.zs, repeats)


def our_run(workload: Workload, constrained: bool = True, **changes: Any) -> Entry:
    def prepare() -> Callable[[], Any]:
        kf = workload.filter(constrained, **changes)
        return lambda: kf.run(workload.zs, keep=("x", "P")).x

    return Entry(prepare, len(workload.zs))


def race_steps(name: str, workload: Workload, targets: dict[str, float | None]) -> None:
    zs = workload.zs
    entries = {
        "FilterPy + DAQP": stepping(lambda: peers.filterpy_linear(workload), zs),
        "FilterPy + OSQP": stepping(lambda: peers.filterpy_linear(workload, peers.with_osqp), zs),
        "OpenCV, free": stepping(lambda: peers.opencv(workload), zs[:, :, None], 3),
        "fast-kalman, free": stepping(lambda: peers.fast_kalman(workload), zs.tolist(), 5),
    }
    for peer, target in targets.items():
        like = our_steps(workload, False) if peer.endswith("free") else None
        result = race(our_steps(workload), entries[peer], like, 1e-4 if "OSQP" in peer else 1e-6)
        race_row(f"`step`, {name}", peer, result, target)


def race_run(name: str, workload: Workload, target: float | None = None) -> None:
    def entry(lean: bool) -> Entry:
        def prepare() -> Callable[[], Any]:
            kf = peers.statsmodels(workload, lean=lean)
            return lambda: kf.filter().filtered_state.T

        return Entry(prepare, len(workload.zs))

    for peer, lean in (("statsmodels, free", False), ("statsmodels, free, x and P only", True)):
        result = race(our_run(workload), entry(lean), our_run(workload, False))
        race_row(f"`run`, {name}", peer, result, target)


def latency_row(name: str, step: Callable[[Any], Any], zs: Any) -> None:
    clock, times = time.perf_counter_ns, []
    for z in list(zs):
        start = clock()
        step(z)
        times.append(clock() - start)
    row([name, *(duration(1e-9 * value) for value in np.percentile(times, [50, 99, 99.9]))])


def main() -> None:
    others: dict[str, float | None] = {"FilterPy + OSQP": None, "OpenCV, free": None}
    race_heading("Linear filter")
    race_steps("n = 4", corridor(2), {"FilterPy + DAQP": 150, **others, "fast-kalman, free": 3})
    race_steps("n = 8", corridor(4), {"FilterPy + DAQP": 100, **others, "fast-kalman, free": None})
    race_steps("n = 48", corridor(24, 400), {"FilterPy + DAQP": 10, **others})
    race_steps("dense n = 4", corridor(2, dense=True), {"FilterPy + DAQP": 80})
    race_steps("dense n = 6", corridor(3, dense=True), {"FilterPy + DAQP": 50})
    race_steps(
        "dense n = 48",
        corridor(24, 400, dense=True),
        {"FilterPy + DAQP": None, "OpenCV, free": None},
    )
    race_run("n = 4", corridor(2, 200_000), 10)
    race_run("n = 8", corridor(4, 50_000))
    race_run("n = 48", corridor(24, 1000))

    heading("Latency of one step, reading the clock included", "Filter", "Median", "p99", "p99.9")
    for axes in (2, 4, 24):
        workload = corridor(axes, 50_000)
        latency_row(f"kalbound, n = {2 * axes}", workload.filter().step, workload.zs)
    workload = corridor(2, 50_000)
    latency_row("FilterPy + DAQP, n = 4", peers.filterpy_linear(workload), workload.zs)
    latency_row("An empty call", id, workload.zs)
