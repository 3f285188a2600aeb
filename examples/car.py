"""A car that does not reverse, from a 50 Hz IMU and a 10 Hz GPS.

    python examples/car.py 2014-03-26-000-Data.csv

The log is from the balzer82/Kalman repository. It has no ground truth, so the GPS's own speed is
withheld from the filter and serves as the reference.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import kalbound as kb
from _compare import COLOURS, make_parser, rms, save_picture, steps_outside, three_ways
from _logs import read_log, time_steps
from _maps import to_metres


@kb.trace
def drive(x: Any, dt: Any, yaw_rate: Any, acceleration: Any) -> Any:
    east, north, course, speed, bias = x  # the course is clockwise from north
    return [
        east + dt * speed * np.sin(course),
        north + dt * speed * np.cos(course),
        course - dt * yaw_rate,
        speed + dt * (acceleration - bias),
        bias,
    ]


@kb.trace
def process_noise(dt: Any) -> Any:
    return dt * np.array([0.1, 0.1, 0.003, 0.3, 0.003])


def main() -> None:
    parser = make_parser(__doc__, "car.png")
    parser.add_argument("log", type=Path)
    arguments = parser.parse_args()
    names = ["ax", "yawrate", "speed", "course", "longitude", "latitude"]
    log = read_log(arguments.log, "millis", names, dates=False)
    ax, yaw_rate, speed, course, *degrees = log.to_numpy().T
    places = np.column_stack(degrees)
    origin = places[np.isfinite(places).all(axis=1).argmax()]  # a mean fails at the antimeridian
    zs = np.column_stack([to_metres(places, origin), np.radians(course)])
    zs[1:][(np.diff(places, axis=0) == 0).all(axis=1)] = np.nan  # the log repeats the last fix
    dts = time_steps(log.index / 1000, arguments.log)

    kf = kb.ExtendedKalmanFilter(
        f=drive,
        Q=process_noise,
        H=np.eye(3, 5),
        R=[3.0**2, 3.0**2, 0.3**2],
        angles=[2],
        x=[*np.nan_to_num(zs[0]), 0, 0],
        P=[25, 25, 1, 4, 4],
    )
    forwards = kb.Bounds([-np.inf, -np.inf, -np.inf, 0, -np.inf])
    # The accelerometer's x axis points backwards. A gap in the IMU counts as no input.
    imu = {"yaw_rate": np.radians(np.nan_to_num(yaw_rate)), "acceleration": -np.nan_to_num(ax)}
    results = three_ways(kf, forwards, zs, dt=dts, **imu)

    route, speeds = plt.subplots(1, 2, figsize=(11, 5), width_ratios=[2, 3], layout="constrained")[
        1
    ]
    route.plot(*zs[:, :2].T, ".", color="0.5", ms=2)
    speeds.plot(np.cumsum(dts), speed / 3.6, "k", lw=1, label="GPS speed (withheld)")
    for name, x in results.items():
        error, backwards = rms(x[:, 3] - speed / 3.6), steps_outside(x, forwards)
        print(f"{name:>11}: RMS speed error {error:.3f} m/s, {backwards} steps in reverse")
        route.plot(*x[:, :2].T, color=COLOURS[name], lw=1)
        speeds.plot(np.cumsum(dts), x[:, 3], color=COLOURS[name], lw=1, label=name)
    route.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
    speeds.axhline(0, color="tab:red", ls="--", lw=1)
    speeds.set(xlabel="time (s)", ylabel="speed (m/s)")
    speeds.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
