"""Three interacting models of a target that manoeuvres."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import kalbound as kb

from .timing import Entry, race, race_heading, race_row, stepping
from .workloads import Array, Workload, corridor

SCALES = (0.1, 1, 10)  # of Q
TRANSITION = np.full((3, 3), 0.025) + 0.925 * np.eye(3)


def ours(workload: Workload, constrained: bool) -> kb.InteractingModels:
    filters = [workload.filter(constrained, Q=scale * workload.model["Q"]) for scale in SCALES]
    return kb.InteractingModels(filters, TRANSITION)


def filterpy(workload: Workload) -> Entry:
    def make() -> Callable[[Array], Any]:
        filters = [KalmanFilter(4, 2) for _ in SCALES]
        for kf, scale in zip(filters, SCALES, strict=True):
            vars(kf).update({name: np.array(workload.model[name]) for name in "FHRxP"})
            kf.Q = scale * workload.model["Q"]
        imm = IMMEstimator(filters, np.ones(3), TRANSITION)

        def step(z: Array) -> Any:
            imm.predict()
            imm.update(z)
            return imm.x

        return step

    return stepping(make, workload.zs)


def main() -> None:
    race_heading("Three interacting models, n = 4")
    workload = corridor(2, 300)
    free = stepping(lambda: ours(workload, False).step, workload.zs, 50)
    bounded = stepping(lambda: ours(workload, True).step, workload.zs, 50)
    for name, entry in (("free", free), ("bounded", bounded)):
        result = race(entry, filterpy(workload), free)
        race_row(f"`step`, {name}", "FilterPy's `IMMEstimator`, free", result)
