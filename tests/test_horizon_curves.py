"""The moving horizon where a tangent or a whole turn could mislead it."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from kalbound import models
from support import assert_close

SQUARED = kb.trace(lambda x: x @ x)
UNIT = kb.NonlinearEquality(SQUARED, 1)
PLANE = {"F": np.eye(2), "H": np.eye(2)}


def on_circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("square_root", [False, True])
def test_a_unit_vector_is_found_at_once_from_a_vague_start(square_root):
    kf = kb.KalmanFilter(
        **PLANE,
        Q=0.0025,
        R=0.01,
        x=[1, 0],
        P=100,
        constraints=UNIT,
        method=kb.MovingHorizon(),
        square_root=square_root,
    )
    zs = on_circle(np.full(6, 3.0))
    assert_close(kf.run(zs).x, zs, 1e-3)
    assert_array_equal(copy.copy(kf).step([0, 1]), kf.step([0, 1]))


def test_a_unit_vector_under_wild_noise(rng):
    for _ in range(20):
        zs = on_circle(rng.uniform(0, 6) + 0.05 * np.arange(30)) + rng.normal(0, 0.7, (30, 2))
        kf = kb.KalmanFilter(
            **PLANE, Q=0.01, R=0.5, x=[1, 0], P=1, constraints=UNIT, method=kb.MovingHorizon()
        )
        kf.run(zs)
        assert_allclose(np.hypot(*kf.window.T), 1, atol=1e-9)


@pytest.mark.parametrize("iterations", [1, 2])
def test_a_level_attitude_keeps_its_heading_uncertain(iterations, rng):
    motion, h = models.attitude(0.02, 1e-4), models.direction_sensor([[0, 0, 1], [1, 0, 0]])
    level = kb.NonlinearEquality(kb.trace(lambda x: models.rotate(x[:4], [0, 0, 1.0])), [0, 0, 1])
    truth = [np.r_[models.quaternion_from_vector([0, 0, k / 10]), 0, 0, 0] for k in range(1, 101)]
    zs, rates = [h(x) for x in truth], rng.normal([0, 0, 1], 0.06, (100, 3))
    arguments = {"f": motion.f, "Q": motion.Q, "space": motion.space, "h": h, "R": 0.01}
    arguments |= {"x": truth[2], "P": [0.2] * 3 + [1e-3] * 3, "constraints": level}
    own, due = (
        kb.ExtendedKalmanFilter(**arguments, method=method).run(zs, u=rates, dt=0.1)
        for method in (kb.MovingHorizon(10, iterations), kb.Projection())
    )
    assert_allclose(own.P[:, 2, 2], due.P[:, 2, 2], rtol=0.02)
    assert np.abs(own.x - due.x).max() < 0.01


@pytest.mark.parametrize("iterations", [1, 5, 100])
def test_a_sharp_corner_without_noise(iterations):
    corner = kb.NonlinearInequality(kb.trace(lambda x: np.sqrt(x[0] ** 2 + 1e-4) - x[1]), 0)
    kf = kb.KalmanFilter(
        **PLANE,
        Q=0,
        R=0.01,
        x=[1, 1],
        P=1,
        constraints=corner,
        method=kb.MovingHorizon(15, iterations),
    )
    free = (1500 * np.array([1.25, -8.3]) + 1) / 1501
    due = kb.constrain(free, 1, corner).x
    assert_close(kf.run(np.tile([1.25, -8.3], (15, 1))).x[-1], due, 1e-4)


def test_one_iteration_follows_a_speed_limit_that_is_pressed_hard():
    arguments = models.constant_velocity(2)._asdict() | {"R": 0.01, "x": np.zeros(4), "P": 1}
    arguments["constraints"] = kb.NonlinearInequality(kb.trace(lambda x: x[2:] @ x[2:]), 1)
    zs = 6 * (on_circle(0.05 * np.arange(80)) - [1, 0])  # at three times the limit
    once, fully = (
        kb.KalmanFilter(**arguments, method=kb.MovingHorizon(10, iterations)).run(zs, dt=0.1).x
        for iterations in (1, 100)
    )
    assert np.hypot(*once[:, 2:].T).max() <= 1 + 1e-9
    assert np.abs(once - fully)[15:].max() < 0.02


def test_a_limit_that_touches_a_curve_does_not_hold_the_estimate():
    zs = on_circle(0.4 - 0.02 * np.arange(50))
    arguments = PLANE | {"Q": 1e-3, "R": 1e-3, "x": zs[0], "P": 0.01}
    bounded, plain = (
        kb.KalmanFilter(**arguments, constraints=own, method=kb.MovingHorizon()).run(zs).x
        for own in ([UNIT, kb.Bounds(-1, 1)], UNIT)
    )
    assert_close(bounded, plain, 1e-4)


@pytest.mark.parametrize("iterations", [1, 2, 30])
def test_it_does_not_matter_where_the_cut_lies(iterations, rng):
    drive = kb.trace(lambda x: [x[0] + np.cos(x[2]), x[1] + np.sin(x[2]), x[2]])
    zs, headings = np.arange(1, 13) + rng.normal(0, 0.5, (12, 2)) @ [1, 1j], []
    for turn in (0, 3, np.pi):
        sector = kb.Bounds([-np.inf, -np.inf, turn - 0.25], [np.inf, np.inf, turn + 0.25])
        kf = kb.ExtendedKalmanFilter(
            f=drive,
            H=np.eye(2, 3),
            Q=0.01,
            R=0.25,
            x=[0, 0, turn + 0.2],
            P=0.3,
            space=kb.Angle(2),
            constraints=sector,
            method=kb.MovingHorizon(5, iterations),
        )
        turned = zs * np.exp(1j * turn)
        headings.append(np.exp(1j * (kf.run(np.c_[turned.real, turned.imag]).x[:, 2] - turn)))
    assert_allclose(headings[1:], 2 * headings[:1], atol=1e-6)
