import numpy as np
import pytest
from scipy import optimize
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kalbound as kb
import reference
from support import (
    assert_close,
    assert_covariance,
    assert_feasible,
    assert_same_state,
    corridor,
    corridor_measurements,
    random_constraints,
    random_covariance,
    random_measurements,
    random_model,
)


@pytest.mark.parametrize("variant", ["plain", "square_root", "singular", "time_varying"])
def test_unconstrained_equals_statsmodels(variant, rng):
    steps, n, m = 30, 4, 3
    model, zs = random_model(rng, n, m), random_measurements(rng, steps, m)
    if variant == "singular":  # one state is known exactly, and another has no noise
        model["F"][0], model["P"] = np.eye(n)[0], np.diag([0.0, 1, 1, 1])
        model["Q"], model["x"] = np.diag([0, 0, 0.3, 0.1]), np.ones(n)
    series = {name: np.tile(model[name], (steps, 1, 1)) for name in "FHQR"}
    if variant == "time_varying":
        series = {
            name: values * rng.uniform(0.5, 1, (steps, 1, 1)) for name, values in series.items()
        }
    kf = kb.KalmanFilter(**model, square_root=variant == "square_root")
    out = kf.smooth(zs, **series)

    peer = KalmanSmoother(m, n, tolerance=0)
    peer.bind(zs.copy())
    F, H, Q, R = (np.moveaxis(series[name], 0, -1) for name in "FHQR")
    peer["design"], peer["obs_cov"], peer["selection"] = H, R, np.eye(n)
    peer["transition"], peer["state_cov"] = np.roll(F, -1, axis=2), np.roll(Q, -1, axis=2)
    first = F[..., 0]
    peer.initialize_known(first @ model["x"], first @ model["P"] @ first.T + Q[..., 0])
    expected = peer.smooth()
    assert_close(out.x, expected.smoothed_state.T)
    assert_close(out.P, expected.smoothed_state_cov.T)
    assert_close(out.log_likelihood, expected.llf_obs)
    assert_covariance(out.P)
    assert_same_state(kf, kb.KalmanFilter(**model))


@pytest.mark.parametrize("variant", ["mixed", "soft", "singular_noise", "equality"])
def test_constrained_equals_a_dense_solve(variant, rng):
    model, zs = random_model(rng, 4, 2), random_measurements(rng, 12, 2)
    constraints = random_constraints(rng, 4)
    if variant == "soft":
        constraints += [
            kb.Bounds(-0.1, 0.1, variance=0.2),
            kb.Equality([1, 0, 1, 0], 1, variance=1),
        ]
    if variant == "singular_noise":
        model["Q"] = random_covariance(rng, 4, rank=2)
    if variant == "equality":
        constraints = constraints[2:]
    out = kb.KalmanFilter(**model, constraints=constraints).smooth(zs)
    assert_close(
        out.x, reference.most_probable_trajectory(zs, **model, constraints=constraints), 1e-6
    )
    assert_feasible(out.x, constraints)


def test_the_trajectory_is_not_a_projection_of_each_step():
    model, zs = corridor(), corridor_measurements(60)
    out = kb.KalmanFilter(**model).smooth(zs)
    assert_close(out.x, reference.most_probable_trajectory(zs, **model), 1e-6)
    free = kb.KalmanFilter(**model).smooth(zs, constraints=[])
    each = [kb.constrain(x, P, model["constraints"]).x for x, P in zip(free.x, free.P, strict=True)]
    assert np.abs(out.x - each).max() > 0.01
    assert_close(out.P, free.P)
    assert out.active.any()


def test_a_long_run_with_limits_that_vary():
    steps = 5000
    upper = np.c_[0.9 + 0.1 * np.cos(np.arange(steps) / 50), np.full((steps, 3), 0.6)]
    out = kb.KalmanFilter(**corridor()).smooth(
        corridor_measurements(steps), constraints=kb.Bounds(-1, upper)
    )
    assert (out.x <= upper).all()
    assert (out.x >= -1).all()
    assert (out.x[:, 0] > upper[:, 0] - 1e-7).sum() > 20


def test_no_feasible_trajectory_is_an_error():
    kf = kb.KalmanFilter(F=1, B=1, H=1, Q=0, R=1, x=0, P=1, constraints=kb.Bounds(0, 1))
    with pytest.raises(kb.InfeasibleError, match="no trajectory"):
        kf.smooth(np.zeros(5), u=1)


def f(x):
    return np.array([x[0] + 0.2 * x[1], x[1] - 0.5 * np.sin(x[0])])


def test_the_extended_smoother_follows_the_textbook_recursion(rng):
    arguments = {"f": kb.trace(f), "H": [1, 0], "Q": 0.05, "R": 0.1, "x": [1, 0], "P": 1}
    zs = rng.normal(size=15)
    filtered = kb.ExtendedKalmanFilter(**arguments).run(zs)
    x = filtered.x.copy()
    for k in reversed(range(14)):
        F, P = arguments["f"].jacobian(x[k]), filtered.P[k]
        x[k] += P @ F.T @ np.linalg.solve(F @ P @ F.T + 0.05 * np.eye(2), x[k + 1] - f(x[k]))
    assert_close(kb.ExtendedKalmanFilter(**arguments).smooth(zs).x, x)


def test_a_nonlinear_problem_is_iterated_to_its_optimum(rng):
    zs = 0.8 * np.sin(np.arange(10) / 3) + rng.normal(0, 0.2, 10)
    constraints = [kb.Bounds(-0.6, 0.6), kb.NonlinearInequality(lambda x: x @ x, 0.45)]
    out = kb.ExtendedKalmanFilter(
        f=kb.trace(f),
        h=lambda x: np.sin(x[0]),
        Q=0.05,
        R=0.04,
        x=[0, 0],
        P=1,
        constraints=constraints,
    ).smooth(zs)

    def cost(flat):
        x = flat.reshape(11, 2)
        moves = ((x[1:] - f(x[:-1].T).T) ** 2).sum() / 0.05
        return x[0] @ x[0] + moves + ((zs - np.sin(x[1:, 0])) ** 2).sum() / 0.04

    best = optimize.minimize(
        cost,
        np.zeros(22),
        bounds=[(None, None)] * 2 + [(-0.6, 0.6)] * 20,
        constraints={
            "type": "ineq",
            "fun": lambda flat: 0.45 - (flat.reshape(11, 2)[1:] ** 2).sum(axis=1),
        },
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert_close(out.x, best.x.reshape(11, 2)[1:], 1e-5)
    assert not out.status.any()
