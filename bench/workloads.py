"""The problems that are timed."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import kalbound as kb

Array = NDArray[np.float64]
DT = 0.1
PUBLIC_DATA = Path(os.environ.get("KALBOUND_DATA", "public-data"))


class Workload(NamedTuple):
    model: dict[str, Any]  # the arguments of a free filter
    limits: Array  # on |x|
    zs: Array

    def filter(self, constrained: bool = True, **changes: Any) -> Any:
        constraints = [kb.Bounds(-self.limits, self.limits)] if constrained else []
        return kb.ExtendedKalmanFilter(**{**self.model, "constraints": constraints, **changes})


def corridor(axes: int, steps: int = 4000, dense: bool = False, n: int | None = None) -> Workload:
    """Constant velocity between walls and under a speed limit. An odd `n` drops one velocity."""
    rng, eye = np.random.default_rng(0), np.eye(axes)
    zs = np.sin(0.05 * np.arange(steps)[:, None] + np.arange(axes))
    zs += rng.normal(0, 0.5, zs.shape)
    n = n or 2 * axes
    motion = kb.models.constant_velocity(1)
    F, Q = (np.kron(part(DT), eye)[:n, :n] for part in (motion.F, motion.Q))
    H, R = np.eye(axes, n), 0.25 * eye
    if dense:
        F, H = F + rng.normal(0, 0.01, F.shape) / axes, H + rng.normal(0, 0.01, H.shape)
        spread = rng.normal(0, 0.05, R.shape)
        R = R + spread @ spread.T
    model = {"F": F, "H": H, "Q": Q, "R": R, "x": np.zeros(n), "P": np.eye(n)}
    return Workload(model, np.repeat([1.0, 0.6], axes)[:n], zs)


def many_tracks(workload: Workload, tracks: int) -> Array:
    """Return frames of shape (T, N, m), with 10% of the measurements missing."""
    rng = np.random.default_rng(0)
    steps, m = workload.zs.shape
    phases = 0.05 * np.arange(steps)[:, None, None] + rng.uniform(0, 2 * np.pi, (tracks, m))
    frames: Array = np.sin(phases) + rng.normal(0, 0.5, phases.shape)
    frames[rng.random((steps, tracks)) < 0.1] = np.nan
    return frames


ANCHORS = np.array([[-15.0, -12.0], [14.0, -13.0]])


def turn_functions(xp: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """f and h of a coordinated turn seen by two range sensors, for NumPy or JAX's."""

    def f(x: Any) -> Any:
        px, py, vx, vy, rate = x
        sine, cosine = xp.sin(rate * DT), xp.cos(rate * DT)
        along, across = sine / rate, (1 - cosine) / rate
        moved = [px + along * vx - across * vy, py + across * vx + along * vy]
        return xp.array([*moved, cosine * vx - sine * vy, sine * vx + cosine * vy, rate])

    def h(x: Any) -> Any:
        return xp.sqrt((x[0] - ANCHORS[:, 0]) ** 2 + (x[1] - ANCHORS[:, 1]) ** 2)

    return f, h


def turn_jacobians() -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Written out, as a user of FilterPy would."""

    def F(x: Array) -> Array:
        _, _, vx, vy, rate = x
        s, c = np.sin(rate * DT), np.cos(rate * DT)
        a, b = s / rate, (1 - c) / rate
        da, db = (DT * c - a) / rate, (DT * s - b) / rate
        return np.array(
            [
                [1, 0, a, -b, da * vx - db * vy],
                [0, 1, b, a, db * vx + da * vy],
                [0, 0, c, -s, -DT * (s * vx + c * vy)],
                [0, 0, s, c, DT * (c * vx - s * vy)],
                [0, 0, 0, 0, 1],
            ]
        )

    def H(x: Array) -> Array:
        offsets, result = x[:2] - ANCHORS, np.zeros((2, 5))
        result[:, :2] = offsets / np.hypot(*offsets.T)[:, None]
        return result

    return F, H


def turn(steps: int = 2000) -> Workload:
    """A target circles at 2 m/s, which is also the limit on each component of its velocity."""
    f, h = turn_functions(np)
    angles = 0.4 * DT * np.arange(1, steps + 1)
    zs = np.array([h(place) for place in 5 * np.column_stack([np.cos(angles), np.sin(angles)])])
    zs += np.random.default_rng(0).normal(0, 0.3, zs.shape)
    model = {
        "f": kb.trace(f),
        "h": kb.trace(h),
        "Q": np.diag([1e-4, 1e-4, 1e-2, 1e-2, 1e-5]),
        "R": 0.09 * np.eye(2),
        "x": np.array([5, 0, 0, 2, 0.4]),
        "P": np.diag([1, 1, 0.1, 0.1, 1e-3]),
    }
    return Workload(model, np.array([5, 5, 2, 2, 0.6]), zs)
