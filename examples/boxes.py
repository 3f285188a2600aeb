"""A ByteTrack-style tracker whose boxes keep a positive size while they are hidden.

    python examples/boxes.py
    python examples/boxes.py MOT17-04-FRCNN/det/det.txt --tracks MOT17-04-FRCNN.txt

Without a file of MOTChallenge detections, simulated objects recede, and vanish for a while. A free
filter goes on shrinking their boxes through zero. Needs SciPy, and pandas for a file.

The two rounds of matching, and noise in proportion to a box's height, are from Y. Zhang and others,
"ByteTrack: Multi-Object Tracking by Associating Every Detection Box" (2022).
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

import kalbound as kb
from _compare import COLOURS, Array, make_parser, save_picture
from _logs import read_detections

Ids = NDArray[np.int64]

OBJECTS, FRAMES = 12, 140
PATIENCE = 40  # frames without a detection before a track ends
GATE = 18.5  # the 99.9% quantile of a chi-square with four degrees of freedom
# The state is a box (centre x, centre y, width, height) and its change per frame.
SHARES = np.repeat([1 / 20, 1 / 160], 4)  # of the height: the deviations of the noise
START_SHARES = SHARES * np.repeat([2, 10], 4)
POSITIVE_SIZES = kb.Bounds([-np.inf, -np.inf, 1, 1, *[-np.inf] * 4])


def overlaps(boxes: Array, others: Array) -> Array:
    """The intersection over the union, of each pair."""
    a, b = boxes[:, None], others[None]
    starts = np.maximum(a[..., :2] - a[..., 2:] / 2, b[..., :2] - b[..., 2:] / 2)
    ends = np.minimum(a[..., :2] + a[..., 2:] / 2, b[..., :2] + b[..., 2:] / 2)
    shared = np.maximum(ends - starts, 0).prod(axis=2)
    return shared / (np.abs(a[..., 2:].prod(axis=2)) + b[..., 2:].prod(axis=2) - shared)


def best_pairs(gain: Array) -> tuple[Ids, Ids]:
    rows, columns = linear_sum_assignment(gain, maximize=True)
    is_match = gain[rows, columns] > 0
    return rows[is_match], columns[is_match]


class Tracker:
    """Detections are rows of a box and its score. One scored below `sure` starts no track."""

    def __init__(self, constraints: list[kb.Bounds], sure: float = 0.5, least: float = 0.1) -> None:
        kf = kb.KalmanFilter(
            F=np.eye(8) + np.eye(8, k=4),
            H=np.eye(4, 8),
            Q=kb.trace(lambda x: (SHARES * x[3]) ** 2),
            R=kb.trace(lambda x: (SHARES[:4] * x[3]) ** 2),
            x=np.ones(8),
            P=1,
            constraints=constraints,
        )
        self.bank, self.sure, self.least = kb.FilterBank(kf), sure, least
        self.unseen: dict[int, int] = {}  # the frames since each track's last detection
        self.tentative: Ids = np.empty(0, np.int64)  # seen only once, in the last frame

    def step(self, detections: Array) -> dict[int, Array]:
        """Return the box of each confirmed track, by its id."""
        bank, scores = self.bank, detections[:, 4]
        sure = detections[scores >= self.sure, :4]
        doubtful = detections[(scores >= self.least) & (scores < self.sure), :4]
        bank.predict()
        self.unseen = {track: frames + 1 for track, frames in self.unseen.items()}

        left, sure = self.match(np.setdiff1d(bank.ids, self.tentative), sure, 0.2)
        # A doubtful detection is often an object that is half hidden, and so was just seen.
        self.match(left[[self.unseen[track] == 1 for track in left]], doubtful, 0.5)
        false_starts, sure = self.match(self.tentative, sure, 0.3)
        doubles = self.recover(np.setdiff1d(self.tentative, false_starts))

        ended = [track for track, frames in self.unseen.items() if frames > PATIENCE]
        bank.remove([*false_starts, *doubles, *ended])
        self.tentative = bank.add(sure @ np.eye(4, 8), P=(START_SHARES * sure[:, 3:]) ** 2)
        self.unseen = {track: self.unseen.get(track, 0) for track in bank.ids.tolist()}
        boxes = zip(bank.ids.tolist(), bank.x[:, :4], strict=True)
        return {track: box for track, box in boxes if track not in self.tentative}

    def match(self, ids: Ids, boxes: Array, least_overlap: float) -> tuple[Ids, Array]:
        """Update the tracks that find a box. Return the other tracks and the other boxes."""
        overlap = overlaps(self.bank.x[self.rows_of(ids), :4], boxes)
        rows, columns = best_pairs(np.where(overlap >= least_overlap, overlap, 0))
        self.bank.update(boxes[columns], ids=ids[rows])
        self.unseen.update(dict.fromkeys(ids[rows].tolist(), 0))
        return np.delete(ids, rows), np.delete(boxes, columns, axis=0)

    def recover(self, new: Ids) -> Ids:
        """Let lost tracks take over new ones, and return those that were taken over.

        A track that was hidden for long may miss its box, but its P allows for that. So wide a gate
        would catch clutter too, which is why only boxes that were seen twice are offered.
        """
        bank = self.bank
        lost = bank.ids[[self.unseen[track] > 1 for track in bank.ids]]
        x, P = bank.x[self.rows_of(new)], bank.P[self.rows_of(new)]
        rows, columns = best_pairs(np.maximum(GATE - bank.distance(x[:, :4], ids=lost), 0))
        bank.set(lost[rows], x=x[columns], P=P[columns])
        self.unseen.update(dict.fromkeys(lost[rows].tolist(), 0))
        return new[columns]

    def rows_of(self, ids: Ids) -> Ids:
        order = np.argsort(self.bank.ids)
        return order[np.searchsorted(self.bank.ids, ids, sorter=order)]


def simulate() -> Iterator[Array]:
    rng = np.random.default_rng(0)
    places, velocities = rng.uniform(0, 1500, (OBJECTS, 2)), rng.normal(0, 2, (OBJECTS, 2))
    sizes, births = rng.uniform(60, 120, (OBJECTS, 2)), rng.integers(0, 40, OBJECTS)
    hidden_from = rng.integers(12, 20, OBJECTS)
    for frame in range(FRAMES):
        age = frame - births
        shrunk = sizes / (1 + np.maximum(age, 0)[:, None] / 20)
        boxes = np.hstack([places + age[:, None] * velocities, shrunk])
        is_seen = (age >= 0) & (age < 80) & ((age < hidden_from) | (age >= hidden_from + 30))
        scores = np.where((age >= hidden_from - 3) & (age < hidden_from), 0.3, 0.9)
        found = np.c_[boxes + rng.normal(0, 0.7, boxes.shape), scores][is_seen]
        clutter = np.c_[rng.uniform(0, 1500, (2, 2)), rng.uniform(20, 80, (2, 2)), [0.2, 0.6]]
        yield rng.permutation(np.vstack([found, clutter]))


def read_frames(path: Path) -> dict[int, Array]:
    """Every frame from the first to the last, also those in which nothing was detected."""
    table = read_detections(path)
    frames, rows = table[:, 0].astype(int), table[:, 1:]
    if rows[:, 2:4].max() <= 1:
        raise SystemExit(f"{path}: no box is larger than 1, but sizes must be in pixels")
    rows[:, :2] += rows[:, 2:4] / 2
    return {frame: rows[frames == frame] for frame in range(frames.min(), frames.max() + 1)}


def write_tracks(path: Path, tracker: Tracker, frames: dict[int, Array]) -> list[dict[int, Array]]:
    """In MOTChallenge's form for results, which has only the boxes that were seen."""
    tracked, lines = [], []
    for frame, detections in frames.items():
        tracked.append(tracker.step(detections))
        for track, (x, y, width, height) in sorted(tracked[-1].items()):
            box = f"{x - width / 2:.2f},{y - height / 2:.2f},{width:.2f},{height:.2f}"
            lines += [f"{frame},{track + 1},{box},1,-1,-1,-1\n"] * (tracker.unseen[track] == 0)
    try:
        path.write_text("".join(lines))
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror}") from None
    return tracked


def main() -> None:
    parser = make_parser(__doc__, "boxes.png")
    parser.add_argument("detections", nargs="?", type=Path, help="a MOTChallenge det.txt")
    parser.add_argument("--tracks", type=Path, help="write the constrained tracks to this file")
    parser.add_argument("--sure", type=float, default=0.5, help="the score that starts a track")
    parser.add_argument("--least", type=float, default=0.1, help="the least score that is used")
    arguments = parser.parse_args()
    path = arguments.detections
    frames = read_frames(path) if path else dict(enumerate(simulate(), 1))
    panels = plt.subplots(1, 2, sharey=True, figsize=(11, 4), layout="constrained")[1]
    for name, constraints, panel in zip(
        ("free", "constrained"), ([], [POSITIVE_SIZES]), panels, strict=True
    ):
        tracker = Tracker(constraints, arguments.sure, arguments.least)
        if constraints and arguments.tracks:
            tracked = write_tracks(arguments.tracks, tracker, frames)
        else:
            tracked = [tracker.step(detections) for detections in frames.values()]
        tracks = {track for boxes in tracked for track in boxes}
        if not tracks:
            raise SystemExit(f"no box scores {arguments.sure} in two frames running: see --sure")
        least = min(box[2:].min() for boxes in tracked for box in boxes.values())
        objects = "" if path else f" for {OBJECTS} objects"
        print(f"{name:>11}: {len(tracks)} tracks{objects}, least size {least:.1f}")
        for track in tracks:
            widths = [boxes[track][2] if track in boxes else np.nan for boxes in tracked]
            panel.plot(list(frames), widths, color=COLOURS[name], lw=1)
        panel.axhline(0, color="tab:red", ls="--", lw=1)
        panel.set(title=name, xlabel="frame")
    panels[0].set_ylabel("width (pixels)")
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
