"""The moving horizon: against CasADi and do-mpc, and its growth with the window."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

import kalbound as kb

from .horizon_peers import Problem, with_casadi, with_do_mpc
from .timing import Entry, duration, heading, median_time, race, race_heading, race_row, row
from .workloads import corridor

STEPS = 10


def react(x: Any) -> Any:
    slowing = 2 * 0.016 * x[0] + 1
    return [x[0] / slowing, x[1] + 0.016 * x[0] ** 2 / slowing]


def on_the_corridor(count: int) -> Problem:
    model, limits, zs = corridor(2, count)
    return Problem(lambda x: casadi.mtimes(model["F"], x), model, -limits, limits, zs)


def in_the_reactor() -> Problem:
    rng, states = np.random.default_rng(0), [np.array([3.0, 1.0])]
    for _ in range(100):
        states.append(react(states[-1]) + rng.normal(0, 1e-3, 2))
    model = {"f": kb.trace(react), "H": np.ones((1, 2)), "x": np.array([0.1, 4.5])}
    model |= {"Q": 1e-6 * np.eye(2), "R": 0.01 * np.eye(1), "P": 36 * np.eye(2)}
    zs = np.sum(states[1:], axis=1, keepdims=True) + rng.normal(0, 0.1, (100, 1))
    return Problem(lambda x: casadi.vertcat(*react(x)), model, np.zeros(2), np.full(2, np.inf), zs)


def make_filter(problem: Problem, steps: int) -> Any:
    limits = kb.Bounds(problem.lower, problem.upper)
    return kb.ExtendedKalmanFilter(
        **problem.model, constraints=limits, method=kb.MovingHorizon(steps)
    )


def ours(problem: Problem, steps: int = STEPS, repeats: int = 20) -> Entry:
    """A Python loop of `step`, from the one after the window has filled."""
    rows = list(problem.zs[steps:])

    def prepare() -> Callable[[], Any]:
        filters = [make_filter(problem, steps) for _ in range(repeats)]
        for kf in filters:
            kf.run(problem.zs[:steps])

        def work() -> Any:
            for kf in filters:
                step = kf.step
                for z in rows:
                    x = step(z)
            return x

        return work

    return Entry(prepare, len(rows) * repeats)


def main() -> None:
    race_heading("The moving horizon, 10 steps, per `step`")
    for name, problem, tolerance in (
        ("Corridor", on_the_corridor(400), 1e-6),
        ("Reactor", in_the_reactor(), 1e-3),  # we iterate once a step
    ):
        kf, own = make_filter(problem, STEPS), ours(problem)
        windows = [(kf.step(z), kf.window)[1] for z in problem.zs]
        peer = with_casadi(problem, windows)
        race_row(name, "CasADi, SQP on qrqp", race(own, peer, tolerance=tolerance))
        if "f" in problem.model:
            peer = with_casadi(problem, windows, max_iter=1)
            race_row(name, "The same, one iteration", race(own, peer, tolerance=tolerance))
        peer = with_do_mpc(problem, STEPS)
        race_row(name, "do-mpc", race(own, peer, tolerance=0.6, rounds=3))

    heading("Its growth, on the corridor", "Steps", "Time per `step`", "Per step of the window")
    for steps in (10, 20, 30, 50, 100, 300):
        seconds = median_time(ours(on_the_corridor(2000 + steps), steps, 1))
        row([steps, duration(seconds), duration(seconds / steps)])
