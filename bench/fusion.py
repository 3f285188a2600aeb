"""What time stamps add to a step, on the corridor with n = 4."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import kalbound as kb

from .calls import Loop, plain, with_dt
from .timing import Entry, check_agreement, duration, heading, race, row
from .workloads import DT, corridor

STEPS = 20_000
SENSORS: dict[str, dict[str, Any]] = {"left": {}, "right": {}}
MOTION = kb.models.constant_velocity(axes=2)


def main() -> None:
    workload = corridor(2, STEPS)
    zs, names = list(workload.zs), list(SENSORS) * (STEPS // 2)
    ticks = np.cumsum(np.random.default_rng(0).integers(0.9e6 * DT, 1.1e6 * DT, STEPS))
    seconds, dates = ticks / 1e6, np.datetime64("2026-01-01", "us") + ticks
    dts = np.diff(seconds, prepend=0).tolist()

    def make() -> Any:
        return workload.filter(F=MOTION.F, Q=MOTION.Q)

    def stepping(kf: Any, loop: Loop) -> Callable[[], Any]:
        return lambda: loop(kf, zs, dts)

    def adding(times: list[Any], start: Any, lateness: int = 0) -> Entry:
        """Every twentieth sample comes after so many later ones."""
        order = np.argsort(np.arange(STEPS) + (lateness + 0.5) * (np.arange(STEPS) % 20 == 0))
        samples = [(names[k], zs[k], times[k]) for k in order]

        def prepare() -> Callable[[], Any]:
            fusion = kb.Fusion(make(), SENSORS, time=start, max_delay=12 * DT)

            def work() -> Any:
                for name, z, time in samples:
                    x = fusion.add(name, z, time=time)
                return x

            return work

        return Entry(prepare, STEPS)

    def running() -> Callable[[], Any]:
        fusion = kb.Fusion(make(), SENSORS, time=0, max_delay=12 * DT)
        streams = {name: (seconds[k::2], workload.zs[k::2]) for k, name in enumerate(SENSORS)}
        return lambda: fusion.run(streams).x[-1]

    start = dates[0] - ticks[0]
    entries = {
        "`add`, seconds": adding(seconds.tolist(), 0),
        "`add`, `datetime64`": adding(list(dates), start),
        "`add`, `datetime`": adding(dates.tolist(), start.item()),
        "`add`, pandas' `Timestamp`": adding(list(pd.DatetimeIndex(dates)), pd.Timestamp(start)),
        "`add`, one in 20 late by 10 samples": adding(seconds.tolist(), 0, 10),
        "`run`": Entry(running, STEPS),
    }
    timed = Entry(lambda: stepping(make(), with_dt), STEPS)
    bare = Entry(lambda: stepping(workload.filter(), plain), STEPS)
    heading("Fusion, per sample", "Call", "Time", "In steps with `dt=`", "In plain steps")
    for name, entry in entries.items():
        check_agreement(entry, timed)
        results = [race(entry, other, other, rounds=21) for other in (timed, bare)]
        row([name, duration(results[0].ours), *(f"{1 / own.ratio:.2f}" for own in results)])
