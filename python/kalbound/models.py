"""Ready-made motion and sensor models, traced, so that they run natively.

    cv = kb.models.constant_velocity(axes=2, q=0.5)
    kf = kb.KalmanFilter(F=cv.F, Q=cv.Q, H=cv.H, R=4.0, x=np.zeros(4), P=100.0)
    x = kf.step(z, dt=0.1)

States hold all positions first, then all velocities, and so on. dt may be zero, but not negative.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._base.values import Array
from ._input.arrays import as_integer, read_only
from ._model.inertial import (
    AttitudeMotion,
    InertialMotion,
    attitude,
    direction_sensor,
    no_side_slip,
    strapdown,
)
from ._model.rotations import (
    quaternion_conjugate,
    quaternion_from_vector,
    quaternion_product,
    quaternion_to_vector,
    rotate,
    rotation_matrix,
)
from ._native import core
from ._tracing import Traced, time_step, trace

__all__ = [
    "AttitudeMotion",
    "InertialMotion",
    "LinearMotion",
    "NonlinearMotion",
    "attitude",
    "bearing_sensor",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "direction_sensor",
    "no_side_slip",
    "quaternion_conjugate",
    "quaternion_from_vector",
    "quaternion_product",
    "quaternion_to_vector",
    "range_bearing_sensor",
    "range_sensor",
    "rotate",
    "rotation_matrix",
    "strapdown",
]

# Pickles then name the public path.
for _name in __all__:
    if _name in globals():
        globals()[_name].__module__ = __name__


class LinearMotion(NamedTuple):
    """F(dt) and Q(dt), and the H that measures the positions."""

    F: Traced
    Q: Traced
    H: Array


class NonlinearMotion(NamedTuple):
    """f(x, dt) and Q(dt), and the H that measures the positions."""

    f: Traced
    Q: Traced
    H: Array


def constant_velocity(axes: int = 2, q: ArrayLike = 1.0) -> LinearMotion:
    """Return the model with the state (positions, velocities), driven by white acceleration.

    `q` is its spectral density, in length**2 / time**3: one for all axes, or one each.
    """
    return _kinematic(2, axes, q)


def constant_acceleration(axes: int = 2, q: ArrayLike = 1.0) -> LinearMotion:
    """Return the model with the state (positions, velocities, accelerations), driven by white jerk.

    `q` is its spectral density, in length**2 / time**5: one for all axes, or one each.
    """
    return _kinematic(3, axes, q)


def coordinated_turn(q: ArrayLike = 1.0, q_turn: float = 0.01) -> NonlinearMotion:
    """Return the model with the state (x, y, vx, vy, turn rate), smooth through a rate of zero.

    The rate is in radians per unit of time, anticlockwise. `q` is the spectral density of white
    acceleration, and `q_turn` that of the rate's change.
    """
    densities, turn_density = _densities(q, 2, "q"), _densities(q_turn, 1, "q_turn")

    def f(x: Any, dt: Any) -> Any:
        px, py, vx, vy, rate = x
        half = rate * time_step(dt) / 2
        sine, cosine = np.sin(half), np.cos(half)
        # The chord of the arc: the velocity turned half way, times dt sin(half) / half.
        wx, wy = cosine * vx - sine * vy, sine * vx + cosine * vy
        squared = half * half
        series = 1 + squared * (-1 / 6 + squared * (1 / 120))
        chord = dt * np.where(squared < 1e-4, series, sine / half)
        turned = [cosine * wx - sine * wy, sine * wx + cosine * wy]
        return np.array([px + chord * wx, py + chord * wy, *turned, rate])

    def Q(dt: Any) -> Any:
        noise = np.zeros((5, 5), object)
        noise[:4, :4] = _noise(2, densities, dt)
        noise[4, 4] = turn_density[0] * dt
        return noise

    return NonlinearMotion(trace(f, x=np.zeros(5), dt=0), trace(Q, dt=0), read_only(np.eye(2, 5)))


def range_sensor(anchors: ArrayLike | None = None, position: Sequence[int] | None = None) -> Traced:
    """Return h for the distance to each row of `anchors`.

    Without `anchors`, each call gives them as `anchor=`. `position` lists the entries of the state
    that hold the position: by default the first ones, as many as an anchor has.
    """
    return _sensor(lambda offset: [np.linalg.norm(offset)], anchors, position, None)


def bearing_sensor(anchors: ArrayLike | None = None, position: Sequence[int] = (0, 1)) -> Traced:
    """Return h for the bearing from each row of `anchors`, in radians anticlockwise from x.

    The innovation wraps without being listed in `angles`. Otherwise as `range_sensor`.
    """
    return _sensor(lambda offset: [_bearing(offset)], anchors, position, 1)


def range_bearing_sensor(
    anchors: ArrayLike | None = None, position: Sequence[int] = (0, 1)
) -> Traced:
    """Return h for the range and then the bearing, from each row of `anchors` in turn."""
    return _sensor(lambda offset: [np.linalg.norm(offset), _bearing(offset)], anchors, position, 2)


def _densities(q: ArrayLike, axes: int, name: str) -> Array:
    values = core.frozen(q, name, 0.0)
    if values.shape not in ((), (axes,)) or (values < 0).any():
        raise ValueError(f"{name} must be one number or {axes}, none negative, got {values}")
    return np.broadcast_to(values, axes)


def _per_axis(block: list[list[Any]], factors: Array) -> Any:
    """Return kron(block, diag(factors)), without recording a product for each zero."""
    axes = len(factors)
    matrix = np.zeros((len(block) * axes,) * 2, object)
    for i, j in np.ndindex(len(block), len(block)):
        for axis, factor in enumerate(factors):
            matrix[i * axes + axis, j * axes + axis] = factor * block[i][j]
    return matrix


def _noise(order: int, densities: Array, dt: Any) -> Any:
    """Return the covariance of white noise in the highest derivative, integrated over dt."""
    time_step(dt)

    def entry(i: int, j: int) -> Any:  # i and j count the integrations
        return dt ** (i + j + 1) * (1 / ((i + j + 1) * math.factorial(i) * math.factorial(j)))

    depths = range(order)[::-1]
    return _per_axis([[entry(i, j) for j in depths] for i in depths], densities)


def _kinematic(order: int, axes: int, q: ArrayLike) -> LinearMotion:
    axes = as_integer(axes, "axes", 1, core.MAX_SIZE // order)
    densities = _densities(q, axes, "q")

    def F(dt: Any) -> Any:
        terms = [time_step(dt) ** k / math.factorial(k) for k in range(order)]
        return _per_axis([[0] * i + terms[: order - i] for i in range(order)], np.ones(axes))

    def Q(dt: Any) -> Any:
        return _noise(order, densities, dt)

    return LinearMotion(trace(F, dt=0), trace(Q, dt=0), read_only(np.eye(axes, order * axes)))


def _bearing(offset: Any) -> Any:
    if len(offset) != 2:
        raise ValueError(f"a bearing needs a position of two entries, got {len(offset)}")
    return np.arctan2(offset[1], offset[0])


def _sensor(
    measure: Callable[[Any], list[Any]],
    anchors: ArrayLike | None,
    position: Sequence[int] | None,
    angle_every: int | None,
) -> Traced:
    entries = None if position is None else list(position)

    def h(x: Any, anchor: Any) -> Any:
        places = np.atleast_2d(anchor)
        own = x[: places.shape[1]] if entries is None else x[entries]
        if np.ndim(anchor) not in (1, 2) or len(own) != places.shape[1]:
            raise ValueError(f"an anchor must be like the position, got shape {np.shape(anchor)}")
        if angle_every and anchors is None and len(places) > 1:
            raise ValueError("a bearing takes one anchor per call: give several to the sensor")
        return np.array([value for place in places for value in measure(own - place)])

    fixed = None if anchors is None else core.frozen(anchors, "anchors", 0.0)
    sensor = trace(h if fixed is None else lambda x: h(x, fixed))
    sensor.__name__ = "sensor"
    if angle_every:
        count = 1 if fixed is None else len(np.atleast_2d(fixed))
        sensor._angles = tuple(range(angle_every - 1, angle_every * count, angle_every))
    return sensor
