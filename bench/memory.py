"""Peak memory, each case in a new process. It reads /proc, so it needs Linux."""

from __future__ import annotations

import multiprocessing
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import kalbound as kb

from .timing import heading, row
from .workloads import corridor

ESTIMATE_BYTES = 8 * (4 + 4 * 4)


def _status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _prepare(kind: str, count: int) -> Callable[[], Any]:
    workload = corridor(2, count)
    kf = workload.filter()
    if kind == "run":
        return lambda: kf.run(workload.zs, keep=("x", "P"))
    if kind == "smooth":
        kf.smooth(workload.zs[:100])
        return lambda: kf.smooth(workload.zs)
    starts = np.full((count, 4), 0.1)
    return lambda: kb.FilterBank(kf, x=starts, threads=1).step(workload.zs)


def growth(kind: str, count: int) -> int:
    work = _prepare(kind, count)
    before = _status("VmRSS")
    work()
    return _status("VmHWM") - before


def main() -> None:
    if sys.platform != "linux":
        print("\nThe memory benchmark is skipped: it needs Linux.")
        return
    cases = {
        "`run`, 2,000,000 steps": ("run", 2_000_000),
        "A bank of 1,000,000 tracks, and one `step`": ("bank", 1_000_000),
        "`smooth` with bounds, 10,000 steps": ("smooth", 10_000),
        "`smooth` with bounds, 100,000 steps": ("smooth", 100_000),
    }
    heading("Peak memory, n = 4", "Call", "Growth", "Over the size of all x and P")
    for name, (kind, count) in cases.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            size = pool.apply(growth, (kind, count))
        row([name, f"{size / 1e6:.0f} MB", f"{size / (count * ESTIMATE_BYTES):.2f}×"])
