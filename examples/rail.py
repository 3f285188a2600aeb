"""Keep a train on its track: a map, a filter and one run.

    python examples/rail.py                    a simulated ride
    python examples/rail.py LOG.csv TRACK.geojson

The log needs the columns timestamp (date and time), longitude and latitude. The track is any number
of LineStrings or MultiLineStrings, in any order. Needs pandas to read the log.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import kalbound as kb
from _compare import make_parser, save_picture
from _logs import Array, read_log, time_steps
from _maps import read_lines, to_metres

STRAY = 20.0  # metres from the track, beyond which a fix is surely wrong
FAR = 1e6  # metres from its start, beyond which a log is not of this track


class Ride(NamedTuple):
    dts: Array
    fixes: Array
    lines: list[Array]


def follow(ride: Ride, half_width: float | None, gate: float | None = None) -> kb.RunResult:
    """Without a half-width the filter knows nothing of the track."""
    track = None if half_width is None else kb.Corridor(ride.lines, half_width)
    motion = kb.models.constant_velocity(axes=2, q=0.5)
    start = [*ride.fixes[np.isfinite(ride.fixes).all(axis=1).argmax()], 0, 0]
    kf = kb.KalmanFilter(
        F=motion.F, Q=motion.Q, H=motion.H, R=5**2, x=start, P=30**2, constraints=track, gate=gate
    )
    return kf.run(ride.fixes, dt=ride.dts)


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
    distances = np.hypot(*fixes.T)
    if np.isnan(distances).all():
        raise SystemExit(f"{log}: no row has both a longitude and a latitude")
    if np.nanmin(distances) > FAR:
        raise SystemExit(f"{log}: no fix is near the track. Are longitude and latitude swapped?")
    return Ride(time_steps(table.index, log), fixes, [to_metres(line, origin) for line in lines])


def draw(ride: Ride, half_width: float, results: dict[str, kb.RunResult]) -> None:
    rail = kb.Corridor(ride.lines, 0)
    panels = plt.subplot_mosaic("WW;ZD", figsize=(11, 7), layout="constrained")[1]
    colours = ["tab:orange", "tab:blue", "tab:purple", "tab:green"]
    for panel in (panels["W"], panels["Z"]):
        panel.add_collection(LineCollection(ride.lines, colors="0.8", linewidths=7, label="track"))
        panel.plot(*ride.fixes.T, ".", color="0.3", ms=2, label="GNSS")
        panel.set(xlabel="east (m)", ylabel="north (m)")
    for (name, result), colour in zip(results.items(), colours, strict=False):
        for panel in (panels["W"], panels["Z"]):
            panel.plot(*result.x[:, :2].T, color=colour, lw=1.2, label=name)
        panels["D"].plot(np.cumsum(ride.dts), rail.locate(result.x[:, :2])[0], color=colour, lw=1)
    free = results["free"].x[:, :2]
    distances = rail.locate(free)[0]
    worst, ends = free[distances.argmax()], np.array([-1, 1]) * (3 * distances.max() + 20)
    panels["W"].set_aspect("equal", adjustable="datalim")
    panels["W"].legend(ncols=3)
    panels["Z"].set(title="where the free estimate strays most", aspect="equal")
    panels["Z"].set(xlim=worst[0] + 1.4 * ends, ylim=worst[1] + ends)
    panels["D"].axhline(half_width, color="tab:red", ls="--", lw=1)
    panels["D"].set(xlabel="time (s)", ylabel="distance from the track (m)", yscale="symlog")
    panels["D"].yaxis.set_major_formatter("{x:g}")
    panels["Z"].locator_params(nbins=5)
    panels["D"].set_ylim(bottom=0)


def describe(ride: Ride, results: dict[str, kb.RunResult]) -> None:
    rail = kb.Corridor(ride.lines, 0)
    is_stray = rail.locate(ride.fixes)[0] > STRAY
    print(f"{len(ride.fixes)} fixes. Distance from the track:")
    for name, result in results.items():
        distances = rail.locate(result.x[:, :2])[0]
        is_gated = (result.status & kb.Status.GATED) != 0
        strays, others = is_gated[is_stray].sum(), is_gated[~is_stray].sum()
        skipped = f", skips {strays} of {is_stray.sum()} strays and {others} other fixes"
        print(
            f"{name:>18}: median {np.median(distances):.2f} m, max {distances.max():6.2f} m"
            + (skipped if "gated" in name else "")
        )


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
    if not (arguments.half_width >= 0 and 0 < (arguments.gate or 0.5) < 1):
        parser.error("the half-width must not be negative, and the gate is a probability")
    ride = (
        read_ride(arguments.log, arguments.track, arguments.day_first)
        if arguments.log
        else simulate()
    )
    results = {"free": follow(ride, None), "constrained": follow(ride, arguments.half_width)}
    if arguments.gate:
        results["free, gated"] = follow(ride, None, arguments.gate)
        results["constrained, gated"] = follow(ride, arguments.half_width, arguments.gate)
    describe(ride, results)
    draw(ride, arguments.half_width, results)
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
