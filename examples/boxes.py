"""A multi-object tracker whose boxes keep a positive size while they are hidden.

    python examples/boxes.py

Simulated objects recede, and vanish for a while. A free filter goes on shrinking their boxes
through zero. Needs SciPy for the assignment.
"""

from __future__ import annotations

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

import kalbound as kb
from _compare import COLOURS, Array, make_parser, save_picture

OBJECTS, FRAMES = 12, 140
GATE = 18.5  # the 99.9% quantile of a chi-square with four degrees of freedom
PATIENCE = 40  # frames without a detection before a track ends
POSITIVE_SIZES = kb.Bounds([-np.inf, -np.inf, 1, 1, *[-np.inf] * 4])


class Tracker:
    """The state is a box (x, y, width, height) and its rate of change."""

    def __init__(self, constraints: list[kb.Bounds]) -> None:
        motion = kb.models.constant_velocity(axes=4, q=[0.01, 0.01, 0.05, 0.05])
        kf = kb.KalmanFilter(
            F=motion.F(1), Q=motion.Q(1), H=motion.H, R=1.0, x=np.zeros(8), P=[1] * 4 + [25] * 4
        )
        kf.constraints = constraints
        self.bank = kb.FilterBank(kf)
        self.unseen: dict[int, int] = {}

    def step(self, detections: Array) -> dict[int, Array]:
        """Return the box of each living track, by its id."""
        bank = self.bank
        bank.predict()
        cost = np.minimum(bank.distance(detections), GATE)
        rows, columns = linear_sum_assignment(cost)
        is_match = cost[rows, columns] < GATE
        matched, used = bank.ids[rows[is_match]], columns[is_match]
        bank.update(detections[used], ids=matched)

        new = np.delete(detections, used, axis=0)
        born = bank.add(np.hstack([new, np.zeros_like(new)]))
        self.unseen = {track: frames + 1 for track, frames in self.unseen.items()}
        self.unseen.update(dict.fromkeys([*matched.tolist(), *born.tolist()], 0))
        lost = [track for track, frames in self.unseen.items() if frames > PATIENCE]
        bank.remove(lost)
        for track in lost:
            del self.unseen[track]
        return dict(zip(bank.ids.tolist(), bank.x[:, :4], strict=True))


def detect() -> Iterator[Array]:
    rng = np.random.default_rng(0)
    places, velocities = rng.uniform(0, 1000, (OBJECTS, 2)), rng.normal(0, 2, (OBJECTS, 2))
    sizes, births = rng.uniform(60, 120, (OBJECTS, 2)), rng.integers(0, 40, OBJECTS)
    hidden_from = rng.integers(8, 20, OBJECTS)
    for frame in range(FRAMES):
        age = np.maximum(frame - births, 0)[:, None]
        boxes = np.hstack([places + age * velocities, sizes / (1 + age / 20)])
        is_hidden = (age[:, 0] >= hidden_from) & (age[:, 0] < hidden_from + 30)
        is_seen = (frame >= births) & (age[:, 0] < 80) & ~is_hidden
        yield rng.permutation(boxes[is_seen] + rng.normal(0, 0.7, (is_seen.sum(), 4)))


def main() -> None:
    arguments = make_parser(__doc__, "boxes.png").parse_args()
    panels = plt.subplots(1, 2, sharey=True, figsize=(11, 4), layout="constrained")[1]
    for name, constraints, panel in zip(
        ("free", "constrained"), ([], [POSITIVE_SIZES]), panels, strict=True
    ):
        tracker = Tracker(constraints)
        frames = [tracker.step(detections) for detections in detect()]
        tracks = {track for boxes in frames for track in boxes}
        least = min(box[2:].min() for boxes in frames for box in boxes.values())
        print(f"{name:>11}: {len(tracks)} tracks for {OBJECTS} objects, least size {least:.1f}")
        for track in tracks:
            widths = [boxes[track][2] if track in boxes else np.nan for boxes in frames]
            panel.plot(widths, color=COLOURS[name], lw=1)
        panel.axhline(0, color="tab:red", ls="--", lw=1)
        panel.set(title=name, xlabel="frame")
    panels[0].set_ylabel("width (pixels)")
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
