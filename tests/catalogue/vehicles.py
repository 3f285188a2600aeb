"""Models whose state is on a Space, or whose noise follows it. Each is written for any frame."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import kalbound as kb
from kalbound import models

STEPS = 400


class Vehicle(NamedTuple):
    arguments: dict  # of a filter, without its start
    inputs: dict  # each has a time axis
    start: np.ndarray  # the true one
    deviations: np.ndarray  # of the guess
    constraints: list  # that the truth meets
    excess: object  # (states) -> how far each is from meeting the hard ones
    move: object  # (x, rng, inputs of one step) -> the next true state
    sense: object  # (x, rng) -> z


def plus(space, x, error):
    """By SciPy's rotations."""
    x = np.array(x, float)
    for q in (part for part in space if isinstance(part, kb.Quaternion)):
        turn = Rotation.from_rotvec(error[q.index : q.index + 3]).as_quat()
        own = models.quaternion_product(x[q.index : q.index + 4], np.roll(turn, 1))
        return np.r_[x[: q.index] + error[: q.index], own, x[q.index + 4 :] + error[q.index + 3 :]]
    return x + error


def minus(space, x, y):
    """Of rows of states."""
    errors = x - y
    for part in space:
        i = part.index
        if isinstance(part, kb.Angle):
            errors[:, i] = np.angle(np.exp(1j * errors[:, i]))
        else:
            p, q = (Rotation.from_quat(np.roll(own[:, i : i + 4], -1, axis=1)) for own in (x, y))
            errors = np.c_[errors[:, :i], (q.inv() * p).as_rotvec(), errors[:, i + 4 :]]
    return errors


def about_z(angle):
    return Rotation.from_rotvec([0, 0, angle]).as_matrix()


def odometry(yaw):
    """A robot circles with noisy wheels, a GPS and a compass, on a ring road's outer side."""
    turn = about_z(yaw)[:2, :2]

    @kb.trace
    def f(x, u):
        heading = (x[2] + u[1] + np.pi) % (2 * np.pi) - np.pi
        return np.array([x[0] + u[0] * np.cos(x[2]), x[1] + u[0] * np.sin(x[2]), heading])

    noise, sensor = np.array([0.02, 0.01]), np.array([0.3, 0.3, 0.1])
    arguments = {"f": f, "H": np.eye(3), "Q": 1e-6, "R": sensor**2, "space": [kb.Angle(2)]}
    wall = np.r_[turn[:, 1], 0]

    def move(x, rng, u):
        return f(x, u + noise * rng.normal(size=2)) + np.r_[turn @ rng.normal(0, 1e-3, 2), 0]

    return Vehicle(
        arguments | {"input_noise": {"u": noise**2}},
        {"u": np.tile([0.2, 0.1], (STEPS, 1))},
        np.array([0, 0, yaw]),
        np.array([0.3, 0.3, 0.1]),
        [kb.Inequality(-wall, 0.6)],
        lambda x: -x @ wall - 0.6,
        move,
        lambda x, rng: x + np.r_[turn @ rng.normal(0, 0.3, 2), rng.normal(0, 0.1)],
    )


def gimbal(yaw):
    """It pans and tilts, and so its y axis stays level."""
    model, dt = models.attitude(), 0.05
    sensor = models.direction_sensor(np.array([[0, 0, 1], [0.5, 0, -0.8]]) @ about_z(yaw).T)
    level = kb.trace(lambda x: models.rotation_matrix(x[:4])[2, 1])
    noise = np.repeat([3e-3, 1e-4], 3)

    def move(x, rng, u, dt):
        x = plus(model.space, model.f(x, u, dt), noise * rng.normal(size=6))
        for _ in range(3):
            slope = np.cross([0, 1, 0], models.rotation_matrix(x[:4])[2])
            x = plus(model.space, x, np.r_[-level(x) * slope / (slope @ slope), 0, 0, 0])
        return x

    return Vehicle(
        {"f": model.f, "h": sensor, "Q": noise**2, "R": 0.05**2, "space": model.space},
        {"u": np.tile([0, 0, 0.8], (STEPS, 1)), "dt": np.full(STEPS, dt)},
        np.r_[models.quaternion_from_vector([0, 0, yaw]), 0, 0, 0],
        np.repeat([0.05, 1e-3], 3),
        [kb.NonlinearEquality(level, 0)],
        lambda x: np.abs(2 * (x[:, 2] * x[:, 3] + x[:, 0] * x[:, 1])),
        move,
        lambda x, rng: sensor(x) + rng.normal(0, 0.05, 6),
    )


def car(yaw):
    """Strapdown navigation round a bend. The truth slides, by about what the constraint allows."""
    model, dt = models.strapdown(accel_noise=0.02), 0.02
    deviations, turn = np.sqrt(model.Q(dt)), about_z(yaw)

    def move(x, rng, u, dt):
        draw = deviations * rng.normal(size=15)
        return plus(model.space, model.f(x, u, dt), np.r_[draw[:3], turn @ draw[3:6], draw[6:]])

    return Vehicle(
        model._asdict() | {"R": 0.1},
        {"u": np.tile([0, 4, 9.81, 0, 0, 0.5], (STEPS, 1)), "dt": np.full(STEPS, dt)},
        np.r_[0, 0, 0, turn @ [8, 0, 0], models.quaternion_from_vector([0, 0, yaw]), np.zeros(6)],
        np.repeat([0.5, 0.2, 0.02, 0.02, 0.002], 3),
        [models.no_side_slip(1.0)],
        lambda x: 0 * x[:, 0],
        move,
        lambda x, rng: x[:3] + turn @ rng.normal(0, 0.1**0.5, 3),
    )


def box(_yaw):
    """As in ByteTrack: a centre, a height and their rates, with all noise in proportion to it."""
    F, shares = np.kron([[1, 1], [0, 1]], np.eye(3)), np.repeat([1 / 200, 1 / 8000], 3)
    Q, R = kb.trace(lambda x: (shares * x[2]) ** 2), kb.trace(lambda x: (x[2] / 20) ** 2)
    return Vehicle(
        {"f": kb.trace(lambda x: F @ x), "H": np.eye(3, 6), "Q": Q, "R": R},
        {},
        np.array([300, 200, 100, 1, -1, 0.2]),
        np.repeat([5, 0.2], 3),
        [kb.Bounds(lower=[-np.inf, -np.inf, 1, -9, -9, -0.1])],
        lambda x: -0.1 - x[:, 5],
        lambda x, rng: np.maximum(F @ x + shares * x[2] * rng.normal(size=6), [-1e9] * 5 + [-0.1]),
        lambda x, rng: x[:3] + x[2] / 20 * rng.normal(size=3),
    )


VEHICLES = {build.__name__: build for build in (odometry, gimbal, car, box)}


@functools.cache
def journey(name, yaw):
    """Return the vehicle, a guess at its start, its true states, and the measurements.

    Under another `yaw` the whole world is turned about the vertical, with the same noise.
    """
    vehicle, rng = VEHICLES[name](yaw), np.random.default_rng(3)
    x, states, zs = vehicle.start, [], []
    for k in range(STEPS):
        x = vehicle.move(x, rng, **{key: values[k] for key, values in vehicle.inputs.items()})
        states.append(x)
        zs.append(vehicle.sense(x, rng))
    error = vehicle.deviations * rng.normal(size=len(vehicle.deviations))
    guess = plus(vehicle.arguments.get("space", ()), vehicle.start, turned(name, yaw, error))
    return vehicle, guess, np.array(states), np.array(zs)


def turned(name, yaw, errors):
    """Errors in the world's frame turn with it, and those in the body's do not."""
    errors, turn = np.array(errors), about_z(yaw).T
    if name == "odometry":
        errors[..., :2] = errors[..., :2] @ turn[:2, :2]
    if name == "car":
        errors[..., :3], errors[..., 3:6] = errors[..., :3] @ turn, errors[..., 3:6] @ turn
    return errors
