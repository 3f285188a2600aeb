"""The time of a step for n = 1 to 128, drawn to sizes.png."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np

from . import peers
from .linear import our_steps
from .timing import race, stepping
from .workloads import corridor

SIZES = [*range(1, 25), 26, 28, 31, 32, 33, 40, 48, 56, 63, 64, 65, 80, 96, 112, 128]


def time_size(n: int) -> dict[str, float]:
    workload = corridor((n + 1) // 2, 500 if n < 32 else 150, n=n)
    bounded, free = our_steps(workload, repeats=4), our_steps(workload, False, 4)
    glued = race(bounded, stepping(lambda: peers.filterpy_linear(workload), workload.zs), rounds=5)
    opencv = race(free, stepping(lambda: peers.opencv(workload), workload.zs[:, :, None]), rounds=5)
    return {
        "FilterPy + DAQP": glued.theirs,
        "OpenCV, free": opencv.theirs,
        "kalbound": glued.ours,
        "kalbound, free": opencv.ours,
    }


def main() -> None:
    times = [time_size(n) for n in SIZES]
    panel = plt.subplots(figsize=(8, 5), layout="constrained")[1]
    for name in times[0]:
        panel.loglog(SIZES, 1e6 * np.array([own[name] for own in times]), ".-", label=name)
    ticks = 2 ** np.arange(8)
    panel.set_xticks(ticks, map(str, ticks))
    panel.set(xlabel="states, n", ylabel="µs per step from Python")
    panel.grid(alpha=0.3)
    panel.legend()
    plt.savefig("sizes.png", dpi=90)
    print("\nThe time of a step against n is drawn in sizes.png.")
