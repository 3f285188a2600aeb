"""Soft rows far beyond the number of states, which the core condenses."""

import numpy as np
import pytest
from scipy import optimize

import kalbound as kb
import reference
from support import assert_close, random_covariance

N = 4


def test_equalities_are_pseudo_measurements(rng):
    x, P = rng.normal(size=N), random_covariance(rng, N)
    A, b, variance = (
        rng.normal(size=(10_000, N)),
        rng.normal(size=10_000),
        rng.uniform(1, 9, 10_000),
    )
    information = np.linalg.inv(P) + A.T / variance @ A
    for method in (kb.Projection(), kb.Truncation()):
        out = kb.constrain(x, P, kb.Equality(A, b, variance=variance), method)
        assert_close(out.P, np.linalg.inv(information))
        assert_close(out.x, out.P @ (np.linalg.solve(P, x) + A.T @ (b / variance)))
        assert_close(out.multipliers, (A @ out.x - b) / variance)


@pytest.mark.parametrize("variance", [1e3, 1, 1e-4, 1e-9])
@pytest.mark.parametrize("offset", [-1, 0, 3], ids=["conflicting", "half", "few"])
def test_inequalities_meet_the_conditions_of_the_optimum(variance, offset, rng):
    x, P = 3 * rng.normal(size=N), random_covariance(rng, N)
    C, d = rng.normal(size=(10_000, N)), offset + rng.uniform(-1, 1, 10_000)
    out = kb.constrain(x, P, kb.Inequality(C, d, variance=variance))
    pulls = np.maximum(C @ out.x - d, 0) / variance
    hessian = np.linalg.inv(P) + C[pulls > 0].T @ C[pulls > 0] / variance
    newton = np.linalg.solve(hessian, np.linalg.solve(P, out.x - x) + C.T @ pulls)
    assert np.abs(newton).max() < 1e-9
    assert [row.row for row in out.active] == np.flatnonzero(pulls).tolist()
    assert out.status == kb.Status.OK
    assert_close(out.P, P, 1e-14)


@pytest.mark.parametrize("method", [kb.Projection(), kb.Projection("identity")], ids=repr)
@pytest.mark.parametrize("square_root", [False, True])
def test_they_mix_with_hard_rows_in_a_filter(method, square_root, rng):
    constraints = [
        kb.Inequality(rng.normal(size=(30, N)), rng.uniform(0, 1, 30), variance=0.2),
        kb.Bounds(-0.3, 0.3),
        kb.Equality(rng.normal(size=(12, N)), rng.normal(size=12), variance=30),
        kb.Equality(rng.normal(size=N), 0.05),
    ]
    model = {"F": np.eye(N), "H": np.eye(N), "Q": random_covariance(rng, N), "R": np.eye(N)}
    model.update(x=np.zeros(N), P=np.eye(N), constraints=constraints, method=method)
    kf, expected = kb.KalmanFilter(**model, square_root=square_root), reference.Filter(**model)
    for z in 3 * rng.normal(size=(10, N)):
        assert_close(kf.step(z), expected.step(z), 1e-7)
        assert_close(kf.P, expected.P)


def test_they_mix_with_a_curve(rng):
    x, P = rng.normal(size=N), random_covariance(rng, N)
    C, d = rng.normal(size=(200, N)), rng.uniform(0, 1, 200)
    ball = kb.NonlinearInequality(kb.trace(lambda y: np.sum((y - 1) ** 2)), 1)
    out = kb.constrain(x, P, [kb.Inequality(C, d, variance=5), ball])

    def cost(y):
        return (y - x) @ np.linalg.solve(P, y - x) + np.sum(np.maximum(C @ y - d, 0) ** 2) / 5

    within = optimize.NonlinearConstraint(ball.c, -np.inf, 1)
    best = optimize.minimize(cost, np.ones(N), constraints=within, method="SLSQP", tol=1e-13)
    assert out.x == pytest.approx(best.x, abs=1e-6)


def test_rows_out_of_reach_do_not_change_a_truncation(rng):
    x, P = rng.normal(size=N), random_covariance(rng, N)
    near = kb.Inequality(rng.normal(size=(5, N)), rng.normal(size=5), variance=0.3)
    far = kb.Inequality(rng.normal(size=(10_000, N)), np.full(10_000, 1e3), variance=0.3)
    few, many = (kb.constrain(x, P, rows, kb.Truncation()) for rows in ([near], [near, far]))
    assert_close(many.x, few.x, 1e-8)
    assert_close(many.P, few.P, 1e-8)
