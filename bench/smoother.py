"""smooth(): its growth with the number of steps, and the choice of its QP solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from unittest import mock

import clarabel
import numpy as np
import osqp
from scipy import sparse
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from kalbound._filter import trajectory_qp
from kalbound._filter.trajectory_qp import Program

from . import peers
from .timing import Entry, duration, heading, median_time, race, race_heading, race_row, row
from .workloads import Workload, corridor


def with_osqp(program: Program, tolerance: float) -> Any:
    zeros, solver = np.zeros(program.A.shape[0]), osqp.OSQP()
    solver.setup(
        sparse.diags(program.weights, format="csc"),
        np.zeros(len(program.weights)),
        sparse.vstack([program.A, program.G], "csc"),
        np.r_[zeros, program.lower],
        np.r_[zeros, program.upper],
        eps_abs=tolerance,
        eps_rel=tolerance,
        polishing=True,
        max_iter=20_000,
        verbose=False,
    )
    return solver.solve(raise_error=False).x


def with_clarabel(program: Program) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    held = program.A.shape[0]
    solver = clarabel.DefaultSolver(
        sparse.diags(program.weights, format="csc"),
        np.zeros(len(program.weights)),
        sparse.vstack([program.A, program.G, -program.G], "csc"),
        np.r_[np.zeros(held), program.upper, -program.lower],
        [clarabel.ZeroConeT(held), clarabel.NonnegativeConeT(2 * len(program.upper))],
        settings,
    )
    return np.array(solver.solve().x)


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

    heading("The smoother with bounds", "Steps", "Time per step")
    for steps, rounds in ((1000, 5), (10_000, 3), (100_000, 1)):
        row([f"{steps:,}", duration(median_time(smoothing(corridor(2, steps)), rounds))])

    heading(
        "Its QP solver, on 2,000 steps", "Solver", "Time per step", "Largest difference from PIQP"
    )
    solvers: dict[str, Callable[[Program], Any]] = {
        "PIQP": trajectory_qp._solve,
        "Clarabel": with_clarabel,
        "OSQP at 1e-6": lambda program: with_osqp(program, 1e-6),
        "OSQP at 1e-9": lambda program: with_osqp(program, 1e-9),
    }
    entry = smoothing(corridor(2, 2000))
    expected = entry.prepare()()
    for name, solve in solvers.items():
        with mock.patch.object(trajectory_qp, "_solve", solve):
            difference = np.abs(entry.prepare()() - expected).max()
            row([name, duration(median_time(entry, 3)), f"{difference:.0e}"])
