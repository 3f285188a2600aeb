"""Truncation where double precision is short: far tails, thin sets, far origins and many rows."""

import itertools
import time

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import kalbound as kb
from support import assert_close, assert_covariance, random_covariance

both_forms = pytest.mark.parametrize("square_root", [False, True])


def truncated(x, P, constraints, square_root=False):
    """The moments after a step that leaves x and P as they are."""
    kf = kb.KalmanFilter(
        F=np.eye(len(x)),
        Q=0,
        x=x,
        P=P,
        constraints=constraints,
        method=kb.Truncation(),
        square_root=square_root,
    )
    kf.predict()
    assert kf.report.status & ~kb.Status.NO_MEASUREMENT == kb.Status.OK
    assert_covariance(kf.P)
    return kf.x, kf.P


@mpmath.workdps(90)
def propagated(x, P, C, d):
    """Textbook expectation propagation, with digits to spare for its subtractions."""
    mean, covariance = mpmath.matrix(list(x)), mpmath.matrix(P.tolist())
    sites = [(0, 0)] * len(d)
    for _ in range(500):
        change = 0
        for i, c in enumerate(map(mpmath.matrix, C.tolist())):
            spread = covariance * c
            m, v = (c.T * mean)[0], (c.T * spread)[0]
            cavity_v = 1 / (1 / v - sites[i][0])
            cavity_m = cavity_v * (m / v - sites[i][1])
            t = (mpmath.mpf(float(d[i])) - cavity_m) / mpmath.sqrt(cavity_v)
            hazard = mpmath.npdf(t) / mpmath.ncdf(t)
            new_m = cavity_m - mpmath.sqrt(cavity_v) * hazard
            new_v = cavity_v * (1 - hazard * (t + hazard))
            sites[i] = (1 / new_v - 1 / cavity_v, new_m / new_v - cavity_m / cavity_v)
            mean += spread * (new_m - m) / v
            covariance += spread * spread.T * (new_v - v) / v**2
            change = max(change, abs(new_m - m) / mpmath.sqrt(v), abs(new_v / v - 1))
        if change < 1e-9:
            return np.array(mean.tolist(), float).ravel(), np.array(covariance.tolist(), float)
    raise ArithmeticError("expectation propagation did not converge")


def assert_moments(found, wanted, tolerance=1e-6):
    """In the wanted standard deviations."""
    deviations = np.sqrt(wanted[1].diagonal())
    assert np.abs((found[0] - wanted[0]) / deviations).max() < tolerance
    assert np.abs((found[1] - wanted[1]) / np.outer(deviations, deviations)).max() < tolerance


@both_forms
def test_rows_that_only_matter_on_the_way_in_leave_no_trace(square_root):
    C, d = np.array([[1, -2], [0, -1], [-4, -4]]), np.array([1, 2, 2])
    # The true moments, on a grid across the last row and along it.
    across, along = np.meshgrid(np.arange(0.5, 800) * 2e-4, np.linspace(-8, 4, 1201))
    points = np.c_[(across + along).ravel(), (across - along).ravel()] - 0.25
    points = points[(points @ C.T <= d).all(axis=1)]
    weights = special.softmax(-((points - [-96, -92]) ** 2).sum(axis=1) / 2)
    wanted = weights @ points, np.cov(points.T, aweights=weights, ddof=0)
    for order in map(list, itertools.permutations(range(3))):
        x, P = truncated([-96, -92], 1, kb.Inequality(C[order], d[order]), square_root)
        assert_moments((x, P), wanted, 2e-4)
        assert_moments((x, P), propagated([-96, -92], np.eye(2), C, d))


@both_forms
@pytest.mark.parametrize("distance", [1, 100])
def test_far_tails_in_any_order_and_units(distance, square_root, rng):
    for _ in range(8):
        x, P = distance * rng.normal(size=3), random_covariance(rng, 3)
        C, d = rng.normal(size=(5, 3)), rng.uniform(0.5, 2, 5)
        wanted = propagated(x, P, C, d)
        assert_moments(truncated(x, P, kb.Inequality(C, d), square_root), wanted)
        unit, size, order = (
            10 ** rng.uniform(-8, 8, 3),
            10 ** rng.uniform(-8, 8, 5),
            [3, 1, 4, 0, 2],
        )
        rows = kb.Inequality((size[:, None] * C / unit)[order], (size * d)[order])
        mean, covariance = truncated(x * unit, P * np.outer(unit, unit), rows, square_root)
        assert_moments((mean / unit, covariance / np.outer(unit, unit)), wanted)


@pytest.mark.parametrize("distance", [1e3, 1e5])
def test_far_from_the_set_each_active_row_has_an_exponential_slack(distance, rng):
    """Plain sweeps cycle on about one of these in ten."""
    checked = 0
    for _ in range(100):
        x, P = distance * rng.normal(size=4), random_covariance(rng, 4)
        C, d = rng.normal(size=(12, 4)), rng.uniform(0.5, 2, 12)
        mean, _ = truncated(x, P, kb.Inequality(C, d))
        W = np.linalg.inv(P)
        mode = kb.solve_qp(W, -W @ x, C=C, d=d)
        active = list(mode.active)
        rates = mode.multipliers[active]
        others = np.delete(d - C @ mode.x, active)
        if len(active) == 4 and rates.min() > 30 and others.min() > 0.3:
            checked += 1
            assert (d - C @ mean)[active] * rates == pytest.approx(1, rel=0.1)
    assert checked > 10


@both_forms
@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("shape", ["small", "flat"])
def test_a_thin_set(shape, width, square_root, rng):
    for _ in range(4):
        x, P = rng.normal(size=2), random_covariance(rng, 2)
        corners = rng.normal(size=(3, 2)) * (width, width if shape == "small" else 1)
        C = (np.roll(corners, 1, axis=0) - corners) @ [[0, 1], [-1, 0]]
        C *= np.sign(((corners - corners.mean(axis=0)) * C).sum(axis=1))[:, None]
        d = (C * corners).sum(axis=1)
        found = truncated(x, P, kb.Inequality(C, d), square_root)
        assert_moments(found, propagated(x, P, C, d), max(1e-6, 1e-12 / width))


@both_forms
def test_a_set_without_volume(square_root, rng):
    for _ in range(20):
        x, P = rng.normal(size=3), random_covariance(rng, 3)
        corner = [kb.Bounds([0, 0, -np.inf]), kb.Inequality([1, 1, 0], 0)]
        wanted = kb.constrain(x, P, kb.Equality(np.eye(3)[:2], [0, 0]))
        mean, covariance = truncated(x, P, corner, square_root)
        assert_close(mean, wanted.x)
        assert_close(covariance, wanted.P)


@both_forms
def test_a_singular_covariance_is_truncated_within_its_range(square_root, rng):
    for _ in range(8):
        basis, y = rng.normal(size=(4, 2)), 10 * rng.normal(size=2)
        C, d = rng.normal(size=(5, 4)), rng.uniform(0.5, 2, 5)
        mean, covariance = propagated(y, np.eye(2), C @ basis, d)
        found = truncated(basis @ y, basis @ basis.T, kb.Inequality(C, d), square_root)
        assert_moments(found, (basis @ mean, basis @ covariance @ basis.T))


@both_forms
def test_neither_the_origin_nor_limits_out_of_reach_matter(square_root, rng):
    origin = np.array([6e6, -5e5, 4e6])
    for _ in range(20):
        x, P = 5 * rng.normal(size=3), random_covariance(rng, 3)
        C, d = rng.normal(size=(5, 3)), rng.uniform(0.5, 2, 5)
        wanted = truncated(x, P, kb.Inequality(C, d), square_root)
        mean, covariance = truncated(x + origin, P, kb.Inequality(C, d + C @ origin), square_root)
        assert_moments((mean - origin, covariance), wanted)
        idle = [kb.Bounds(-1e29, 1e29), kb.Inequality(-C, np.full(5, 1e29))]
        assert_moments(truncated(x, P, [*idle, kb.Inequality(C, d)], square_root), wanted, 1e-12)


def test_the_square_root_form_truncates_a_variance_that_P_cannot_hold():
    kf = kb.KalmanFilter(
        x=[0, 0], P=1, H=[1, -1], R=1e-18, square_root=True, method=kb.Truncation()
    )
    x = kf.update(0, constraints=kb.Inequality([1, -1], 0))
    assert x[0] - x[1] == pytest.approx(-1e-9 * stats.halfnorm.mean(), rel=1e-5)


def test_multiples_of_a_row_count_once_among_many(rng):
    C, d = rng.normal(size=(40, 4)) * (1, 1e-20, 1e20, 1), rng.uniform(1, 2, 40)
    P = np.diag([1, 1e40, 1e-40, 1])
    wanted = truncated(np.zeros(4), P, kb.Inequality(C, d))
    rows, size = rng.permutation(np.arange(400) % 40), 10 ** rng.uniform(-3, 3, 400)
    repeated = kb.Inequality(size[:, None] * C[rows], size * d[rows])
    assert_moments(truncated(np.zeros(4), P, repeated), wanted, 1e-9)


def test_the_time_grows_about_as_the_rows_do(rng):
    def seconds(count):
        rows = kb.Inequality(rng.normal(size=(count, 4)), np.full(count, 100))
        start = time.process_time()
        kb.constrain(np.zeros(4), 1, rows, kb.Truncation())
        return time.process_time() - start

    # Comparing every pair would make the ratio 900.
    assert seconds(60_000) < 200 * max(seconds(2000), 1e-3)
