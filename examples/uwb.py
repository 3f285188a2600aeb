"""A robot in a room, located by one UWB range at a time.

    python examples/uwb.py Indoor_UWB_Input.txt Indoor_UWB_GT.txt

The files are those of Tim Pfeifer's Labyrinth data set. The room is the anchors' bounding box.
"""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

import kalbound as kb
from _compare import COLOURS, make_parser, rms, save_picture, steps_outside, three_ways
from _logs import read_records, time_steps

GUESSES = {"from the centre": (1.2, 1.2), "from a bad guess": (-3.0, 6.0)}


def main() -> None:
    parser = make_parser(__doc__, "uwb.png")
    parser.add_argument("log", type=Path)
    parser.add_argument("truth", type=Path)
    arguments = parser.parse_args()
    names = ["range", "variance", "x", "y"]
    log = read_records(arguments.log, "range2", "time", names, skip=["odom2diff"])
    known = read_records(arguments.truth, "point2", "time", ["x", "y"])
    times, ranges, anchors = log.index, log["range"].to_numpy(), log[["x", "y"]].to_numpy()
    truth = np.column_stack([np.interp(times, known.index, known[axis]) for axis in "xy"])
    dts = time_steps(times, arguments.log)

    room = kb.Bounds([*anchors.min(0), -np.inf, -np.inf], [*anchors.max(0), np.inf, np.inf])
    motion = kb.models.constant_velocity(axes=2, q=0.05)
    panels = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")[1]
    for (title, guess), panel in zip(GUESSES.items(), panels, strict=True):
        kf = kb.ExtendedKalmanFilter(
            F=motion.F, Q=motion.Q, h=kb.models.range_sensor(), R=0.15**2, x=[*guess, 0, 0], P=1.0
        )
        panel.add_patch(Rectangle(anchors.min(0), *np.ptp(anchors, axis=0), color="0.92"))
        panel.plot(*truth.T, "k", lw=1, label="truth")
        for name, x in three_ways(kf, room, ranges, dt=dts, anchor=anchors).items():
            error, outside = rms(x[:, :2] - truth), steps_outside(x, room)
            print(f"{title}, {name:>11}: RMS error {error:.3f} m, {outside} steps outside the room")
            panel.plot(*x[:, :2].T, color=COLOURS[name], lw=1, label=name)
        panel.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panels[1].legend()
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
