"""What real loops add to a step, as multiples of a plain one, on the corridor with n = 4."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import kalbound as kb

from .timing import Entry, duration, heading, race, row
from .workloads import DT, Workload, corridor

Loop = Callable[[Any, list[Any], list[Any]], Any]


def plain(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, _ in zip(zs, values, strict=True):
        x = kf.step(z)
    return x


def with_dt(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, dt in zip(zs, values, strict=True):
        x = kf.step(z, dt=dt)
    return x


def with_sensor(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, (H, R) in zip(zs, values, strict=True):
        x = kf.step(z, H=H, R=R)
    return x


def with_constraints(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, constraints in zip(zs, values, strict=True):
        x = kf.step(z, constraints=constraints)
    return x


def reading_nis(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, _ in zip(zs, values, strict=True):
        x = kf.step(z)
        _ = kf.report.nis
    return x


def assigning_x(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, value in zip(zs, values, strict=True):
        kf.x = value
        x = kf.step(z)
    return x


def assigning_P(kf: Any, zs: list[Any], values: list[Any]) -> Any:
    for z, value in zip(zs, values, strict=True):
        kf.P = value
        x = kf.step(z)
    return x


def cases(workload: Workload) -> dict[str, tuple[Loop, list[Any], dict[str, Any], dict[str, Any]]]:
    """Each is a loop, its value for each step, and the changes to its filter and to the plain one.

    The values differ from step to step, but so little that both loops do the same projections.
    """
    factors = 1 + 1e-9 * np.random.default_rng(0).uniform(size=len(workload.zs))
    H, R, limits = workload.model["H"], workload.model["R"], workload.limits
    before = workload.filter().run(workload.zs[:-1])
    xs = [workload.model["x"], *before.x] * factors[:, None]
    Ps = [workload.model["P"], *before.P] * factors[:, None, None]
    C = np.array([[0.8, 0.6, 0, 0], [-0.8, -0.6, 0, 0]])
    roads = [[kb.Inequality(f * C, [0.5, 0.5])] for f in factors]
    boxes = [[kb.Bounds(-f * limits, f * limits)] for f in factors]
    motion = kb.models.constant_velocity(2)._asdict()
    return {
        "a new `dt=`": (with_dt, (DT * factors).tolist(), motion, {}),
        "`H=` and `R=`": (with_sensor, [(f * H, f * R) for f in factors], {}, {}),
        "`constraints=`, new bounds": (with_constraints, boxes, {}, {}),
        "`constraints=`, new rows": (with_constraints, roads, {}, {"constraints": roads[0]}),
        "`kf.report.nis` read": (reading_nis, list(factors), {}, {}),
        "`kf.x` assigned": (assigning_x, list(xs), {}, {}),
        "`kf.P` assigned": (assigning_P, list(Ps), {}, {}),
    }


def main() -> None:
    workload = corridor(2, 2000)
    zs = list(workload.zs)

    def entry(loop: Loop, values: list[Any], changes: dict[str, Any]) -> Entry:
        def prepare() -> Callable[[], Any]:
            kf = workload.filter(**changes)
            return lambda: loop(kf, zs, values)

        return Entry(prepare, len(zs))

    heading("Calls, with n = 4", "One step with", "Time", "A plain step", "Multiple")
    for name, (loop, values, own, other) in cases(workload).items():
        result = race(entry(plain, values, other), entry(loop, values, own), rounds=101)
        row([name, duration(result.theirs), duration(result.ours), f"{result.ratio:.2f}"])
