"""A car with a 100 Hz IMU and a 1 Hz GPS that often fails. It helps to know that it does not slide.

    python examples/inertial.py
    python examples/inertial.py KittiEquivBiasedImu.txt KittiGps_converted.txt

Without files it simulates a drive. The files are one from the KITTI benchmark, as GTSAM ships it.
The IMU's has the columns Time, accelX to accelZ and omegaX to omegaZ, with x forward and z up. The
GPS's has Time, X, Y and Z in metres. After the first minute, the fixes of each minute's second half
are withheld, and serve as the reference.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import kalbound as kb
from _compare import COLOURS, Array, make_parser, rms, save_picture
from _logs import read_log


class Drive(NamedTuple):
    """Each log has its own times, from the start on."""

    start: Array
    imu_times: Array
    imu: Array
    fix_times: Array
    fixes: Array

    @property
    def is_withheld(self) -> Array:
        age = self.fix_times - self.imu_times[0]
        return (age > 60) & (age % 60 > 30)

    @property
    def zs(self) -> Array:
        return np.where(self.is_withheld[:, None], np.nan, self.fixes)


def make_filter(drive: Drive, constraints: Any) -> kb.ExtendedKalmanFilter:
    ins = kb.models.strapdown(accel_noise=0.05, gyro_noise=2e-3, accel_drift=1e-3, gyro_drift=1e-5)
    return kb.ExtendedKalmanFilter(
        f=ins.f,
        Q=ins.Q,
        H=ins.H,
        R=0.1,
        space=ins.space,
        x=drive.start,
        P=np.repeat([1, 1, 0.1, 0.1, 0.005], 3) ** 2,
        constraints=constraints,
    )


def follow(drive: Drive, constraints: Any) -> kb.RunResult:
    fusion = kb.Fusion(make_filter(drive, constraints), {"gps": {}})
    streams = {"u": (drive.imu_times, drive.imu), "gps": (drive.fix_times, drive.zs)}
    return fusion.run(streams, keep="x")


def as_drive(times: Array, imu: Array, fix_times: Array, fixes: Array) -> Drive:
    """It starts at the second fix, level, and heading for the third."""
    velocity = (fixes[2] - fixes[1]) / (fix_times[2] - fix_times[1])
    q = kb.models.quaternion_from_vector([0, 0, np.arctan2(velocity[1], velocity[0])])
    start = np.r_[fixes[1], velocity, q, np.zeros(6)]
    # A sample is the mean since the one before, and so holds from that one's time on.
    later, is_covered = times > fix_times[1], fix_times[2:] <= times[-1]
    since = np.r_[fix_times[1], times[later][:-1]]
    return Drive(start, since, imu[later], fix_times[2:][is_covered], fixes[2:][is_covered])


def read_drive(imu_path: Path, gps_path: Path) -> Drive:
    def read(path: Path, names: list[str]) -> tuple[Array, Array]:
        log = read_log(path, "time", names, dates=False).dropna()
        return log.index.to_numpy(), log.to_numpy()

    times, imu = read(imu_path, [kind + axis for kind in ("accel", "omega") for axis in "xyz"])
    fix_times, fixes = read(gps_path, list("xyz"))
    if len(fixes) < 3 or fix_times[2] == fix_times[1] or not (times > fix_times[1] + 91).any():
        raise SystemExit("the two logs must share a clock and 91 seconds, from the second fix on")
    return as_drive(times, imu, fix_times, fixes)


def simulate(seconds: int = 300) -> Drive:
    """Through town, on level streets, with biased sensors."""
    rng, dt = np.random.default_rng(0), 0.01
    times = dt * np.arange(100 * seconds + 1)
    speed = 9 + 3 * np.sin(times / 9)
    rate = 0.3 * np.sin(times / 11) ** 9 * np.sign(np.sin(times / 29 + 1))
    heading = np.cumsum(rate) * dt
    places = np.cumsum(speed[:, None] * np.c_[np.cos(heading), np.sin(heading), 0 * times], 0) * dt
    imu = np.zeros((len(times), 6))
    imu[:, [0, 1, 5]], imu[:, 2] = np.c_[np.gradient(speed, dt), speed * rate, rate], 9.81
    imu += rng.normal(0, np.repeat([0.05, 0.002], 3))
    imu += rng.normal(0, np.repeat([0.05, 2e-3], 3) / np.sqrt(dt), imu.shape)
    return as_drive(times, imu, times[::100], places[::100] + rng.normal(0, 0.3, (seconds + 1, 3)))


def main() -> None:
    parser = make_parser(__doc__, "inertial.png")
    parser.add_argument("logs", nargs="*", type=Path, metavar="IMU GPS")
    arguments = parser.parse_args()
    if len(arguments.logs) not in (0, 2):
        parser.error("give the IMU's log and the GPS's, or neither")
    drive = read_drive(*arguments.logs) if arguments.logs else simulate()

    panel = plt.subplots(figsize=(8, 7), layout="constrained")[1]
    panel.plot(*drive.zs[:, :2].T, ".", color="0.3", ms=3, label="fixes")
    withheld = drive.fixes[drive.is_withheld, :2]
    panel.plot(*withheld.T, "o", color="tab:red", ms=3, mfc="none", mew=0.6, label="withheld")
    for name, constraints in {"free": [], "constrained": kb.models.no_side_slip(0.1)}.items():
        out = follow(drive, constraints)
        errors = out.x[out.source == "gps"][drive.is_withheld, :2] - withheld
        print(f"{name:>11}: RMS error {rms(errors):.1f} m in the outages")
        panel.plot(*out.x[:, :2].T, color=COLOURS[name], lw=1, label=name)
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
