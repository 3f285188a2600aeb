"""Track a train inside a corridor around its track.

    python examples/rail.py                    a simulated ride
    python examples/rail.py LOG.csv TRACK.geojson

The log needs the columns timestamp (date and time), longitude and latitude. The track is any number
of LineStrings or MultiLineStrings, in any order. Needs pandas to read the log.
"""

from __future__ import annotations

import time
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

import kalbound as kb
from _compare import make_parser, save_picture
from _logs import Array, read_log, time_steps
from _maps import read_lines, to_metres

STRAY = 20.0  # metres from the track, beyond which a fix is surely wrong


class Track:
    """Straight segments, each with the rectangle around it as a constraint."""

    def __init__(self, lines: list[Array], half_width: float) -> None:
        self.lines, self.half_width = lines, half_width
        starts = np.vstack([line[:-1] for line in lines])
        spans = np.vstack([np.diff(line, axis=0) for line in lines])
        lengths = np.hypot(*spans.T)
        self.starts, self.lengths = starts[lengths > 0], lengths[lengths > 0]
        self.directions = spans[lengths > 0] / self.lengths[:, None]
        self.corridors = [self._corridor(i) for i in range(len(self.starts))]

    def _corridor(self, i: int) -> kb.Inequality:
        along = self.directions[i]
        across = np.array([-along[1], along[0]])
        sides = np.array([across, -across, along, -along])
        room = np.array([self.half_width, self.half_width, self.lengths[i], 0])
        return kb.Inequality(np.hstack([sides, np.zeros((4, 2))]), sides @ self.starts[i] + room)

    def distances(self, point: Array) -> Array:
        offsets = point - self.starts
        along = np.clip((offsets * self.directions).sum(axis=1), 0, self.lengths)
        return np.asarray(np.hypot(*(offsets - along[:, None] * self.directions).T))


class Ride(NamedTuple):
    dts: Array
    fixes: Array
    lines: list[Array]


class Estimates(NamedTuple):
    positions: Array
    distances: Array
    is_gated: NDArray[np.bool_]
    seconds_per_step: float


def simulate() -> Ride:
    """A winding line, uneven time steps, and half a minute in which the fixes stray."""
    rng = np.random.default_rng(0)
    headings = 0.8 * np.sin(np.linspace(0, 7, 300))
    line = np.cumsum(20 * np.column_stack([np.cos(headings), np.sin(headings)]), axis=0)
    dts = rng.choice([0.4, 0.8, 2.0], 600, p=[0.93, 0.05, 0.02])
    times = np.cumsum(dts)
    travelled = np.cumsum(dts * (17 + 6 * np.sin(times / 40))) / 20
    truth = np.column_stack([np.interp(travelled, np.arange(300), axis) for axis in line.T])
    stray = np.exp(-(((times - 120) / 12) ** 2))[:, None] * [25, 45]
    return Ride(dts, truth + stray + rng.normal(0, 3, truth.shape), [line])


def read_ride(log: Path, track: Path, day_first: bool | None = None) -> Ride:
    table = read_log(log, "timestamp", ["longitude", "latitude"], dates=True, day_first=day_first)
    lines = read_lines(track)
    origin = lines[0][0]
    fixes = to_metres(table.to_numpy(), origin)
    return Ride(time_steps(table.index, log), fixes, [to_metres(line, origin) for line in lines])


def make_filter(ride: Ride, gate: float | None) -> kb.KalmanFilter:
    motion = kb.models.constant_velocity(axes=2, q=0.5)
    first_fix = ride.fixes[np.isfinite(ride.fixes).all(axis=1).argmax()]
    return kb.KalmanFilter(
        F=motion.F, Q=motion.Q, H=motion.H, R=5.0**2, x=[*first_fix, 0, 0], P=30.0**2, gate=gate
    )


def follow(ride: Ride, track: Track, constrained: bool, gate: float | None = None) -> Estimates:
    kf = make_filter(ride, gate)
    positions, is_gated, calls = [], [], []
    for fix, dt in zip(ride.fixes, ride.dts.tolist(), strict=True):
        x, corridor = kf.step(fix, dt=dt), None
        is_gated.append(kb.Status.GATED in kf.report.status)
        if constrained:  # the free estimate says which segment the train is on
            corridor = [track.corridors[track.distances(x[:2]).argmin()]]
            x = kf.update(None, constraints=corridor)
        positions.append(x[:2])
        calls.append((fix, dt, corridor))
    distances = np.array([track.distances(position).min() for position in positions])

    # The same steps again, to time the filter without the search for the segment.
    kf = make_filter(ride, gate)
    start = time.perf_counter()
    for fix, dt, corridor in calls:
        kf.step(fix, dt=dt, constraints=corridor)
    seconds = (time.perf_counter() - start) / len(calls)
    return Estimates(np.array(positions), distances, np.array(is_gated), seconds)


def draw(ride: Ride, track: Track, results: dict[str, Estimates]) -> None:
    panels = plt.subplot_mosaic("WW;ZD", figsize=(11, 7), layout="constrained")[1]
    colours = ["tab:orange", "tab:blue", "tab:purple", "tab:green"]
    for panel in (panels["W"], panels["Z"]):
        panel.add_collection(LineCollection(track.lines, colors="0.8", linewidths=7, label="track"))
        panel.plot(*ride.fixes.T, ".", color="0.3", ms=2, label="GNSS")
        panel.set(xlabel="east (m)", ylabel="north (m)")
    for (name, result), colour in zip(results.items(), colours, strict=False):
        for panel in (panels["W"], panels["Z"]):
            panel.plot(*result.positions.T, color=colour, lw=1.2, label=name)
        panels["D"].plot(np.cumsum(ride.dts), result.distances, color=colour, lw=1)
    free = results["free"]
    worst = free.positions[free.distances.argmax()]
    ends = np.array([-1, 1]) * (3 * free.distances.max() + 20)
    panels["W"].set_aspect("equal", adjustable="datalim")
    panels["W"].legend(ncols=3)
    panels["Z"].set(title="where the free estimate strays most", aspect="equal")
    panels["Z"].set(xlim=worst[0] + 1.4 * ends, ylim=worst[1] + ends)
    panels["D"].axhline(track.half_width, color="tab:red", ls="--", lw=1)
    panels["D"].set(xlabel="time (s)", ylabel="distance from the track (m)", yscale="symlog")
    panels["D"].yaxis.set_major_formatter("{x:g}")
    panels["Z"].locator_params(nbins=5)
    panels["D"].set_ylim(bottom=0)


def main() -> None:
    parser = make_parser(__doc__, "rail.png")
    parser.add_argument("log", type=Path, nargs="?")
    parser.add_argument("track", type=Path, nargs="?")
    parser.add_argument("--half-width", type=float, default=2.0, help="of the corridor, in metres")
    parser.add_argument("--gate", type=float, help="also run with this gate, such as 0.999")
    order = parser.add_mutually_exclusive_group()
    flag = {"dest": "day_first", "action": "store_const"}
    order.add_argument("--day-first", const=True, help="01/02/2024 is in February", **flag)
    order.add_argument("--month-first", const=False, help="01/02/2024 is in January", **flag)
    arguments = parser.parse_args()
    if arguments.log and not arguments.track:
        parser.error("a log needs a track")
    ride = (
        read_ride(arguments.log, arguments.track, arguments.day_first)
        if arguments.log
        else simulate()
    )
    track = Track(ride.lines, arguments.half_width)
    results = {"free": follow(ride, track, False), "constrained": follow(ride, track, True)}
    if arguments.gate:
        results["free, gated"] = follow(ride, track, False, arguments.gate)
        results["constrained, gated"] = follow(ride, track, True, arguments.gate)
    print(f"{len(ride.fixes)} fixes. Distance from the track, and time in the filter:")
    is_stray = np.array([track.distances(fix).min() > STRAY for fix in ride.fixes])
    for name, (_, distances, is_gated, seconds) in results.items():
        strays, others = is_gated[is_stray].sum(), is_gated[~is_stray].sum()
        skipped = f", skips {strays} of {is_stray.sum()} strays and {others} other fixes"
        print(
            f"{name:>18}: median {np.median(distances):.2f} m, max {distances.max():6.2f} m, "
            f"{1e6 * seconds:.1f} us a step" + (skipped if "gated" in name else "")
        )
    draw(ride, track, results)
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
