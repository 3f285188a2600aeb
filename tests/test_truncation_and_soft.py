"""What goes beyond a projection: truncated moments and soft constraints."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import kalbound as kb
from support import assert_close, assert_feasible, random_covariance

INF = np.inf


def truncated(x, P, constraints):
    return kb.constrain(x, P, constraints, kb.Truncation())


@pytest.mark.parametrize(
    "limits", [(-1, 1), (0, INF), (-INF, -3), (-5, 0.3), (2.5, 4), (8, INF), (30, INF), (-31, -30)]
)
def test_one_bound_equals_truncnorm(limits):
    mean, variance = stats.truncnorm.stats(*limits, loc=1, scale=2, moments="mv")
    out = truncated(1, 4, kb.Bounds(*(1 + 2 * np.array(limits))))
    assert (out.x[0], out.P[0, 0]) == pytest.approx((mean, variance), abs=1e-8)


@pytest.mark.parametrize(
    "limits", [(30, INF), (1000, INF), (0.3, 0.3 + 1e-7), (-0.2, 0.2), (1.9, 2.5)]
)
def test_far_tails_and_narrow_bands_keep_their_relative_accuracy(limits):
    with mpmath.workdps(60):
        a, b = mpmath.mpf(limits[0]), mpmath.mpf(min(limits[1], 1e6))
        mass = mpmath.ncdf(-a) - mpmath.ncdf(-b)
        mean = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
        variance = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass - mean**2
    out = truncated(0, 1, kb.Bounds(*limits))
    assert out.x[0] == pytest.approx(float(mean), rel=1e-12, abs=1e-15)
    assert out.P[0, 0] == pytest.approx(float(variance), rel=1e-10, abs=0)


def test_one_row_moves_the_correlated_states_with_it(rng):
    x, P, c = rng.normal(size=3), random_covariance(rng, 3), rng.normal(size=3)
    deviation = np.sqrt(c @ P @ c)
    mean, variance = stats.truncnorm.stats(-INF, -0.5, moments="mv")
    limit = c @ x - 0.5 * deviation
    gain = P @ c / deviation
    for constraint in (kb.Inequality(c, limit), kb.Inequality([c, 2 * c], [limit, 2 * limit])):
        out = truncated(x, P, constraint)
        assert_close(out.x, x + gain * mean)
        assert_close(out.P, P + np.outer(gain, gain) * (variance - 1))


def test_several_rows_agree_with_rejection_sampling_in_any_order(rng):
    x, P = np.array([0.8, -0.3, 0.2]), random_covariance(rng, 3)
    C, d = rng.normal(size=(3, 3)), np.array([0.5, 1.0, 0.8])
    constraints = [kb.Bounds(-1, 1), kb.Inequality(C, d)]
    out = truncated(x, P, constraints)
    samples = rng.multivariate_normal(x, P, 1_000_000)
    samples = samples[(np.abs(samples) <= 1).all(axis=1) & (samples @ C.T <= d).all(axis=1)]
    # Expectation propagation is an approximation. docs/methods.md states these limits.
    deviations = samples.std(axis=0)
    assert (np.abs(out.x - samples.mean(axis=0)) < 0.03 * deviations).all()
    assert np.sqrt(out.P.diagonal()) == pytest.approx(deviations, rel=0.1)
    reordered = truncated(x, P, [kb.Inequality(C[::-1], d[::-1]), kb.Bounds(-1, 1)])
    assert_close(reordered.x, out.x)
    assert_close(reordered.P, out.P)


def test_the_truncated_mean_is_feasible_from_far_outside(rng):
    for _ in range(200):
        constraints = [
            kb.Bounds(0, 1),
            kb.Equality(np.ones(4), 1),
            kb.Inequality(rng.normal(size=4), 1),
        ]
        x = rng.normal(size=4) * 10 ** rng.uniform(0, 3)
        assert_feasible(truncated(x, random_covariance(rng, 4), constraints).x, constraints)


def test_a_soft_equality_is_a_pseudo_measurement(rng):
    x, P, A = rng.normal(size=4), random_covariance(rng, 4), rng.normal(size=(2, 4))
    kf = kb.KalmanFilter(x=x, P=P, H=A, R=[0.1, 2])
    kf.update([1, 2])
    for method in (kb.Projection(), kb.Truncation()):
        out = kb.constrain(x, P, kb.Equality(A, [1, 2], variance=[0.1, 2]), method)
        assert_close(out.x, kf.x)
        assert_close(out.P, kf.P)


def test_a_soft_inequality_is_a_quadratic_penalty_and_never_infeasible(rng):
    x, P = rng.normal(size=3), random_covariance(rng, 3)
    C, d = np.array([[1.0, 1, 0], [-1, -1, 0], [0, 0, 1]]), np.array([-1.0, -1, 50])
    constraints = [
        kb.Inequality(C, d, variance=0.2),
        kb.NonlinearInequality(lambda y: y @ y, 0.1, variance=0.5),
        kb.Bounds(0, None),
    ]

    def cost(y):
        penalty = (np.maximum(C @ y - d, 0) ** 2).sum() / 0.2 + max(y @ y - 0.1, 0) ** 2 / 0.5
        return (y - x) @ np.linalg.solve(P, y - x) + penalty

    best = optimize.minimize(cost, np.ones(3), bounds=[(0, None)] * 3, method="SLSQP", tol=1e-14)
    assert kb.constrain(x, P, constraints).x == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize("variance", [1e-12, 1e-30, 0])
def test_soft_becomes_hard_as_the_variance_vanishes(variance, rng):
    def constraints(**softness):
        return [kb.Bounds(-0.5, 0.5, **softness), kb.Equality([1, 2, 3], 1, **softness)]

    x, P = 3 * rng.normal(size=3), random_covariance(rng, 3)
    soft, hard = (
        kb.constrain(x, P, constraints(variance=variance)),
        kb.constrain(x, P, constraints()),
    )
    assert_close(soft.x, hard.x)
    assert_close(soft.P, hard.P)
