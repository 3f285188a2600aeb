"""Attitude and inertial navigation, against the same error-state filters in NumPy."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import kalbound as kb

from .timing import Entry, race, race_heading, race_row
from .workloads import PUBLIC_DATA, Array

ROOT = Path(__file__).parents[1]
KITTI = PUBLIC_DATA / "data" / "kitti_imu_gps"
EYE = np.eye(3)
GRAVITY = np.array([0, 0, -9.81])


def cross(v: Array) -> Array:
    x, y, z = v.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def turned(q: Array, v: Array) -> Array:
    """q ⊗ exp(v / 2). On Python's floats, which are quicker here than NumPy's."""
    a, b, c, d = q.tolist()
    x, y, z = v.tolist()
    angle = math.sqrt(x * x + y * y + z * z)
    w, s = math.cos(angle / 2), math.sin(angle / 2) / angle if angle else 0.5
    x, y, z = s * x, s * y, s * z
    q = np.array(
        [
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y - b * z + c * w + d * x,
            a * z + b * y - c * x + d * w,
        ]
    )
    return q / math.sqrt(q @ q)


def matrix_of(q: Array) -> Array:
    w, x, y, z = q.tolist()
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
    )


class ErrorStateFilter:
    """The textbook's: first-order F, Joseph's update, injection and reset."""

    def __init__(self, x: Array, P: Array, quaternion: int) -> None:
        self.x, self.P, self.at = x.copy(), P.copy(), quaternion
        self.eye = np.eye(len(P))

    def update(self, innovation: Array, H: Array, R: Array) -> None:
        x, P, at = self.x, self.P, self.at
        spread = P @ H.T
        K = np.linalg.solve(H @ spread + R, spread.T).T
        error, kept = K @ innovation, self.eye - K @ H
        P = kept @ P @ kept.T + K @ R @ K.T
        x[:at] += error[:at]
        x[at : at + 4] = turned(x[at : at + 4], error[at : at + 3])
        x[at + 4 :] += error[at + 3 :]
        G = self.eye.copy()
        G[at : at + 3, at : at + 3] -= cross(error[at : at + 3] / 2)
        self.P = G @ P @ G.T


def numpy_navigation(start: Array, P: Array, rows: list[Any], has_constraint: bool) -> Array:
    kf = ErrorStateFilter(start, P, 6)
    x, track = kf.x, np.empty((len(rows), 3))
    rates = np.repeat([0, 0.05, 2e-3, 1e-3, 1e-5], 3) ** 2
    position, R_fix, R_slip = np.eye(3, 15), 0.1 * np.eye(3), 0.1 * np.eye(2)
    for k, (z, u, dt) in enumerate(rows):
        C, force, turn = matrix_of(x[6:10]), u[:3] - x[10:13], (u[3:] - x[13:]) * dt
        gain = (C @ force + GRAVITY) * dt
        F = kf.eye.copy()
        F[0:3, 3:6], F[3:6, 6:9], F[3:6, 9:12] = EYE * dt, -C @ cross(force * dt), -C * dt
        F[6:9, 6:9], F[6:9, 12:] = EYE - cross(turn), -EYE * dt
        F[0:3, 6:12] = F[3:6, 6:12] * (dt / 2)
        x[:3] += (x[3:6] + gain / 2) * dt
        x[3:6] += gain
        x[6:10] = turned(x[6:10], turn)
        kf.P = F @ kf.P @ F.T + np.diag(rates * dt)
        if not math.isnan(z[0]):
            kf.update(z - x[:3], position, R_fix)
        if has_constraint:
            back = matrix_of(x[6:10]).T
            own = back @ x[3:6]
            H = np.zeros((2, 15))
            H[:, 3:6], H[:, 6:9] = back[1:], cross(own)[1:]
            kf.update(-own[1:], H, R_slip)
        track[k] = x[:3]
    return track


def navigation() -> None:
    sys.path.append(str(ROOT / "examples"))
    import inertial

    files = [KITTI / "KittiEquivBiasedImu.txt", KITTI / "KittiGps_converted.txt"]
    name = "KITTI drive" if KITTI.exists() else "simulated drive"
    drive = inertial.read_drive(*files) if KITTI.exists() else inertial.simulate()
    # One step for each of the IMU's samples, with the fix that falls at its end.
    dts, imu = np.diff(drive.imu_times), drive.imu[:-1]
    zs = np.full((len(dts) + 1, 3), np.nan)
    zs[np.searchsorted(drive.imu_times[1:], drive.fix_times - 1e-6)] = drive.zs
    zs, steps = zs[:-1], 6000  # the peer takes the first minute
    rows = list(zip(zs[:steps], imu, dts, strict=False))

    def race_with(label: str, constraints: list[Any]) -> None:
        def ours() -> Callable[[], Any]:
            kf = inertial.make_filter(drive, constraints)
            return lambda: kf.run(zs, u=imu, dt=dts, keep="x").x[:steps, :3]

        P = inertial.make_filter(drive, []).P
        theirs = Entry(
            lambda: lambda: numpy_navigation(drive.start, P, rows, bool(constraints)), steps
        )
        result = race(Entry(ours, len(zs)), theirs, tolerance=0.05)
        race_row(f"`run`, {name}, {label}", "Error-state filter in NumPy", result)

    race_with("no side slip", [kb.models.no_side_slip(0.1)])
    race_with("free", [])


def attitude(steps: int = 3000, dt: float = 0.01) -> None:
    rng = np.random.default_rng(0)
    directions = np.array([[0, 0, 1], [0.4, 0, -0.9]])
    rates = np.sin(dt * np.arange(steps)[:, None] * [0.7, 1.1, 0.4])
    q, zs = np.eye(4)[0], np.empty((steps, 6))
    for k, rate in enumerate(rates):
        q = turned(q, rate * dt)
        zs[k] = (directions @ matrix_of(q)).ravel() + rng.normal(0, 0.05, 6)
    gyro = rates + np.array([0.01, -0.02, 0.005]) + rng.normal(0, 0.02, rates.shape)
    start, P, R = np.eye(7)[0], np.diag(np.repeat([0.1, 0.02], 3) ** 2), 0.05**2 * np.eye(6)
    model, sensor = kb.models.attitude(2e-3, 1e-5), kb.models.direction_sensor(directions)

    def make() -> Any:
        return kb.ExtendedKalmanFilter(**model._asdict(), h=sensor, R=R, x=start, P=P)

    def whole() -> Callable[[], Any]:
        kf = make()
        return lambda: kf.run(zs, u=gyro, dt=dt, keep="x").x[-1]

    def stepped() -> Callable[[], Any]:
        step, rows = make().step, list(zip(zs, gyro, strict=True))
        return lambda: [step(z, u=u, dt=dt) for z, u in rows][-1]

    def theirs() -> Array:
        kf = ErrorStateFilter(start, P, 0)
        x, Q = kf.x, np.diag(np.repeat([2e-3, 1e-5], 3) ** 2 * dt)
        for z, u in zip(zs, gyro, strict=True):
            turn, F, H = (u - x[4:]) * dt, kf.eye.copy(), np.zeros((6, 6))
            F[:3, :3], F[:3, 3:] = EYE - cross(turn), -EYE * dt
            x[:4] = turned(x[:4], turn)
            kf.P = F @ kf.P @ F.T + Q
            seen = directions @ matrix_of(x[:4])
            H[:3, :3], H[3:, :3] = cross(seen[0]), cross(seen[1])
            kf.update(z - seen.ravel(), H, R)
        return x

    for verb, prepare in (("run", whole), ("step", stepped)):
        result = race(Entry(prepare, steps), Entry(lambda: theirs, steps), tolerance=1e-3)
        race_row(f"`{verb}`, attitude and gyro bias", "Multiplicative EKF in NumPy", result)


def main() -> None:
    race_heading("Inertial filters")
    navigation()
    attitude()
