"""`space=[kb.Quaternion(i)]`: the error-state filter, from f and h alone."""

from itertools import product

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import kalbound as kb
from kalbound import models
from reference.attitude import MultiplicativeFilter

DIRECTIONS = np.array([[0, 0, 1], [0.5, 0, -0.8]])
DT = 0.1
RNG = np.random.default_rng(0)
RATES = RNG.normal(0.5, 1, (40, 3))
START = np.r_[models.quaternion_from_vector([0.3, -2, 1]), 0.01, 0, -0.02]
MODEL = {
    "x": START,
    "P": np.diag([0.04, 0.02, 0.09, 1e-3, 1e-3, 1e-3]),
    "Q": np.diag([1e-4, 2e-4, 3e-4, 1e-6, 1e-6, 1e-6]),
    "R": 0.01 * np.eye(6),
}
F, H = models.attitude().f, models.direction_sensor(DIRECTIONS)


def measurements():
    x, zs = np.r_[models.quaternion_from_vector([0.4, -1.8, 1.1]), 0, 0, 0], []
    for rate in RATES:
        x = F(x, rate, DT)
        zs.append(H(x) + RNG.normal(0, 0.1, 6))
    return np.array(zs)


ZS = measurements()


def build(cls=kb.ExtendedKalmanFilter, **changes):
    return cls(**MODEL | {"f": F, "h": H, "space": kb.Quaternion(0)} | changes)


def turn_between(p, q):
    p, q = (Rotation.from_quat(np.roll(own[..., :4], -1, axis=-1)) for own in (p, q))
    return (p.inv() * q).as_rotvec()


@pytest.mark.parametrize("Q", [MODEL["Q"], np.diag(MODEL["Q"]), [MODEL["Q"]] * len(ZS)])
def test_a_runs_own_Q_has_the_size_of_P(Q):
    expected = build().run(ZS, u=RATES, dt=DT)
    assert_array_equal(build(Q=1).run(ZS, u=RATES, dt=DT, Q=Q).P, expected.P)
    bank = kb.FilterBank(build(Q=1), x=[START])
    assert_allclose(bank.run([ZS], u=RATES, dt=DT, Q=Q).P[0], expected.P, atol=1e-12)
    with pytest.raises(ValueError, match=r"Q.*\(6, 6\)"):
        build().run(ZS, u=RATES, dt=DT, Q=np.eye(7))


def careless(x, u, dt):
    """It neither normalises its quaternion, nor keeps its sign."""
    y = F(x, u, dt)
    return y * np.repeat([-3 if y[1] > 0 else 1, 1], [4, 3])


FORMS = {
    "traced": ({}, 1e-11),
    "square_root": ({"square_root": True}, 1e-11),
    "jacobians": ({"F": F.jacobian, "H": H.jacobian}, 1e-9),  # df/du is by differences
    "differenced": ({"f": lambda x, u, dt: F(x, u, dt), "h": lambda x: H(x)}, 1e-7),
    "careless": ({"f": careless}, 1e-7),
}


@pytest.mark.parametrize("gyro_noise", [0, 0.02])
@pytest.mark.parametrize("form", FORMS)
def test_the_extended_filter_is_the_multiplicative_one(form, gyro_noise):
    changes, tolerance = FORMS[form]
    kf = build(**changes, input_noise={"u": gyro_noise} if gyro_noise else None)
    expected = MultiplicativeFilter(**MODEL, directions=DIRECTIONS, gyro_noise=gyro_noise)
    for z, rate in zip(ZS, RATES, strict=True):
        x = kf.step(z, u=rate, dt=DT)
        expected.predict(rate, DT)
        expected.update(z)
        assert_allclose(turn_between(x, expected.x), 0, atol=tolerance)
        assert_allclose(x[4:], expected.bias, atol=tolerance)
        assert_allclose(kf.P, expected.P, atol=tolerance)
        assert_allclose(kf.report.gain, expected.K, atol=10 * tolerance)
        assert abs(x[:4] @ x[:4] - 1) < 2e-15


@pytest.mark.parametrize("scale", [1e-1, 1e-2, 1e-3])
def test_the_smoother_is_the_multiplicative_one(scale):
    """The two add their corrections in different charts, so they differ in the second order."""
    model = MODEL | {name: scale**2 * MODEL[name] for name in "PQR"}
    zs = [H(x) for x in build().run([None] * len(ZS), u=RATES, dt=DT).x]
    zs += np.random.default_rng(1).normal(0, 0.1 * scale, ZS.shape)
    out = build(**model).smooth(zs, u=RATES, dt=DT)
    x, P = MultiplicativeFilter(**model, directions=DIRECTIONS).smooth(zs, RATES, DT)
    deviations = np.sqrt(np.einsum("tii->ti", P))
    errors = np.c_[turn_between(x, out.x), out.x[:, 4:] - x[:, 4:]]
    assert np.abs(errors / deviations).max() < 0.1 * scale
    assert_allclose(np.sqrt(np.einsum("tii->ti", out.P)), deviations, rtol=0.1 * scale)
    assert_allclose(out.x[-1], build(**model).run(zs, u=RATES, dt=DT).x[-1], atol=1e-10)


@pytest.mark.parametrize("variance", [1e-4, 1, 4])
def test_sigma_points_carry_a_wide_attitude_through_a_turn(variance):
    kf = build(kb.UnscentedKalmanFilter, P=np.repeat([variance, 0], 3), Q=0)
    x = kf.predict(u=[1, 2, 3], dt=0.3)
    assert_allclose(x, F(START, [1, 2, 3], 0.3), atol=1e-12)
    assert_allclose(kf.P[:3, :3], variance * np.eye(3), atol=1e-12)


def test_a_matrix_may_move_and_measure_a_quaternion():
    turn = models.quaternion_from_vector([0.1, 0.2, -0.1])
    M = np.array([models.quaternion_product(unit, turn) for unit in np.eye(4)]).T
    rest = {"x": START[:4], "P": 0.01, "Q": 1e-4, "R": 0.01, "space": kb.Quaternion(0)}
    zs = START[:4] + RNG.normal(0, 0.1, (5, 4))
    by_matrices = kb.ExtendedKalmanFilter(F=M, H=np.eye(4), **rest).run(zs)
    by_functions = kb.ExtendedKalmanFilter(f=lambda x: M @ x, h=lambda x: x, **rest).run(zs)
    assert_allclose(by_matrices.x, by_functions.x, atol=1e-8)
    assert_allclose(by_matrices.P, by_functions.P, atol=1e-9)


def test_two_quaternions_and_an_angle_are_independent_filters():
    def f(x, u, dt):
        return np.r_[F(x[:7], u, dt), x[7] + dt, F(x[8:], -u, dt)]

    space = [kb.Quaternion(8), kb.Angle(7), kb.Quaternion(0)]
    diagonals = {name: np.r_[np.diag(MODEL[name]), 1, np.diag(MODEL[name])] for name in "PQ"}
    kf = build(f=kb.trace(f), x=np.r_[START, 3, START], space=space, **diagonals)
    out = kf.run(ZS[:9], u=RATES[:9], dt=DT, h=kb.trace(lambda x: H(x[:7])))
    first, second = build().run(ZS[:9], u=RATES[:9], dt=DT), build()
    second.run([None] * 9, u=-RATES[:9], dt=DT)
    assert_allclose(out.x[-1], np.r_[first.x[-1], 3.9 - 2 * np.pi, second.x], atol=1e-12)
    assert_allclose(out.P[-1, 7:, 7:], second.P, atol=1e-12)


@pytest.mark.parametrize(
    ("constraint", "excess"),
    [
        (kb.Bounds(upper=[1, 1, 1, 0.3, 1, 1, 1]), lambda q: q[3] - 0.3),
        (kb.Inequality([0, 1, 0, 1, 0, 0, 0], 0.4), lambda q: q[1] + q[3] - 0.4),
        (kb.NonlinearInequality(kb.trace(lambda x: x[3] ** 2), 0.09), lambda q: q[3] ** 2 - 0.09),
    ],
)
def test_a_projection_is_the_nearest_rotation(constraint, excess):
    kf = build(constraints=constraint)
    x = kf.update(None)

    def moved(delta):
        return models.quaternion_product(START[:4], models.quaternion_from_vector(delta))

    best = scipy.optimize.minimize(
        lambda delta: delta @ (delta / np.diag(MODEL["P"])[:3]) / 100,
        np.zeros(3),
        constraints={"type": "ineq", "fun": lambda delta: -excess(moved(delta))},
        tol=1e-14,
    ).x
    assert np.linalg.norm(best) > 0.05
    assert_allclose(x[:4], moved(best), atol=1e-6)
    assert_allclose(kf.report.correction, np.r_[best, 0, 0, 0], atol=1e-6)
    assert excess(x) <= (0 if isinstance(constraint, kb.Bounds) else 1e-12)
    assert [row.row for row in kf.report.active] == [3 * isinstance(constraint, kb.Bounds)]


@pytest.mark.parametrize("wrap", [kb.trace, lambda function: function])
@pytest.mark.parametrize(
    ("length", "unit"), [(lambda x: x[:4] @ x[:4], 1), (lambda x: np.linalg.norm(x[:4]) - 1, 0)]
)
def test_a_constraint_of_unit_length_changes_nothing(wrap, length, unit):
    constraints = [kb.NonlinearEquality(wrap(length), unit), kb.Bounds(-1, 1)]
    out = build(constraints=constraints).run(ZS, u=RATES, dt=DT)
    free = build().run(ZS, u=RATES, dt=DT)
    assert_allclose(out.x, free.x, atol=1e-9)
    assert_allclose(out.P, free.P, atol=1e-9)
    assert not out.status.any()


@pytest.mark.parametrize("variance", [None, 1e-6])
@pytest.mark.parametrize("tilt", [0, 1e-15, 1e-12, 1e-9])
@pytest.mark.parametrize("method", [kb.Projection(), kb.RestrictedGain(), kb.Truncation()])
def test_a_constraint_that_all_but_holds_is_met(method, tilt, variance):
    """The rotation's coordinates are then far smaller than the rounding of its value."""
    level = kb.trace(lambda x: models.rotation_matrix(x[:4])[2, 1])
    for angles in np.random.default_rng(0).uniform(-1, 1, (20, 2)):
        q = np.roll(Rotation.from_euler("ZYX", [*angles, tilt]).as_quat(), 1)
        constraints = kb.NonlinearEquality(level, 0, variance=variance)
        kf = build(x=np.r_[q, 0, 0, 0], constraints=constraints, method=method, square_root=True)
        x = kf.update(None)
        assert abs(level(x)) < 1e-14 + 1e-3 * tilt
        assert_allclose(x[:4], q, atol=1e-14 + 10 * tilt)
        assert not kf.report.status & kb.Status.NOT_CONVERGED


def turntable(tilt, form):
    """Return a start, and the constraint that the body turns about its z axis alone."""
    start = models.quaternion_from_vector(tilt)
    up, back = models.rotate(start, [0, 0, 1]), models.quaternion_conjugate
    unturn = np.array([models.quaternion_product(back(start), unit) for unit in np.eye(4)]).T
    return start, {
        "linear": kb.Equality(unturn[1:3], [0, 0]),
        "two_rows": kb.NonlinearEquality(kb.trace(lambda x: models.rotate(back(x), up)[:2]), 0),
        "three_rows": kb.NonlinearEquality(kb.trace(lambda x: models.rotate(x, [0, 0, 1])), up),
        "differenced": kb.NonlinearEquality(lambda x: models.rotate(x, [0, 0, 1]), up),
    }[form]


@pytest.mark.parametrize("across", [0, 1e-4])
@pytest.mark.parametrize("tilt", [[0, 0, 0], [0.5, 0.3, 0]])
@pytest.mark.parametrize(
    ("verb", "form"),
    [*product(["run", "smooth"], ["linear", "two_rows", "three_rows"]), ("run", "differenced")],
)
@pytest.mark.parametrize("cls", [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter])
def test_a_turntable_is_the_filter_of_its_angle(cls, verb, tilt, form, across):
    start, constraint = turntable(tilt, form)

    def turned(q, angle):
        return models.quaternion_product(q, models.quaternion_from_vector([0, 0, angle]))

    rng = np.random.default_rng(2)
    angles = np.cumsum(rng.normal(0.1, 0.01, 100))
    zs = [H(turned(start, angle)) + rng.normal(0, 0.1, 6) for angle in angles]
    f, Q = kb.trace(lambda x: turned(x, 0.1)), [across, across, 1e-4]
    kf = build(cls, f=f, Q=Q, R=0.01, x=start, P=0.01, constraints=constraint)
    h = kb.trace(lambda a: H(turned(start, a[0])))
    reduced = cls(f=kb.trace(lambda a: a + 0.1), h=h, Q=1e-4, R=0.01, x=0, P=0.01)
    out, due = getattr(kf, verb)(zs), getattr(reduced, verb)(zs)
    errors = turn_between(np.array([turned(start, a) for (a,) in due.x]), out.x)
    assert np.abs(errors[:, :2]).max() < 1e-9
    # The first updates are made off the table, and a smoother with constraints iterates.
    assert np.abs(errors[10:, 2] / np.sqrt(due.P[10:, 0, 0])).max() < 0.1
    assert_allclose(out.P[10:, 2, 2], due.P[10:, 0, 0], rtol=0.03)
    assert not out.status.any()


def test_a_hinge_may_be_written_with_a_row_too_many():
    def axis(q):
        return models.rotate(q, [0, 0, 1])

    def seen(x):
        return models.rotate(models.quaternion_conjugate(x[:4]), axis(x[4:]))[:2]

    x = np.r_[START[:4], F(START, [0.1, -0.2, 1], 1)[:4]]
    space, found = [kb.Quaternion(0), kb.Quaternion(4)], []
    for rows in (seen, lambda x: axis(x[:4]) - axis(x[4:])):
        kf = kb.ExtendedKalmanFilter(x=x, P=np.arange(1, 7) / 100, space=space)
        kf.update(None, constraints=kb.NonlinearEquality(kb.trace(rows), 0))
        found.append(np.r_[kf.x, kf.P.ravel(), kf.report.status])
    assert_allclose(*found, atol=1e-7)
    assert np.linalg.matrix_rank(kf.P, 1e-12) == 4


@pytest.mark.parametrize("pinned", [[1, 0, 0, 0], [0.6, 0, 0.8, 0]])
def test_an_equality_may_name_all_four_entries(pinned):
    x = F(np.r_[pinned, 0, 0, 0], [0.1, -0.2, 0.1], 1)
    kf = build(x=x, constraints=kb.Equality(np.eye(4, 7), pinned))
    assert_allclose(kf.update(None), np.r_[pinned, 0, 0, 0], atol=1e-12)
    assert_allclose(kf.P, MODEL["P"] * np.repeat([0, 1], 3), atol=1e-12)


def test_a_helper_refuses_a_stack_of_vectors():
    with pytest.raises(ValueError, match=r"v must have shape \(3,\), got \(3, 3\)"):
        models.rotate(START[:4], np.eye(3))
    with pytest.raises(ValueError, match=r"u must have shape \(3,\)"):
        build().predict(u=0.1, dt=DT)


@pytest.mark.parametrize("scale", [3, -0.5, 1e-200, 1e200])
def test_a_start_is_normalised(scale):
    kf = build(x=START * np.repeat([scale, 1], [4, 3]))
    assert_allclose(kf.x[:4], np.sign(scale) * START[:4], atol=1e-15)
    kf.x = [0, 0, 2, 0, 1, 2, 3]
    assert_array_equal(kf.x, [0, 0, 1, 0, 1, 2, 3])
    assert_array_equal(kf.P, MODEL["P"])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"x": np.zeros(7)}, ValueError, "zero quaternion.*1, 0, 0, 0"),
        ({"P": np.eye(7)}, ValueError, r"P must have shape \(6, 6\).*three, not four"),
        ({"Q": np.ones(7)}, ValueError, r"Q must have shape \(6, 6\).*three, not four"),
        ({"Q": lambda x: np.eye(7)}, ValueError, r"Q must have shape \(6, 6\).*three, not four"),
        ({"space": [kb.Quaternion(0), kb.Angle(3)]}, ValueError, "overlap at entry 3"),
        ({"space": kb.Quaternion(4)}, ValueError, "at least 8 entries"),
        ({"space": [0]}, TypeError, r"kb\.Angle"),
        ({"linearize": "midpoint"}, ValueError, "midpoint"),
        ({"f": lambda x, u, dt: 0 * x}, ValueError, "f returned a zero quaternion"),
        ({"f": lambda x, u, dt: x[:6]}, ValueError, r"the result of f must have shape \(7,\)"),
    ],
)
def test_a_fault_says_what_is_due(changes, error, message):
    with pytest.raises(error, match=message):
        build(**changes).step(ZS[0], u=RATES[0], dt=DT)


def test_the_linear_filter_refuses_a_quaternion():
    with pytest.raises(TypeError, match="ExtendedKalmanFilter"):
        kb.KalmanFilter(x=START, P=1, space=kb.Quaternion(0))


@pytest.mark.parametrize("length", [0, 1e-9, 6e-3, 7e-3, 1, 3.1])
def test_the_helpers_agree_with_scipy(length):
    v, other = length * np.array([0.6, 0, -0.8]), Rotation.from_rotvec([1, -2, 0.5])
    own, p = Rotation.from_rotvec(v), np.roll(other.as_quat(), 1)
    for wrap in (kb.trace, lambda function: function):
        q = wrap(models.quaternion_from_vector)(v)
        assert_allclose(q, np.roll(own.as_quat(), 1), atol=1e-15)
        assert_allclose(wrap(models.quaternion_to_vector)(-q), v, atol=1e-14)
        assert_allclose(wrap(models.rotation_matrix)(q), own.as_matrix(), atol=1e-15)
        assert_allclose(wrap(models.rotate)(q, [1, 2, 3]), own.apply([1, 2, 3]), atol=1e-14)
        product = wrap(models.quaternion_product)(p, models.quaternion_conjugate(q))
        assert_allclose(product, np.roll((other * own.inv()).as_quat(), 1), atol=1e-15)
    there_and_back = kb.trace(
        lambda v: models.quaternion_to_vector(models.quaternion_from_vector(v))
    )
    assert_allclose(there_and_back.jacobian(v), np.eye(3), atol=1e-12)
