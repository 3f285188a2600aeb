"""Five simulated problems with known truth, for paper.py, methods.py and the benchmarks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import kalbound as kb

Array = NDArray[np.float64]


class Problem(NamedTuple):
    model: dict[str, Any]  # the arguments of a free ExtendedKalmanFilter
    constraint: Any
    simulate: Callable[[np.random.Generator], tuple[Array, Array]]  # gives (truth, zs)
    scored: list[int]  # the entries of the state that the truth is of
    inputs: dict[str, Any]


# The two experiments of Gupta and Hauser's section 7: a car weaves along a road 2 m wide.

T = np.pi / 10


def weave(rng: np.random.Generator, steps: int = 100) -> Array:
    phases = np.cumsum(T + rng.normal(0, np.sqrt(0.1), steps))
    return np.column_stack([phases, np.sin(np.r_[0, phases[:-1]] + T)])


def sine_step(x: Array) -> Array:
    return np.array([x[0] + T, x[1] + np.sin(x[0] + T) - np.sin(x[0])])


def sine_jacobian(x: Array) -> Array:
    return np.array([[1, 0], [np.cos(x[0] + T) - np.cos(x[0]), 1]])


def _simulate_first(rng: np.random.Generator) -> tuple[Array, Array]:
    path = weave(rng)
    return path[:, 1:], path + rng.normal(0, np.sqrt(10), path.shape)


FIRST_EXPERIMENT = Problem(
    {
        "f": sine_step,
        "F": sine_jacobian,
        "H": np.eye(2),
        "Q": 0.1 * np.eye(2),
        "R": 10 * np.eye(2),
        "x": np.array([0.0, 1.0]),
        "P": np.array([[1, 0.1], [0.1, 1]]),
        "linearize": "midpoint",
    },
    kb.Bounds([-np.inf, -1], [np.inf, 1]),
    _simulate_first,
    [1],
    {},
)


def autoregress(x: Array) -> Array:
    """The state is six lags, their coefficients, and a constant."""
    lags = np.concatenate([[x[:6] @ x[6:12] + x[12]], x[:5]])
    return np.concatenate([np.clip(lags, -1, 1), x[6:]])


_SHIFT = np.eye(13)
_SHIFT[:6] = np.eye(6, 13, -1)


def autoregress_jacobian(x: Array) -> Array:
    """It ignores the clipping, as the paper's does."""
    F = _SHIFT.copy()
    F[0, :6], F[0, 6:12], F[0, 12] = x[6:12], x[:6], 1
    return F


def _simulate_second(rng: np.random.Generator) -> tuple[Array, Array]:
    truth = weave(rng)[:, 1:]
    return truth, truth + rng.normal(0, np.sqrt(0.5), truth.shape)


_LAG_LIMITS = np.r_[np.ones(6), np.full(7, np.inf)]
SECOND_EXPERIMENT = Problem(
    {
        "f": autoregress,
        "F": autoregress_jacobian,
        "H": np.eye(1, 13),
        "Q": np.diag([0.1] + [1e-6] * 12),
        "R": np.array([[0.5]]),
        "x": np.eye(13)[0] + np.eye(13)[6],
        "P": 0.9 * np.eye(13) + 0.1,
        "linearize": "midpoint",
    },
    kb.Bounds(-_LAG_LIMITS, _LAG_LIMITS),
    _simulate_second,
    [0],
    {},
)


def _road_vehicle() -> Problem:
    """After Simon and Chia: north, east and their rates, on a straight road at 60 degrees."""
    heading, dt = np.radians(60), 3.0
    F = np.kron([[1, dt], [0, 1]], np.eye(2))
    B = dt * np.array([[0], [0], [np.sin(heading)], [np.cos(heading)]])
    A = np.kron(np.eye(2), [[1, -np.tan(heading)]])
    start, variances = np.array([0, 0, 10 * np.tan(heading), 10]), np.array([4.0, 4, 1, 1])
    us = np.resize([1.0, -1.0], (50, 1))
    along_road = np.eye(4) - np.linalg.pinv(A) @ A

    def simulate(rng: np.random.Generator) -> tuple[Array, Array]:
        states = [start]
        for u in us:
            states.append(F @ states[-1] + B @ u + along_road @ rng.normal(0, np.sqrt(variances)))
        positions = np.array(states)[1:, :2]
        return positions, positions + rng.normal(0, 30, positions.shape)

    model = {"F": F, "B": B, "H": np.eye(2, 4), "Q": variances, "R": 900, "x": start}
    return Problem(
        {**model, "P": [900, 900, 4, 4]}, kb.Equality(A, [0, 0]), simulate, [0, 1], {"u": us}
    )


def _batch_reactor() -> Problem:
    """After Haseltine and Rawlings: 2A -> B, with only the total pressure measured."""
    rate = 0.16 * 0.1

    def react(x: Array) -> Array:
        slowing = 2 * rate * x[0] + 1
        return np.array([x[0] / slowing, x[1] + rate * x[0] ** 2 / slowing])

    def simulate(rng: np.random.Generator) -> tuple[Array, Array]:
        states = [np.array([3.0, 1.0])]
        for _ in range(100):
            states.append(react(states[-1]) + rng.normal(0, 1e-3, 2))
        truth = np.array(states[1:])
        return truth, truth.sum(axis=1, keepdims=True) + rng.normal(0, 0.1, (100, 1))

    model = {"f": kb.trace(react), "H": [1, 1], "Q": 1e-6, "R": 0.01, "x": [0.1, 4.5], "P": 36}
    return Problem(model, kb.Bounds(lower=0), simulate, [0, 1], {})


def _positive_noise() -> Problem:
    """After Rao and Rawlings: the process noise is never negative. It is the third state."""
    F = np.array([[0.99, 0.2, 0], [-0.1, 0.3, 0], [0, 0, 0]])
    G, H = np.array([0, 1, 1.0]), np.array([1, -3, 0.0])

    def simulate(rng: np.random.Generator) -> tuple[Array, Array]:
        states = [np.r_[rng.normal(size=2), 0]]
        for noise in np.abs(rng.normal(size=100)):
            states.append(F @ states[-1] + G * noise)
        truth = np.array(states[1:])
        return truth[:, :2], (truth @ H + rng.normal(0, 0.1, 100))[:, None]

    model = {"F": F, "H": H, "Q": np.outer(G, G), "R": 0.01, "x": np.zeros(3), "P": 1}
    return Problem(model, kb.Bounds(lower=[-np.inf, -np.inf, 0]), simulate, [0, 1], {})


ROAD_VEHICLE, BATCH_REACTOR, POSITIVE_NOISE = _road_vehicle(), _batch_reactor(), _positive_noise()

METHODS = {
    "free": None,
    "W = I": kb.Projection("identity"),
    "W = P^-1": kb.Projection(),
    "restricted gain": kb.RestrictedGain(),
    "truncation": kb.Truncation(),
    "truncation, fed back": kb.Truncation(feedback=True),
}
WITH_HORIZON = {**METHODS, "moving horizon": kb.MovingHorizon(10)}


def make_filter(problem: Problem, method: str) -> kb.ExtendedKalmanFilter:
    own = WITH_HORIZON[method]
    constraints = [problem.constraint] if own else []
    return kb.ExtendedKalmanFilter(**problem.model, constraints=constraints, method=own)


class Trials(NamedTuple):
    """Each has one entry per run and step."""

    estimates: Array  # of the scored entries
    errors: Array  # the length of the error
    nees: Array  # per scored direction that has a variance, so that 1 is honest

    @property
    def rmse(self) -> float:
        """The mean of the runs' RMS errors."""
        return float(np.sqrt((self.errors**2).mean(axis=1)).mean())

    @property
    def standard_error(self) -> float:
        return float(np.sqrt((self.errors**2).mean(axis=1)).std() / np.sqrt(len(self.errors)))


def monte_carlo(problem: Problem, method: str, runs: int) -> Trials:
    """Every method sees the same runs."""
    rng, scored = np.random.default_rng(0), problem.scored
    trials = []
    for _ in range(runs):
        truth, zs = problem.simulate(rng)
        result = make_filter(problem, method).run(zs, **problem.inputs)
        error, P = result.x[:, scored] - truth, result.P[:, scored][:, :, scored]
        inverse = np.linalg.pinv(P, 1e-12, hermitian=True)
        directions = np.einsum("tij,tji->t", inverse, P)
        nees = np.einsum("ti,tij,tj->t", error, inverse, error) / directions
        trials.append((result.x[:, scored], np.linalg.norm(error, axis=1), nees))
    return Trials(*map(np.array, zip(*trials, strict=True)))
