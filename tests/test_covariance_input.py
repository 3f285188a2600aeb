"""Covariances that are semidefinite only to the digits that they came with."""

import numpy as np
import pytest

import kalbound as kb
from support import assert_covariance, random_covariance


def accepted(Q):
    kf = kb.KalmanFilter(F=np.eye(len(Q)), Q=Q, x=np.zeros(len(Q)), P=0)
    kf.predict()
    assert_covariance(kf.P)
    return kf.P


def assert_near(found, wanted, tolerance):
    deviations = np.sqrt(np.diagonal(wanted))
    assert np.abs((found - wanted) / np.outer(deviations, deviations)).max() < tolerance


def test_the_variances_stay_and_the_correlation_becomes_one():
    Q = [[3.086e-7, 1.852e-5], [1.852e-5, 1.111e-3]]
    shared = np.sqrt(Q[0][0] * Q[1][1])
    assert_near(accepted(Q), [[Q[0][0], shared], [shared, Q[1][1]]], 1e-14)


@pytest.mark.parametrize("digits", [3, 4, 6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_singular_matrix_typed_to_a_few_digits(digits, dtype, rng):
    for _ in range(100):
        n = rng.integers(2, 8)
        unit = 10 ** rng.uniform(-4, 4, n)
        Q = random_covariance(rng, n, rng.integers(1, n)) * np.outer(unit, unit)
        typed = np.array([[float(f"{entry:.{digits - 1}e}") for entry in row] for row in Q], dtype)
        assert_near(accepted(typed), Q, 2 * 10.0 ** (1 - digits))


def test_a_matrix_printed_to_eight_decimals():
    G = np.array([0.07**2 / 2, 0.07]) / 1.1
    for scale in np.linspace(1, 2, 20):
        Q = scale * np.outer(G, G)
        assert_near(accepted(Q.round(8)), Q, 2e-3)


def test_a_float32_matrix_times_a_float(rng):
    for _ in range(100):
        Q = random_covariance(rng, 6, 2)
        assert_near(accepted(Q.astype(np.float32).astype(float) * 0.37), 0.37 * Q, 1e-6)


@pytest.mark.parametrize("correlation", [2, 1.1, 1.01, 1.001, 1.00012345678])
def test_more_than_the_last_digit_explains_is_refused(correlation):
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        accepted([[1, correlation], [correlation, 1]])
