"""A tracker's boxes, whose noise follows their height. Times are per box and frame."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import kalbound as kb

from .bank import by_frame
from .timing import Entry, race, race_heading, race_row
from .workloads import Array

FRAMES = 100
# The state is (x, y, aspect ratio, height) and their rates. Each deviation is a + b * height.
F, H = np.eye(8) + np.eye(8, k=4), np.eye(4, 8)
Q_FIXED = np.array([0, 0, 1e-2, 0, 0, 0, 1e-5, 0])
Q_BY_HEIGHT = np.array([1 / 20, 1 / 20, 0, 1 / 20, 1 / 160, 1 / 160, 0, 1 / 160])
R_FIXED, R_BY_HEIGHT = np.array([0, 0, 0.1, 0]), Q_BY_HEIGHT[:4]
START = np.diag([100, 100, 1e-4, 100, 40, 40, 1e-10, 40])
SIZES = kb.Bounds([-np.inf, -np.inf, 0.05, 20, *[-np.inf] * 4])


def detections(count: int) -> Array:
    """Boxes that drift and shrink, of which one in ten comes to rest on the least height."""
    rng, frame = np.random.default_rng(0), np.arange(FRAMES)[:, None, None]
    places = rng.uniform(0, 1000, (count, 2)) + frame * rng.normal(0, 2, (count, 2))
    first = np.where(np.arange(count) % 10 == 0, 25, rng.uniform(80, 200, count))[:, None]
    heights = np.maximum(first / (1 + frame / 100), 20)
    boxes = np.concatenate([places, np.full_like(heights, 0.4), heights], axis=2)
    return boxes + rng.normal(size=boxes.shape) * [1, 1, 0.01, 1]


def ours(frames: Array, constrained: bool) -> Entry:
    kf = kb.KalmanFilter(
        F=F,
        H=H,
        Q=kb.trace(lambda x: (Q_FIXED + Q_BY_HEIGHT * x[3]) ** 2),
        R=kb.trace(lambda x: (R_FIXED + R_BY_HEIGHT * x[3]) ** 2),
        x=np.full(8, 20),
        P=START,
        constraints=SIZES if constrained else (),
    )

    def make() -> Callable[[Array], Any]:
        bank = kb.FilterBank(kf, x=frames[0] @ H, threads=1)

        def step(Z: Array) -> Any:
            bank.predict()
            return bank.update(Z)

        return step

    return by_frame(make, frames, 8)


def batched_numpy(frames: Array) -> Entry:
    """No loop over the boxes, slices for H, and the short form of the update."""
    states, entries = np.arange(8), np.arange(4)

    def make() -> Callable[[Array], Any]:
        x, P = frames[0] @ H, np.tile(START, (frames.shape[1], 1, 1))

        def step(Z: Array) -> Any:
            nonlocal x, P
            P = F @ P @ F.T
            P[:, states, states] += (Q_FIXED + Q_BY_HEIGHT * x[:, 3:4]) ** 2
            x = x @ F.T
            S = P[:, :4, :4].copy()
            S[:, entries, entries] += (R_FIXED + R_BY_HEIGHT * x[:, 3:4]) ** 2
            K = np.linalg.solve(S, P[:, :4]).transpose(0, 2, 1)
            x = x + (K @ (Z - x[:, :4])[:, :, None])[:, :, 0]
            P = P - K @ P[:, :4]
            return x

        return step

    return by_frame(make, frames)


def main() -> None:
    race_heading("Boxes, n = 8, with noise by height: `predict`, then `update`")
    for count in (200, 10):
        frames = detections(count)
        result = race(ours(frames, True), batched_numpy(frames), ours(frames, False))
        race_row(f"{count} boxes, bounded", "batched NumPy, free", result)
