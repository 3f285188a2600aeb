"""The linear filter: step, run, and the latency of a step."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import by_hand, peers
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


def race_steps(name: str, workload: Workload, *names: str) -> None:
    zs = workload.zs
    entries = {
        "FilterPy + DAQP": stepping(lambda: peers.filterpy_linear(workload), zs),
        "FilterPy + OSQP": stepping(lambda: peers.filterpy_linear(workload, peers.with_osqp), zs),
        "OpenCV, free": stepping(lambda: peers.opencv(workload), zs[:, :, None], 3),
        "fast-kalman, free": stepping(lambda: peers.fast_kalman(workload), zs.tolist(), 5),
    }
    for peer in names or entries:
        like = our_steps(workload, False) if peer.endswith("free") else None
        result = race(our_steps(workload), entries[peer], like, 1e-4 if "OSQP" in peer else 1e-6)
        race_row(f"`step`, {name}", peer, result)


def race_run(name: str, workload: Workload) -> None:
    def entry(lean: bool) -> Entry:
        def prepare() -> Callable[[], Any]:
            kf = peers.statsmodels(workload, lean=lean)
            return lambda: kf.filter().filtered_state.T

        return Entry(prepare, len(workload.zs))

    for peer, lean in (("statsmodels, free", False), ("statsmodels, free, x and P only", True)):
        result = race(our_run(workload), entry(lean), our_run(workload, False))
        race_row(f"`run`, {name}", peer, result)


def race_unrolled() -> None:
    whole = corridor(2, 200_000)
    is_missing = np.random.default_rng(0).random((len(whole.zs), 1)) < 0.1
    gappy = whole._replace(zs=np.where(is_missing, np.nan, whole.zs))
    for name, workload, constrained in (
        ("free", whole, False),
        ("bounded", whole, True),
        ("free, 10% missing", gappy, False),
    ):
        peer = Entry(lambda own=workload: lambda: by_hand.numba_corridor(own)[0], len(whole.zs))  # type: ignore[misc]
        result = race(our_run(workload, constrained), peer, our_run(workload, False), rounds=41)
        race_row(f"`run`, n = 4, {name}", "Unrolled in Numba, free", result)


def race_textbook() -> None:
    for n, steps, rounds in ((48, 400, 21), (128, 60, 21), (512, 5, 11), (2000, 2, 3)):
        workload = corridor(n // 2, steps, dense=True)
        peer = stepping(lambda own=workload: by_hand.numpy_textbook(own), workload.zs)  # type: ignore[misc]
        result = race(our_steps(workload, False, 1), peer, rounds=rounds)
        race_row(f"`step`, dense n = {n:,}, free", "The textbook's formulas in NumPy", result)


def latency_row(name: str, step: Callable[[Any], Any], zs: Any) -> None:
    clock, times = time.perf_counter_ns, []
    for z in list(zs):
        start = clock()
        step(z)
        times.append(clock() - start)
    row([name, *(duration(1e-9 * value) for value in np.percentile(times, [50, 99, 99.9]))])


def main() -> None:
    race_heading("Linear filter")
    race_steps("n = 4", corridor(2))
    race_steps("n = 8", corridor(4))
    race_steps("n = 48", corridor(24, 400), "FilterPy + DAQP", "FilterPy + OSQP", "OpenCV, free")
    race_steps("dense n = 4", corridor(2, dense=True), "FilterPy + DAQP")
    race_steps("dense n = 6", corridor(3, dense=True), "FilterPy + DAQP")
    race_steps("dense n = 48", corridor(24, 400, dense=True), "FilterPy + DAQP", "OpenCV, free")
    race_run("n = 4", corridor(2, 200_000))
    race_run("n = 8", corridor(4, 50_000))
    race_run("n = 48", corridor(24, 1000))
    race_run("dense n = 4", corridor(2, 200_000, dense=True))

    race_heading("Filters written for one model")
    race_unrolled()
    race_textbook()

    heading("Latency of one step, reading the clock included", "Filter", "Median", "p99", "p99.9")
    for axes in (2, 4, 24):
        workload = corridor(axes, 50_000)
        latency_row(f"kalbound, n = {2 * axes}", workload.filter().step, workload.zs)
    workload = corridor(2, 50_000)
    latency_row("FilterPy + DAQP, n = 4", peers.filterpy_linear(workload), workload.zs)
    latency_row("An empty call", id, workload.zs)
