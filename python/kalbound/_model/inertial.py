"""Ready-made models for gyroscopes and accelerometers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.values import Array
from .._input.arrays import as_integer, read_only
from .._native import core
from .._tracing import Traced, time_step, trace
from .constraints import NonlinearEquality
from .rotations import entries_of, quaternion_from_vector, quaternion_product, rotation_matrix
from .spaces import Quaternion


class AttitudeMotion(NamedTuple):
    """f(x, u, dt), Q(dt) and the state's `space`."""

    f: Traced
    Q: Traced
    space: tuple[Quaternion, ...]


class InertialMotion(NamedTuple):
    """f(x, u, dt), Q(dt), the H that measures the position, and the state's `space`."""

    f: Traced
    Q: Traced
    H: Array
    space: tuple[Quaternion, ...]


def attitude(gyro_noise: ArrayLike = 2e-3, gyro_drift: ArrayLike = 1e-5) -> AttitudeMotion:
    """Return the model with the state (quaternion, gyro bias), whose input u is the gyro's rate.

    The quaternion takes the body frame to the world's. `gyro_noise` is the density of the rate's
    white noise, in rad/√s, and `gyro_drift` that of the bias's random walk, in rad/s/√s. Each is
    one number, or one for each axis. P has six rows.
    """

    def f(x: Any, u: Any, dt: Any) -> Any:
        turn = quaternion_from_vector((entries_of(u, 3, "u") - x[4:]) * time_step(dt))
        return np.concatenate([quaternion_product(x[:4], turn), x[4:]])

    Q = _random_walks(gyro_noise=gyro_noise, gyro_drift=gyro_drift)
    return AttitudeMotion(trace(f, x=np.zeros(7), u=np.zeros(3), dt=0), Q, (Quaternion(0),))


def strapdown(
    accel_noise: ArrayLike = 0.05,
    gyro_noise: ArrayLike = 2e-3,
    accel_drift: ArrayLike = 1e-3,
    gyro_drift: ArrayLike = 1e-5,
    gravity: ArrayLike = (0.0, 0.0, -9.81),
) -> InertialMotion:
    """Return the model with the state (position, velocity, quaternion, accel bias, gyro bias).

    Its input u is the specific force and then the rate, in the body frame. The world's frame is
    flat and does not turn, and by default has z up. The noises are densities per √s, as for
    `attitude`: of the velocity, the attitude and the two biases. x has 16 entries, and P 15 rows.
    """
    down = core.frozen(gravity, "gravity", 0.0)
    if down.shape != (3,):
        raise ValueError(f"gravity must be a vector such as (0, 0, -9.81), got {down.tolist()}")

    def f(x: Any, u: Any, dt: Any) -> Any:
        position, velocity, q, biases = x[:3], x[3:6], x[6:10], x[10:]
        force, rate = np.split(entries_of(u, 6, "u") - biases, 2)
        gain = (rotation_matrix(q) @ force + down) * time_step(dt)
        turned = quaternion_product(q, quaternion_from_vector(rate * dt))
        moved = position + velocity * dt + gain * (dt / 2)
        return np.concatenate([moved, velocity + gain, turned, biases])

    Q = _random_walks(
        position=0.0,
        accel_noise=accel_noise,
        gyro_noise=gyro_noise,
        accel_drift=accel_drift,
        gyro_drift=gyro_drift,
    )
    traced = trace(f, x=np.zeros(16), u=np.zeros(6), dt=0)
    return InertialMotion(traced, Q, read_only(np.eye(3, 16)), (Quaternion(6),))


def direction_sensor(directions: ArrayLike, quaternion: int = 0) -> Traced:
    """Return h for each row of `directions`, which is fixed in the world, as the body sees it.

    An accelerometer at rest sees (0, 0, 9.81), and a magnetometer the local field. `quaternion` is
    the first entry of the attitude in the state.
    """
    rows = np.atleast_2d(core.frozen(directions, "directions", 0.0))
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise ValueError(f"directions must have shape (3,) or (k, 3), got {rows.shape}")
    first = as_integer(quaternion, "quaternion", 0, core.MAX_SIZE)

    def sensor(x: Any) -> Any:
        return (rows @ rotation_matrix(x[first : first + 4])).ravel()

    return trace(sensor)


def no_side_slip(
    variance: ArrayLike | None = 0.1, velocity: int = 3, quaternion: int = 6
) -> NonlinearEquality:
    """Return the constraint that a vehicle moves along its own x axis: not sideways, nor up.

    `variance` is that of the two speeds at each step, and None makes it hard. `velocity` and
    `quaternion` are their first entries in the state, by default those of `strapdown`.
    """
    v = as_integer(velocity, "velocity", 0, core.MAX_SIZE)
    q = as_integer(quaternion, "quaternion", 0, core.MAX_SIZE)

    def slip(x: Any) -> Any:
        return x[v : v + 3] @ rotation_matrix(x[q : q + 4])[:, 1:]

    return NonlinearEquality(trace(slip), np.zeros(2), variance=variance)


def _random_walks(**densities: ArrayLike) -> Traced:
    """Return Q(dt), as a diagonal with three entries for each density."""
    parts = []
    for name, density in densities.items():
        values = core.frozen(density, name, 0.0)
        if values.shape not in ((), (3,)) or (values < 0).any():
            raise ValueError(f"{name} must be one number or 3, none negative, got {values}")
        parts.append(np.broadcast_to(values**2, 3))
    rates = np.concatenate(parts)

    def Q(dt: Any) -> Any:
        return rates * time_step(dt)

    return trace(Q, dt=0)
