"""The smoother on problems that are feasible but nearly degenerate, and on those that are not."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import kalbound as kb
import reference
from kalbound import models
from support import assert_close, assert_feasible, corridor, corridor_measurements

INF = np.inf


@pytest.mark.parametrize("steps", [20, 2000])
def test_a_decay_without_noise_rests_on_its_bound_at_first(steps):
    decay = 0.5 ** np.arange(1, steps + 1)
    kf = kb.KalmanFilter(F=0.5, Q=0, H=1, R=0.01, x=0, P=1, constraints=kb.Bounds(upper=0.5))
    assert_allclose(kf.smooth(2 * decay).x[:400, 0], decay[:400], rtol=1e-12)


@pytest.mark.parametrize("q", [0, 1e-14])
def test_two_compartments_with_next_to_no_noise(q):
    F = np.array([[0.5, 0], [0.3, 0.9]])
    powers = np.array([np.linalg.matrix_power(F, t) for t in range(1, 61)])
    zs = powers @ [2, 0.2]
    kf = kb.KalmanFilter(F=F, Q=q, H=np.eye(2), R=0.01, x=[0, 0], P=1)
    M = powers.reshape(-1, 2)
    start = reference.solve_qp(
        np.eye(2) + M.T @ M / 0.01, -M.T @ zs.ravel() / 0.01, M, np.zeros(120), np.full(120, 0.5)
    )
    assert_close(kf.smooth(zs, constraints=kb.Bounds(0, 0.5)).x, powers @ start, 1e-7)


@pytest.mark.parametrize("speed", [1e4, 1e9, 1e16, 1e29])
def test_a_far_limit_changes_nothing(speed):
    kf, zs = kb.KalmanFilter(**corridor()), corridor_measurements(200)
    with_it, without = (
        kf.smooth(zs, constraints=kb.Bounds([-0.8, -0.8, -own, -own], [0.8, 0.8, own, own]))
        for own in (speed, INF)
    )
    assert with_it.active.any()
    assert_close(with_it.x, without.x, 1e-12)


def test_an_equality_and_a_box_with_rank_deficient_noise():
    G = np.kron([[0.01**2 / 2], [0.01]], np.eye(2))
    model = corridor() | {"F": np.kron([[1, 0.01], [0, 1]], np.eye(2)), "Q": G @ G.T}
    model["constraints"] = [kb.Equality([1, -0.7, 0, 0], 0.1), kb.Bounds(-0.5, 0.5)]
    zs = corridor_measurements(300) + np.linspace(-1, 2, 300)[:, None]
    out = kb.KalmanFilter(**model).smooth(zs)
    assert out.active.any()
    assert_feasible(out.x, model["constraints"])

    # Neither OSQP nor PIQP solves this. So hold what the answer rests on, in the unit noises behind
    # the states, and check the conditions of an optimum.
    maps = [np.eye(4, 604)]
    for k in range(300):
        maps.append(model["F"] @ maps[-1] + G @ np.eye(2, 604, 4 + 2 * k))
    M, rests = np.array(maps[1:]), np.abs(out.x) > 0.5 - 1e-13
    sensor, held = M[:, :2].reshape(600, 604) / 0.5, np.vstack([M[rests], M[:, 0] - 0.7 * M[:, 1]])
    system = np.block([[np.eye(604) + sensor.T @ sensor, held.T], [held, 0 * held @ held.T]])
    solution = np.linalg.solve(
        system, np.r_[sensor.T @ zs.ravel() / 0.5, out.x[rests], [0.1] * 300]
    )
    assert_close(out.x, M @ solution[:604], 1e-8)
    assert (solution[604:-300] * out.x[rests] > 0).all()


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("limit", [INF, 0.999])
def test_a_line_from_a_diffuse_start_is_least_squares(square_root, limit):
    zs, t = np.array([1, 2.002, 2.999, 4.003, 4.998]), np.arange(5)
    out = kb.KalmanFilter(
        F=[[1, 1], [0, 1]], H=[1, 0], Q=0, R=1e-6, x=[0, 0], P=1e12, square_root=square_root
    ).smooth(zs, constraints=kb.Bounds(upper=[INF, limit]))
    slope = min(0.9997, limit)
    assert_close(out.x, np.column_stack([zs.mean() + slope * (t - 2), np.full(5, slope)]))
    assert_allclose(out.P[:, 1, 1], 1e-7, rtol=1e-6)


@pytest.mark.parametrize(
    ("motion", "dt", "limits"),
    [
        (models.constant_velocity(1), 0.1, [1, 0.5]),
        (models.constant_velocity(1), 0.001, [1, 0.5]),
        (models.constant_acceleration(1), 0.01, [1, INF, INF]),
    ],
)
def test_long_stretches_on_a_limit(motion, dt, limits, rng):
    n, limits = len(limits), np.array(limits)
    model = {"F": motion.F(dt), "Q": motion.Q(dt), "H": np.eye(1, n), "R": 0.09 * np.eye(1)}
    model |= {"x": np.zeros(n), "P": np.eye(n), "constraints": [kb.Bounds(-limits, limits)]}
    zs = 1.3 * np.sin(0.5 * dt * np.arange(4000))[:, None] + rng.normal(0, 0.3, (4000, 1))
    out = kb.KalmanFilter(**model).smooth(zs)
    assert out.active.sum() > 200
    assert_close(out.x, reference.trajectory_by_piqp(zs, **model), 1e-5)


def test_a_bound_on_a_state_that_an_equality_pins(rng):
    constraints = [kb.Equality([1, 0], 0), kb.Bounds(0, [0.15, INF])]
    kf = kb.KalmanFilter(F=[[1, 0.1], [0, 1]], H=[0, 1], Q=0, R=1, x=[0.3, 0.7], P=[[2, 1], [1, 3]])
    assert np.abs(kf.smooth(rng.normal(size=50), constraints=constraints).x).max() < 1e-14


@pytest.mark.parametrize("steps", [30, 3000])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_conflict_is_named_and_nothing_is_printed(steps, noise, capfd):
    G = noise * np.array([0.5, 1])  # a speed of 0.1 or more crosses the room in 20 steps
    limits = [kb.Bounds(upper=[1, INF]), kb.Bounds(lower=[-1, 0.1])]
    kf = kb.KalmanFilter(F=[[1, 1], [0, 1]], H=[1, 0], Q=np.outer(G, G), R=1, x=[0, 0], P=1)
    assert kf.smooth(np.zeros(21), constraints=limits).x[-1, 0] == pytest.approx(1)
    with pytest.raises(kb.InfeasibleError, match=r"no trajectory .* steps \d+ to") as caught:
        kf.smooth(np.zeros(steps), constraints=limits)
    assert set(caught.value.rows) == {(0, 0), (1, 0), (1, 1)}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("f", "error"),
    [(lambda x: x + 1, kb.InfeasibleError), (lambda x: x + 1 + x * x / 9, kb.NumericalError)],
)
def test_only_a_linear_model_proves_a_conflict(f, error):
    kf = kb.ExtendedKalmanFilter(f=f, H=1, Q=0, R=1, x=0, P=1, constraints=kb.Bounds(0, 1))
    with pytest.raises(error, match="no trajectory"):
        kf.smooth(np.zeros(5))


def test_a_curved_limit_without_noise(rng):
    t = np.arange(1, 41)[:, None] / 10
    zs = t * [3, 1] + rng.normal(0, 0.1, (40, 2))
    speed = kb.NonlinearInequality(kb.trace(lambda x: x[2:] @ x[2:]), 1)
    out = kb.KalmanFilter(**corridor() | {"Q": 0, "constraints": speed}).smooth(zs)

    def states(y):
        velocity = np.array([np.cos(y[2]), np.sin(y[2])])
        return np.c_[y[:2] + t * velocity, np.tile(velocity, (40, 1))]

    best = optimize.least_squares(
        lambda y: np.r_[y[:2], (states(y)[:, :2] - zs).ravel() / 0.5],
        [0, 0, 0.3],
        xtol=1e-15,
        ftol=1e-15,
    )
    assert not out.status.any()
    assert_close(out.x, states(best.x), 1e-6)


def test_a_touching_limit_beside_one_that_is_reached():
    angles = 0.5 - 0.05 * np.arange(1, 21)
    zs = np.column_stack([np.cos(angles), np.sin(angles)])
    unit = kb.NonlinearEquality(kb.trace(lambda x: x @ x), 1)
    kf = kb.KalmanFilter(F=np.eye(2), H=np.eye(2), Q=0.01, R=0.01, x=zs[0], P=0.01)
    touching, plain = (
        kf.smooth(zs, constraints=[unit, kb.Bounds([-1, -0.3], upper)]) for upper in (1, INF)
    )
    assert plain.active.any()
    assert not touching.status.any()
    assert_close(touching.x, plain.x, 1e-5)


@pytest.mark.parametrize("is_traced", [True, False])
def test_the_state_before_the_first_stays_in_the_domain(is_traced):
    def fill(x, sqrt=np.sqrt if is_traced else math.sqrt):
        return x + 0.5 - 0.1 * sqrt(x[0] + 0.01)

    f = kb.trace(lambda x: fill(x)) if is_traced else fill
    kf = kb.ExtendedKalmanFilter(f=f, H=1, Q=1e-8, R=0.01, x=1, P=1, constraints=kb.Bounds(0))
    kf.prediction = None if is_traced else "project"  # an exception of its own passes through
    out, due = kf.smooth([0.0, 0.4, 0.9, 1.3]), [np.zeros(1)]
    for _ in range(4):
        due.append(fill(due[-1]))
    assert not out.status.any()
    assert_close(out.x, np.array(due[1:]), 1e-5)
