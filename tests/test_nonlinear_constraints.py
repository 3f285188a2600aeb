"""Section 5.1, against SciPy's SLSQP."""

import numpy as np
import pytest
from scipy import optimize

import kalbound as kb
from support import assert_close, corridor, corridor_measurements, random_covariance

# The function, its limits, and the size of the state.
SHAPES = {
    "unit_quaternion": (lambda x: x @ x, 1.0, 1.0, 4),
    "speed_limit": (lambda x: np.linalg.norm(x[2:]), -np.inf, 0.5, 4),
    "circular_road": (lambda x: np.hypot(x[0], x[1]), 2.0, 2.0, 4),
    "keep_out_disc": (lambda x: -(x[0] ** 2 + x[1] ** 2), -np.inf, -4.0, 3),
    "pendulum_energy": (lambda x: x[1] ** 2 / 2 - 9.81 * np.cos(x[0]), -6.0, -6.0, 2),
}


def constraint_for(function, lower, upper):
    return (kb.NonlinearEquality if lower == upper else kb.NonlinearInequality)(function, upper)


def slsqp(start, x, W, constraints):
    return optimize.minimize(
        lambda y: (y - x) @ W @ (y - x) / 2,
        start,
        jac=lambda y: W @ (y - x),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weight", ["covariance", "identity"])
@pytest.mark.parametrize("wrap", [kb.trace, lambda function: function], ids=["traced", "python"])
def test_the_result_is_a_feasible_local_optimum(shape, weight, wrap, rng):
    function, lower, upper, n = SHAPES[shape]
    constraint = constraint_for(wrap(function), lower, upper)
    for _ in range(40):
        x, P = rng.normal(size=n) * 10 ** rng.uniform(-1, 0.5), random_covariance(rng, n)
        out = kb.constrain(x, P, constraint, kb.Projection(weight))
        assert out.status == kb.Status.OK
        assert lower - 1e-9 <= function(out.x) <= upper + 1e-9
        W = np.linalg.inv(P) if weight == "covariance" else np.eye(n)
        peer = optimize.NonlinearConstraint(function, lower, upper, jac=kb.trace(function).jacobian)
        assert_close(out.x, slsqp(out.x + 1e-3 * rng.normal(size=n), x, W, peer), 1e-5)


def test_linear_and_nonlinear_constraints_mix_and_may_be_scipys(rng):
    theirs = [
        optimize.Bounds(-0.4, 2),
        optimize.LinearConstraint([[1, 1, 0], [0, 1, -1]], [0.5, -0.2], [0.5, 0.3]),
        optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
    ]
    ours = [
        kb.Bounds(-0.4, 2),
        kb.Equality([1, 1, 0], 0.5),
        kb.Inequality([[0, 1, -1], [0, -1, 1]], [0.3, 0.2]),
        kb.NonlinearInequality(lambda x: x @ x, 1, lambda x: 2 * x),
    ]
    for _ in range(20):
        x, P = 2 * rng.normal(size=3), random_covariance(rng, 3)
        out, same = kb.constrain(x, P, ours), kb.constrain(x, P, theirs)
        assert_close(same.x, out.x, 1e-7)
        assert_close(same.P, out.P)
        rows = [
            {"type": "eq", "fun": lambda y: y[0] + y[1] - 0.5},
            {
                "type": "ineq",
                "fun": lambda y: np.r_[y + 0.4, 0.3 - y[1] + y[2], y[1] - y[2] + 0.2, 1 - y @ y],
            },
        ]
        assert_close(out.x, slsqp(np.full(3, 0.25), x, np.linalg.inv(P), rows), 1e-5)


def test_the_covariance_is_projected_once_at_the_solution(rng):
    P = random_covariance(rng, 4)
    out = kb.constrain([2, 1, 0, -1], P, kb.NonlinearEquality(kb.trace(lambda x: x @ x), 1))
    assert_close(out.P, P - np.outer(P @ out.x, P @ out.x) / (out.x @ P @ out.x))


@pytest.mark.parametrize(
    "method",
    [kb.Projection(), kb.Projection("identity"), kb.RestrictedGain(), kb.Truncation()],
    ids=repr,
)
@pytest.mark.parametrize("shape", ["speed_limit", "circular_road", "keep_out_disc"])
def test_a_filter_stays_feasible(method, shape):
    function, lower, upper, _ = SHAPES[shape]
    constraints = [constraint_for(kb.trace(function), lower, upper), kb.Bounds(-2.5, 2.5)]
    kf = kb.KalmanFilter(
        **corridor() | {"constraints": constraints, "x": [2, 0, 0, 0]}, method=method
    )
    out = kf.run(2 * corridor_measurements(400))
    values = np.array([function(x) for x in out.x])
    assert (values >= lower - 1e-9).all()
    assert (values <= upper + 1e-9).all()
    assert np.abs(out.x).max() <= 2.5
    assert not (out.status & kb.Status.NOT_CONVERGED).any()


def test_a_single_linearisation_is_taken_at_the_prediction():
    model = corridor() | {"x": np.array([1.0, 1, 1, 0])}
    predicted = model["F"] @ model["x"]
    circle = kb.NonlinearEquality(lambda x: x[:2] @ x[:2], 2, lambda x: np.r_[2 * x[:2], 0, 0])
    tangent = kb.Equality(np.r_[2 * predicted[:2], 0, 0], 2 + predicted[:2] @ predicted[:2])
    once = kb.KalmanFilter(
        **model | {"constraints": circle}, method=kb.Projection(relinearize=False)
    )
    linear = kb.KalmanFilter(**model | {"constraints": tangent})
    assert_close(once.step([2, 0]), linear.step([2, 0]))
    assert abs(once.x[:2] @ once.x[:2] - 2) > 0.1


@pytest.mark.parametrize(
    "constraints",
    [
        [kb.NonlinearInequality(lambda x: x @ x, -1)],
        [kb.NonlinearInequality(lambda x: x @ x, 1), kb.Bounds(2)],
    ],
)
def test_failure_is_never_passed_off_as_feasible(constraints):
    with pytest.raises(kb.NumericalError, match="did not converge"):
        kb.constrain([0, 0], 1, constraints)


@pytest.mark.parametrize("wrap", [kb.trace, lambda function: function], ids=["traced", "python"])
def test_a_search_that_ends_in_a_corner_starts_again(wrap):
    outside = kb.NonlinearInequality(wrap(lambda x: -np.linalg.norm(x)), -1)
    out = kb.constrain([-0.1, -0.2], 1, [outside, kb.Bounds(-0.5)])
    assert out.x == pytest.approx([0.75**0.5, -0.5])
    assert out.status == kb.Status.OK


def test_from_the_centre_of_an_ellipse_the_nearest_point_is_on_its_short_axis():
    ellipse = kb.NonlinearEquality(kb.trace(lambda x: (x[0] / 2) ** 2 + x[1] ** 2), 1)
    assert np.abs(kb.constrain([0, 0], 1, ellipse).x) == pytest.approx([0, 1], abs=1e-7)


@pytest.mark.parametrize("wrap", [kb.trace, lambda function: function], ids=["traced", "python"])
@pytest.mark.parametrize("centre", [(5e5, 5.4e6), (-6.4e6, 0), (50, 0)])
def test_the_origin_changes_neither_the_answer_nor_the_status(wrap, centre, rng):
    def ring(centre):
        return kb.NonlinearEquality(wrap(lambda x: np.sum((x[:2] - centre) ** 2) - 2500), 0)

    shift = np.r_[centre, 0, 0]
    for _ in range(100):
        P = random_covariance(rng, 4) * 10 ** rng.uniform(-4, 1)
        x = np.array([-50, 0, 0, 0]) + rng.multivariate_normal(np.zeros(4), P)
        near, far = (
            kb.constrain(x, P, ring(np.zeros(2))),
            kb.constrain(x + shift, P, ring(shift[:2])),
        )
        assert far.x - shift == pytest.approx(near.x, abs=1e-6)
        assert near.status == far.status == kb.Status.OK


def test_a_constraint_takes_inputs():
    limit = kb.NonlinearInequality(kb.trace(lambda x, centre: np.linalg.norm(x - centre)), 1)
    kf = kb.KalmanFilter(F=np.eye(2), H=np.eye(2), Q=1, R=1, x=[0, 0], P=1, constraints=limit)
    centres = np.array([[5.0, 0], [0, 7], [-3, -3]])
    out = kf.run(np.zeros((3, 2)), centre=centres)
    assert_close(np.linalg.norm(out.x - centres, axis=1), np.ones(3))


@pytest.mark.parametrize("variance", [None, 1e-7, 1e-3])
@pytest.mark.parametrize("seed", range(8))
def test_the_short_path_for_slight_bends_agrees_with_the_general_one(seed, variance):
    rng = np.random.default_rng(seed)
    A, root = rng.normal(size=(3, 6)), rng.normal(0, 0.02, (6, 12))
    curves = kb.trace(lambda x: np.sin(A[:2] @ x / 4))
    limit = kb.trace(lambda x: np.exp(A[2] @ x / 4))
    constraints = [
        kb.NonlinearEquality(curves, 0, variance=variance),
        kb.NonlinearInequality(limit, 1, variance=variance),
    ]
    x, P = root @ rng.normal(size=12), root @ root.T
    kf = kb.KalmanFilter(x=x, P=P, constraints=constraints)
    general = kb.constrain(x, P, constraints)  # which cannot see a prediction
    assert_close(kf.update(None), general.x, 1e-8)
    assert_close(kf.P, general.P, 1e-9)
    assert kf.report.active == general.active
    assert kf.report.multipliers == pytest.approx(general.multipliers, rel=1e-5)


@pytest.mark.parametrize("variance", [None, 1e-3])
@pytest.mark.parametrize(("x", "P"), [([1, 1, 0], [0.3, 0.01, 0.01]), ([0.8, 5, 0], [0.3, 1, 1])])
def test_a_wide_prediction_far_off_a_curve_is_projected_on_it(x, P, variance):
    slip = kb.trace(lambda x: np.cos(x[0]) * x[2] - np.sin(x[0]) * x[1])
    constraint = kb.NonlinearEquality(slip, 0, variance=variance)
    kf = kb.ExtendedKalmanFilter(F=np.eye(3), Q=0, x=x, P=P, constraints=constraint)
    np.testing.assert_allclose(kf.step(None), kb.constrain(x, P, constraint).x, atol=1e-7)
    assert np.linalg.eigvalsh(np.diag(P) - kf.P).min() > -1e-12
