import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import expm

import kalbound as kb
from support import assert_close


@pytest.mark.parametrize(
    ("make", "order"), [(kb.models.constant_velocity, 2), (kb.models.constant_acceleration, 3)]
)
@pytest.mark.parametrize("axes", [1, 3])
def test_kinematic_models_equal_van_loans_discretisation(make, order, axes):
    q, n, dt = np.arange(1.0, axes + 1), order * axes, 0.7
    A, density = np.eye(n, k=axes), np.diag(np.r_[np.zeros(n - axes), q])
    blocks = expm(dt * np.block([[-A, density], [np.zeros((n, n)), A.T]]))
    model = make(axes, q)
    assert_close(model.F(dt), blocks[n:, n:].T)
    assert_close(model.Q(dt), blocks[n:, n:].T @ blocks[:n, n:])


def test_a_tracker_takes_dt_in_step_and_in_run(rng):
    model = kb.models.constant_velocity(2)
    arguments = {"H": model.H, "R": 1, "x": np.ones(4), "P": 1}
    zs, dts = rng.normal(size=(6, 2)), [0.1, 0, 0.5, 0.5, 2, 0.1]
    out = kb.KalmanFilter(F=model.F, Q=model.Q, **arguments).run(zs, dt=dts)
    kf, plain = kb.KalmanFilter(F=model.F, Q=model.Q, **arguments), kb.KalmanFilter(**arguments)
    for x, z, dt in zip(out.x, zs, dts, strict=True):
        with pytest.raises(ValueError, match="dt must not be negative"):
            kf.step(z, dt=-0.1)
        assert_array_equal(kf.step(z, dt=dt), x)
        assert_array_equal(plain.step(z, F=model.F(dt), Q=model.Q(dt)), x)


@pytest.mark.parametrize("rate", [0, 1e-12, -1e-5, 0.0099, 0.0101, 0.8, -3])
def test_the_coordinated_turn_is_exact_through_zero(rate):
    def exact(x):
        A = np.eye(4, k=2, dtype=complex)
        A[2, 3], A[3, 2] = -x[4], x[4]
        return np.r_[expm(2 * A) @ x[:4], x[4]]

    x, f = np.array([1, 2, 3, -1, rate]), kb.models.coordinated_turn().f
    assert_close(f(x, dt=2), exact(x).real, 1e-13)
    complex_steps = [exact(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(5)]
    assert_close(f.jacobian(x, dt=2), np.transpose(complex_steps), 1e-11)


def test_sensors():
    x, anchors = [3, 4, 9, 9], [[0, 0], [3, 5]]
    assert_close(kb.models.range_sensor(anchors)(x), [5, 1])
    assert_close(kb.models.range_sensor(position=[2, 3])(x, anchor=[9, 7]), [2])
    assert_close(kb.models.range_bearing_sensor(anchors)(x), [5, np.arctan2(4, 3), 1, -np.pi / 2])


def test_a_bearing_sensor_wraps_by_itself():
    kf = kb.ExtendedKalmanFilter(h=kb.models.bearing_sensor([0, 0]), R=0.01, x=[-1, 0.01], P=1)
    kf.update(0.01 - np.pi)
    assert kf.report.innovation == pytest.approx(0.02, abs=1e-5)
