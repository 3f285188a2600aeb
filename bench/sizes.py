"""The time of a step for n = 1 to 128, drawn to sizes.png."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np

from . import peers
from .linear import our_steps
from .timing import Entry, check_agreement, seconds_per_unit, stepping
from .workloads import corridor

NAMES = ("FilterPy + DAQP", "OpenCV, free", "kalbound", "kalbound, free")
SIZES = [*range(1, 25), 26, 28, 31, 32, 33, 40, 48, 56, 63, 64, 65, 80, 96, 112, 128]


def entries(n: int) -> dict[str, Entry]:
    workload = corridor((n + 1) // 2, 400 if n < 32 else 100, n=n)
    bounded, free = our_steps(workload, repeats=4), our_steps(workload, False, 4)
    glued = stepping(lambda: peers.filterpy_linear(workload), workload.zs)
    opencv = stepping(lambda: peers.opencv(workload), workload.zs[:, :, None])
    check_agreement(bounded, glued)
    check_agreement(free, opencv)
    return dict(zip(NAMES, (glued, opencv, bounded, free), strict=True))


def main() -> None:
    # Each round visits every size, so that a slow spell of the machine bends no curve.
    grid = [entries(n) for n in SIZES]
    rounds = [[[seconds_per_unit(own[name]) for own in grid] for name in NAMES] for _ in range(9)]
    panel = plt.subplots(figsize=(8, 5), layout="constrained")[1]
    for name, times in zip(NAMES, np.median(rounds, axis=0), strict=True):
        panel.loglog(SIZES, 1e6 * times, ".-", label=name)
    ticks = 2 ** np.arange(8)
    panel.set_xticks(ticks, map(str, ticks))
    panel.set(xlabel="states, n", ylabel="µs per step from Python")
    panel.grid(alpha=0.3)
    panel.legend()
    plt.savefig("sizes.png", dpi=90)
    print("\nThe time of a step against n is drawn in sizes.png.")
