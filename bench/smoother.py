"""smooth(): against statsmodels and PIQP, and what bounds cost as the steps grow."""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
from scipy import sparse
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from . import peers
from .timing import Entry, duration, heading, race, race_heading, race_row, row
from .workloads import Workload, corridor


def with_piqp(workload: Workload) -> Entry:
    """One sparse QP in the states, weighted by the inverse of Q. Building it is not timed."""
    F, H, Q, R, x, P = (workload.model[name] for name in ("F", "H", "Q", "R", "x", "P"))
    steps, eye = len(workload.zs), sparse.eye(len(workload.zs))
    motion = sparse.eye(steps * len(x)) - sparse.kron(sparse.eye(steps, k=-1), F)
    weights = sparse.block_diag([np.linalg.inv(F @ P @ F.T + Q)] + [np.linalg.inv(Q)] * (steps - 1))
    sensing = H.T @ np.linalg.inv(R)
    cost = (motion.T @ weights @ motion + sparse.kron(eye, sensing @ H)).tocsc()
    slope = -(workload.zs @ sensing.T).ravel()  # the start is at zero
    limits = np.tile(workload.limits, steps)

    def work() -> Any:
        solver = piqp.SparseSolver()
        solver.settings.eps_duality_gap_rel = 1e-14
        solver.setup(sparse.triu(cost, format="csc"), slope, x_l=-limits, x_u=limits)
        solver.solve()
        return np.array(solver.result.x)

    return Entry(lambda: work, steps)


def smoothing(workload: Workload, constrained: bool = True) -> Entry:
    kf = workload.filter(constrained)
    return Entry(lambda: lambda: kf.smooth(workload.zs).x, len(workload.zs))


def main() -> None:
    race_heading("The smoother, n = 4, per step")
    workload = corridor(2, 10_000)
    peer = Entry(
        lambda: lambda: peers.statsmodels(workload, KalmanSmoother).smooth().smoothed_state.T,
        10_000,
    )
    race_row("`smooth`, free", "statsmodels", race(smoothing(workload, False), peer))
    bounded = race(smoothing(workload), with_piqp(workload), tolerance=1e-5, rounds=5)
    race_row("`smooth` with bounds", "PIQP, the states alone", bounded)

    heading("The smoother with bounds", "Steps", "Time per step", "Free", "Multiple")
    for steps in (1000, 10_000, 100_000):
        free, bounded_entry = (smoothing(corridor(2, steps), own) for own in (False, True))
        result = race(free, bounded_entry, like=bounded_entry, rounds=5)
        times = map(duration, (result.theirs, result.ours))
        row([f"{steps:,}", *times, f"{result.ratio:.1f}"])
