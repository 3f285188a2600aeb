"""Problems and assertions that several test files use."""

import copy
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from reference import rows_of

PUBLIC_DATA = Path(os.environ.get("KALBOUND_DATA", "public-data")).resolve()


def needs_data(folder):
    reason = f"KALBOUND_DATA has no {folder}: see docs/data.md"
    return pytest.mark.skipif(not (PUBLIC_DATA / folder).is_dir(), reason=reason)


def random_covariance(rng, n, rank=None):
    root = rng.normal(size=(n, rank or 2 * n))
    return root @ root.T / root.shape[1]


def random_model(rng, n, m):
    """A stable, dense model with a full R."""
    return {
        "F": 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0],
        "H": rng.normal(size=(m, n)),
        "Q": random_covariance(rng, n) / 4,
        "R": random_covariance(rng, m),
        "x": np.zeros(n),
        "P": random_covariance(rng, n),
    }


def random_constraints(rng, n):
    """Bounds, inequalities and, if there is room, an equality. They hold near the origin."""
    constraints = [
        kb.Bounds(-rng.uniform(0.3, 1, n), rng.uniform(0.3, 1, n)),
        kb.Inequality(rng.normal(size=(2, n)), rng.uniform(0.3, 1, 2)),
    ]
    return [*constraints, kb.Equality(rng.normal(size=n), 0.05)] if n > 2 else constraints


def random_measurements(rng, steps, m):
    """Some are missing in part, and one as a whole."""
    zs = 2 * rng.normal(size=(steps, m))
    zs[rng.random(zs.shape) < 0.15] = np.nan
    zs[steps // 2] = np.nan
    return zs


def corridor(axes=2):
    """Constant velocity between walls and under a speed limit."""
    eye = np.eye(axes)
    limits = np.repeat([1.0, 0.6], axes)
    return {
        "F": np.kron([[1, 0.1], [0, 1]], eye),
        "H": np.kron([[1.0, 0]], eye),
        "Q": np.kron([[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]], eye),
        "R": 0.25 * eye,
        "x": np.zeros(2 * axes),
        "P": np.eye(2 * axes),
        "constraints": [kb.Bounds(-limits, limits)],
    }


def corridor_measurements(steps, axes=2, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.5, (steps, axes))
    return np.sin(0.05 * np.arange(steps)[:, None] + np.arange(axes)) + noise


def assert_close(actual, desired, tolerance=1e-9):
    """Entry by entry, to `tolerance` times the largest desired one."""
    scale = np.nanmax(np.abs(desired), initial=0)
    assert np.shape(actual) == np.shape(desired)
    assert_allclose(actual, desired, rtol=0, atol=tolerance * scale)


def assert_feasible(x, constraints):
    """Bounds exactly, and other rows to 1e-9 of their scale."""
    for constraint in constraints:
        rows = rows_of([constraint], x.shape[-1]).hard
        limit = np.where(np.isfinite(rows.upper), rows.upper, rows.lower)
        scale = np.abs(x) @ np.abs(rows.M).T + np.abs(limit)
        assert (rows.excess(x) <= (0 if isinstance(constraint, kb.Bounds) else 1e-9 * scale)).all()


def assert_covariance(P):
    assert_array_equal(P, np.swapaxes(P, -1, -2))
    values = np.linalg.eigvalsh(P)
    assert (values[..., 0] >= -1e-12 * values[..., -1]).all()


def assert_same_state(kf, other):
    assert_array_equal(kf.x, other.x)
    assert_array_equal(kf.P, other.P)


def assert_same_steps(kf, zs, **series):
    """Runs the filter, and requires the bits that its copy gives step by step. No equalities."""
    other, expected = copy.copy(kf), []
    for k, z in enumerate(zs):
        other.step(z, **{name: values[k] for name, values in series.items()})
        report = other.report
        fit = report.nis, report.log_likelihood
        expected.append((other.x, other.P, *fit, report.status, len(report.active)))
    out = kf.run(zs, **series)
    found = (out.x, out.P, out.nis, out.log_likelihood, out.status, out.active)
    for own, values in zip(found, zip(*expected, strict=True), strict=True):
        assert_array_equal(own, values)
    assert_array_equal(kf.report.gain, other.report.gain)
    assert kf.report.active == other.report.active
    assert pickle.dumps(kf) == pickle.dumps(other)
    return out
