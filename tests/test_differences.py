"""Jacobians by finite differences, against the analytic ones."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, linalg

import kalbound as kb
from support import assert_close, assert_same_state

F = np.array([[1, 0.1], [0, 1]])
SINGLE = np.float32


def jacobian(function, x, variances, constraints=()):
    """Read off a prediction's covariance between the outputs and copies of the states."""
    x, variances = np.array(x, float), np.array(variances, float)
    n, m = len(x), np.size(function(x))
    kf = kb.ExtendedKalmanFilter(
        f=lambda y: np.r_[y[:n], function(y[:n])],
        x=np.r_[x, np.zeros(m)],
        P=np.r_[variances, np.zeros(m)],
        Q=0,
        constraints=constraints,
    )
    kf.predict()
    return kf.P[n:, :n] / variances


def predicted(f, x, P):
    kf = kb.ExtendedKalmanFilter(f=f, x=x, P=P, Q=0)
    kf.predict()
    return kf.P


def swing(x):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.98 * np.sin(x[0])])


def swing_jacobian(x):
    return np.array([[1, 0.1], [-0.98 * np.cos(x[0]), 1]])


IN_SINGLE_PRECISION = {
    "returned": lambda x: F.astype(SINGLE) @ x.astype(SINGLE),
    "cast back": lambda x: (F.astype(SINGLE) @ x.astype(SINGLE)).astype(float),
    "rounded last": lambda x: (F @ x).astype(SINGLE),
    "added to a double": lambda x: F.astype(SINGLE) @ x.astype(SINGLE) + np.array([0.3, 0.7]),
    "scaled": lambda x: (F.astype(SINGLE) @ (x / 0.3).astype(SINGLE)).astype(float) * 0.3,
    "an increment": lambda x: x + (F - np.eye(2)).astype(SINGLE) @ x.astype(SINGLE),
    "a rate": lambda x: x + 0.1 * np.array([SINGLE(x[1]), 0], float),
}


@pytest.mark.parametrize("variance", [1e-6, 1, 1e4])
@pytest.mark.parametrize("f", IN_SINGLE_PRECISION.values(), ids=IN_SINGLE_PRECISION)
def test_single_precision_does_not_drown_the_step(f, variance, rng):
    for x in [(100, 1), *rng.normal(size=(30, 2)) * (100, 1)]:
        assert predicted(f, x, variance) / variance == pytest.approx(F @ F.T, rel=1e-3)


def test_a_curved_function_in_single_precision(rng):
    for x in rng.normal(size=(100, 2)):
        found = jacobian(lambda y: swing(y.astype(SINGLE)), x, [0.01, 0.01])
        assert_close(found, swing_jacobian(x), 1e-4)


@pytest.mark.parametrize("variance", [1e-14, 1e-8, 1])
@pytest.mark.parametrize("solver", ["odeint", "RK45", "LSODA"])
def test_an_integrator_inside_f(solver, variance, rng):
    A = np.array([[0, 1], [-4, -0.3]])

    def f(x):
        if solver == "odeint":
            return integrate.odeint(lambda y, _: A @ y, x, [0, 0.5])[-1]
        return integrate.solve_ivp(lambda _, y: A @ y, [0, 0.5], x, solver, rtol=1e-8, atol=1e-8).y[
            :, -1
        ]

    for x in [(100, 1), (-0.4577258257, 0.2201951235), *rng.normal(size=(10, 2))]:
        assert_close(jacobian(f, x, [variance, variance]), linalg.expm(A / 2), 1e-4)


@pytest.mark.parametrize("speed", [0, 1e-3, 1])
@pytest.mark.parametrize("variances", [(1, 1e-4), (1, 1e-12), (1e-6, 1e-14), (1e4, 1e-8)])
def test_a_large_output_beside_a_tiny_variance(variances, speed):
    found = predicted(lambda x: F @ x, [6.4e6, speed], variances)
    assert found[0, 1] / variances[1] == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize("variance", [1e-30, 1e-12, 1e-4, 1, 1e4, 1e10, 1e20])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_any_variance_in_any_units(variance, unit, rng):
    for x in rng.normal(size=(20, 2)):
        found = jacobian(lambda y: swing(y / unit) * unit, x * unit, [variance * unit**2] * 2)
        assert_close(found, swing_jacobian(x), 1e-7)


def test_an_ordinary_model_costs_two_probes_a_state_and_is_accurate(rng):
    calls = []
    for x in [(0, 0), (np.pi / 2, 0), *rng.normal(size=(100, 2))]:
        found = predicted(lambda y: calls.append(y) or swing(y), x, 0.25)
        assert_close(found, 0.25 * swing_jacobian(x) @ swing_jacobian(x).T, 1e-9)
    assert len(calls) == 102 * 5


def test_probes_stay_within_the_bounds_and_keep_their_order_of_accuracy():
    def f(x):
        assert 0 <= x[0] <= 1
        return np.exp(x)

    for x in (0, 1e-7, 1):
        for variance in (1, 1e20):
            kf = kb.ExtendedKalmanFilter(
                h=f, x=[x], P=variance, R=variance, constraints=kb.Bounds(0, 1)
            )
            kf.update(np.exp(x))
            found = kf.report.innovation_covariance[0, 0] / variance - 1
            assert found == pytest.approx(np.exp(2 * x), rel=1e-8)


def test_a_long_step_stops_short_of_a_singularity():
    found = jacobian(lambda x: [x[0] + 1e-3 * x[1], math.log(x[1])], [6.4e6, 0.01], [1, 1e-6])
    assert found == pytest.approx(np.array([[1, 1e-3], [0, 100]]), rel=1e-3)


def test_a_diffuse_start_near_the_edge_of_the_domain():
    with np.errstate(invalid="ignore"):
        assert jacobian(np.log, [0.01], [1e10])[0, 0] == pytest.approx(100, rel=1e-8)


@pytest.mark.parametrize(
    ("function", "x", "variance", "slope"),
    [
        (np.abs, 0, 1, 0),
        (np.cos, 0, 1, 0),
        (lambda x: 100 + np.abs(x - 1), 1, 1, 0),
        (np.abs, 0.2, 1e10, 1),
        (lambda x: np.maximum(x, 0), -1e-3, 1, 0),
        (np.floor, 0.999, 1, 0),
        (lambda x: x + np.sin(x), 0.5, 1e20, 1 + np.cos(0.5)),
        (lambda x: (x + np.pi) % (2 * np.pi), np.pi - 1e-7, 1, 1),
    ],
)
def test_kinks_and_jumps_are_not_taken_for_noise(function, x, variance, slope):
    assert jacobian(function, [x], [variance])[0, 0] == pytest.approx(slope, rel=1e-6, abs=0)


AXES = np.array([6378137.0, 6378137.0, 6356752.314245])
UTM = np.array([5e5, 5.4e6])
SURFACES = {  # the function, its gradient, and the point at an angle
    "circle": (lambda x: x @ x, lambda x: 2 * x, lambda t: np.array([np.cos(t), np.sin(t)])),
    "circle through 0": (
        lambda x: 0.3 * ((x[0] + 1) ** 2 + x[1] ** 2 - 1),
        lambda x: 0.6 * (x + np.array([1, 0])),
        lambda t: np.array([np.cos(t) - 1, np.sin(t)]),
    ),
    "road": (
        lambda x: np.linalg.norm(x - UTM),
        lambda x: (x - UTM) / np.linalg.norm(x - UTM),
        lambda t: UTM + 50 * np.array([np.cos(t), np.sin(t)]),
    ),
    "ellipsoid": (
        lambda x: ((x / AXES) ** 2).sum() - 1,
        lambda x: 2 * x / AXES**2,
        lambda t: AXES * np.array([np.cos(t), 0, np.sin(t)]),
    ),
}


@pytest.mark.parametrize("across", [0, 1e-30])
@pytest.mark.parametrize("along", [1e-4, 1, 1e10])
@pytest.mark.parametrize("surface", SURFACES)
def test_the_normal_of_a_constraint_across_which_P_is_flat(surface, along, across):
    function, gradient, point = SURFACES[surface]
    for angle in (0, 1e-9, 1e-4, 0.3, 1):
        x = point(angle)
        normal = gradient(x) / np.linalg.norm(gradient(x))
        tangent = linalg.null_space([normal])
        P = along * tangent @ tangent.T + across * np.outer(normal, normal)
        # One linearised step with W = I moves along the normal that was found.
        constraint = kb.NonlinearEquality(function, function(x + 1e3 * normal))
        move = kb.constrain(x, P, constraint, kb.Projection("identity", relinearize=False)).x - x
        length = (function(x + 1e3 * normal) - function(x)) / np.linalg.norm(gradient(x))
        assert_close(move, length * normal, 1e-7)


@pytest.mark.parametrize("deviation", [0.01, 1, 100])
def test_a_projection_on_the_ellipsoid_converges_as_with_the_true_jacobian(deviation, rng):
    function, gradient, point = SURFACES["ellipsoid"]
    for angle in (0, 1e-6, *rng.uniform(0, 1.5, 20)):
        x, P = point(angle) + deviation * rng.normal(size=3), deviation**2
        found = kb.constrain(x, P, kb.NonlinearEquality(function, 0))
        exact = kb.constrain(x, P, kb.NonlinearEquality(function, 0, gradient))
        assert found.status == exact.status
        assert found.x == pytest.approx(exact.x, rel=0, abs=1e-7 * deviation + 1e-8)


def rounded_swing(x):
    return swing(x.astype(SINGLE))


def test_nothing_is_remembered_between_calls():
    kf = kb.ExtendedKalmanFilter(f=rounded_swing, H=[1, 0], x=[1, 0], P=1, Q=1e-4, R=0.1)
    kf.run(np.ones(5))
    twin = pickle.loads(pickle.dumps(kf))
    for each in (kf, twin):
        each.run(np.zeros(5))
    assert_same_state(kf, twin)
