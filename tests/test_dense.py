"""Beyond 24 coupled states, a step is a few matrix products. It must equal one taken by rows."""

import numpy as np
import pytest

import kalbound as kb
import reference
from support import (
    assert_close,
    assert_covariance,
    assert_feasible,
    assert_same_steps,
    random_measurements,
    random_model,
)

# Each side of a tile's width, of a panel's depth and height, and of the limits on m.
SIZES = [(25, 4), (25, 50), (25, 51), (26, 3), (31, 17), (48, 24), (61, 33), (193, 70), (261, 197)]


def assert_equals_the_reference(model, zs, tolerance=1e-9):
    kf, expected = kb.KalmanFilter(**model), reference.Filter(**model)
    for z in zs:
        assert_close(kf.step(z), expected.step(z), tolerance)
        assert_close(kf.P, expected.P, tolerance)
        assert_covariance(kf.P)
        if kf.report.status == kb.Status.OK:
            assert kf.report.nis == pytest.approx(expected.nis, rel=tolerance)
            assert kf.report.log_likelihood == pytest.approx(expected.log_likelihood, rel=tolerance)
    return kf, expected


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("form", ["dense", "diagonal R", "sparse H", "sparse F"])
def test_any_size_with_gaps(n, m, form, rng):
    changes = {
        "dense": {},
        "diagonal R": {"R": np.diag(rng.uniform(0.5, 2, m))},
        "sparse H": {"H": np.eye(n)[rng.integers(n, size=m)]},
        "sparse F": {"F": 0.6 * np.eye(n) + 0.3 * np.eye(n, k=1)},
    }
    zs = np.vstack([random_measurements(rng, 4, m), rng.normal(size=m)])
    kf, expected = assert_equals_the_reference(random_model(rng, n, m) | changes[form], zs)
    assert_close(kf.report.innovation_covariance, expected.S)
    assert_close(kf.report.gain, expected.K)


def test_with_limits_and_a_gate(rng):
    model = random_model(rng, 30, 12) | {"constraints": [kb.Bounds(-0.3, 0.4)], "gate": 0.99}
    zs = random_measurements(rng, 20, 12)
    zs[5] *= 100
    assert_equals_the_reference(model, zs, 1e-7)
    out = assert_same_steps(kb.KalmanFilter(**model), zs)
    assert out.status[5] == kb.Status.GATED
    assert_feasible(out.x, model["constraints"])


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4, 1e-6, 1e-10, 1e-14])
def test_precise_sensors_keep_the_digits_of_small_variances(noise, rng):
    """The information form has nothing to cancel when every state is measured."""
    model = random_model(rng, 32, 32) | {"H": np.eye(32), "R": noise * np.eye(32)}
    kf = kb.KalmanFilter(**model)
    kf.update(rng.normal(size=32))
    assert_close(kf.P, np.linalg.inv(np.linalg.inv(model["P"]) + np.eye(32) / noise), 1e-10)


def test_a_long_run_stays_with_the_square_root_form(rng):
    model = random_model(rng, 40, 10)
    model |= {"F": model["F"] / 0.95, "Q": 1e-6 * model["Q"]}
    zs = random_measurements(rng, 2000, 10)
    out, expected = (kb.KalmanFilter(**model, square_root=own).run(zs) for own in (False, True))
    assert_close(out.x, expected.x)
    assert_close(out.P[-1], expected.P[-1])


def test_an_infinite_measurement_is_refused(rng):
    kf = kb.KalmanFilter(**random_model(rng, 30, 10))
    with pytest.raises(ValueError, match="z"):
        kf.step(np.r_[np.ones(9), np.inf])
