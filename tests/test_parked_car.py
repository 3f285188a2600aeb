"""No side slip at rest, where the constraint's slopes by the attitude all but vanish."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import kalbound as kb
from kalbound import models


@pytest.mark.parametrize("variance", [None, 1e-6, 0.1])
def test_the_constraint_does_not_loosen_the_tilt(variance):
    rng, dt, model = np.random.default_rng(0), 0.02, models.strapdown(0.02, 1e-3, 0, 0)
    truth = np.r_[np.zeros(6), models.quaternion_from_vector([0, 0, 2]), np.zeros(6)]
    imu = rng.normal([0, 0, 9.81, 0, 0, 0], np.repeat([0.02, 1e-3], 3) / np.sqrt(dt), (200, 6))
    zs = np.where(np.arange(200)[:, None] % 10 == 9, rng.normal(0, 0.5, (200, 3)), np.nan)
    deviations = np.repeat([0.5, 0.05, 0.02, 0.1, 0.02, 1e-3], [3, 3, 2, 1, 3, 3])
    kf = kb.ExtendedKalmanFilter(**model._asdict(), R=0.25, x=truth, P=deviations**2)
    out = kf.run(zs, u=imu, dt=dt, constraints=models.no_side_slip(variance))
    assert np.sqrt(out.P[:, [6, 7], [6, 7]]).max() < 0.021
    assert np.abs([models.rotate(q, [0, 0, 1])[:2] for q in out.x[:, 6:10]]).max() < 0.04


def test_a_wild_step_does_not_end_at_a_far_optimum():
    x = [0.05852, -0.09462, -0.00667, 0.46217, 0.00059, -0.00121, 0.88679]
    L = (
        np.array(
            [
                [6800, 0, 0, 0, 0, 0],
                [-9702, 524, 0, 0, 0, 0],
                [-68, 3, 285, 0, 0, 0],
                [5, 22, 2, 273, 0, 0],
                [-377, 12, 34, 0, 293, 0],
                [37, 275, -1, -4, -11, 817],
            ]
        )
        / 100_000
    )
    kf = kb.ExtendedKalmanFilter(x=x, P=L @ L.T, space=kb.Quaternion(3))
    start = kf.x

    def residuals(whitened):
        move = L @ whitened
        q = models.quaternion_product(start[3:], models.quaternion_from_vector(move[3:]))
        return np.r_[whitened, (start[:3] + move[:3]) @ models.rotation_matrix(q)[:, 1:] / 1e-4]

    best = scipy.optimize.least_squares(residuals, np.zeros(6), xtol=1e-14, ftol=1e-14).x
    kf.update(None, constraints=models.no_side_slip(1e-8, velocity=0, quaternion=3))
    assert_allclose(np.linalg.solve(L, kf.report.correction), best, atol=1e-3)
