"""The linear filter against the reference and FilterPy, and the paper's identities."""

import filterpy.kalman
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
import reference
from support import (
    assert_close,
    assert_feasible,
    corridor,
    corridor_measurements,
    random_constraints,
    random_covariance,
    random_measurements,
    random_model,
)

# Both sides of each size where the kernels change.
SIZES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13, 16, 17, 20, 21, 24, 25, 32, 33, 64]


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("method", ["covariance", "identity", "matrix", "gain", "truncation"])
def test_every_size_agrees_with_the_reference(n, method):
    rng = np.random.default_rng(n)
    m = min(n + 1, 3) if method == "gain" else n // 2 + 1
    methods = {
        "covariance": kb.Projection(),
        "identity": kb.Projection("identity"),
        "matrix": kb.Projection(random_covariance(rng, n)),
        "gain": kb.RestrictedGain(),
        "truncation": kb.Truncation(),
    }
    arguments = random_model(rng, n, m)
    arguments.update(constraints=random_constraints(rng, n), method=methods[method])
    arguments["B"] = rng.normal(size=(n, 2))
    kf, expected = kb.KalmanFilter(**arguments), reference.Filter(**arguments)
    for z in random_measurements(rng, 6, m):
        u = rng.normal(size=2) / 2
        assert_close(kf.step(z, u=u), expected.step(z, u), 1e-7)
        assert_close(kf.P, expected.P, 1e-7)


@pytest.mark.parametrize("n", SIZES)
def test_unconstrained_equals_filterpy(n):
    rng = np.random.default_rng(n)
    m = n // 2 + 1
    model = {**random_model(rng, n, m), "B": rng.normal(size=(n, 2))}
    kf, peer = kb.KalmanFilter(**model), filterpy.kalman.KalmanFilter(n, m, 2)
    vars(peer).update(model)
    for z, u in zip(rng.normal(size=(10, m)), rng.normal(size=(10, 2)), strict=True):
        peer.predict(u)
        peer.update(z)
        assert_close(kf.step(z, u=u), peer.x)
        report = kf.report
        assert_close(kf.P, peer.P)
        assert_close(report.innovation, peer.y)
        assert_close(report.innovation_covariance, peer.S)
        assert_close(report.gain, peer.K)
        assert report.log_likelihood == pytest.approx(peer.log_likelihood, rel=1e-10)


def test_the_restricted_gain_solves_the_kronecker_problem_and_is_the_identity_projection(rng):
    for _ in range(30):
        arguments = {**random_model(rng, 4, 2), "constraints": random_constraints(rng, 4)}
        z = 3 * rng.normal(size=2)
        kf = kb.KalmanFilter(**arguments, method=kb.RestrictedGain())
        projected = kb.KalmanFilter(**arguments, method=kb.Projection("identity"))
        expected = reference.Filter(**arguments, method=kb.RestrictedGain())
        assert_close(kf.step(z), projected.step(z), 1e-13)
        assert_close(kf.x, expected.step(z), 1e-8)
        assert_close(kf.report.gain, expected.K, 1e-8)


@pytest.mark.parametrize("z", [None, [2.0]])
def test_the_restricted_gain_without_an_innovation_projects_and_says_so(z):
    model = {"F": 1, "H": 1, "Q": 0, "R": 1, "x": 2, "P": 1}
    kf = kb.KalmanFilter(**model, constraints=kb.Bounds(0, 1), method=kb.RestrictedGain())
    assert kf.step(z) == 1
    assert kf.P[0, 0] == (1 if z is None else 0.5)
    assert kf.report.status & kb.Status.NO_GAIN


def test_the_covariance_weight_is_a_perfect_measurement_and_gives_the_smallest_covariance(rng):
    x, P = rng.normal(size=5), random_covariance(rng, 5)
    A, b = rng.normal(size=(2, 5)), rng.normal(size=2)
    best = kb.constrain(x, P, kb.Equality(A, b))
    gain = P @ A.T @ np.linalg.inv(A @ P @ A.T)
    assert_close(best.x, x + gain @ (b - A @ x))
    assert_close(best.P, P - gain @ A @ P)
    measured = kb.KalmanFilter(x=x, P=P, H=A, R=0)
    assert_close(measured.update(b), best.x)
    assert_close(measured.P, best.P)
    for weight in ("identity", random_covariance(rng, 5)):
        values = np.linalg.eigvalsh(
            kb.constrain(x, P, kb.Equality(A, b), kb.Projection(weight)).P - best.P
        )
        assert values[0] > -1e-12
        assert values[-1] > 1e-3


def test_inequalities_leave_the_covariance_alone(rng):
    P = random_covariance(rng, 3)
    assert_array_equal(kb.constrain([5, 5, 5], P, kb.Bounds(0, 1)).P, P)


def test_a_shrinking_size_stays_nonnegative_without_measurements():
    model = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": 0.01, "R": 1, "x": [3, -4], "P": 1}
    kf = kb.KalmanFilter(**model, constraints=kb.Bounds([0, -np.inf]))
    assert [kf.predict()[0] for _ in range(20)] == [0] * 20


def test_bounds_are_solved_together():
    out = kb.constrain([-2, 0.5], [[1, -0.8], [-0.8, 1]], kb.Bounds(0))
    assert out.x.tolist() == [0, 0]
    assert out.active == ((0, 0, 0), (0, 1, 0))
    assert_close(out.multipliers, np.linalg.solve([[1, -0.8], [-0.8, 1]], [-2, 0.5]))


def test_a_missing_entry_leaves_the_other_rows_and_their_block_of_the_noise(rng):
    model = random_model(rng, 4, 3)
    kf, two = kb.KalmanFilter(**model), kb.KalmanFilter(**model)
    expected = two.update([1, 2], H=model["H"][::2], R=model["R"][::2, ::2])
    assert_close(kf.update([1, np.nan, 2]), expected, 1e-14)
    assert_close(kf.P, two.P, 1e-14)
    assert_close(kf.report.gain, np.insert(two.report.gain, 1, 0, axis=1))


def test_zero_noise_is_a_perfect_measurement(rng):
    kf = kb.KalmanFilter(x=[0, 0], P=random_covariance(rng, 2), H=np.eye(2), R=[0, 1])
    for _ in range(2):  # the second time it tells nothing new
        assert kf.update([3, 1])[0] == pytest.approx(3, abs=1e-14)
        assert not kf.P[0].any()
    with pytest.raises(kb.NumericalError, match="zero noise"):
        kf.update([4, 1])


@pytest.mark.parametrize("method", [kb.Projection(), kb.Truncation()])
def test_units_do_not_matter(rng, method):
    model = random_model(rng, 4, 2)
    bounds, rows, equality = constraints = random_constraints(rng, 4)
    zs = random_measurements(rng, 50, 2)
    unit = np.array([1, 1e9, 1e-9, 1e4])
    scaled = kb.KalmanFilter(
        F=model["F"] * unit[:, None] / unit,
        H=model["H"] / unit,
        Q=model["Q"] * np.outer(unit, unit),
        R=model["R"],
        x=model["x"],
        P=model["P"] * np.outer(unit, unit),
        constraints=[
            kb.Bounds(bounds.lower * unit, bounds.upper * unit),
            kb.Inequality(1e-12 * rows.C / unit, 1e-12 * rows.d),
            kb.Equality(1e15 * equality.A / unit, 1e15 * equality.b),
        ],
        method=method,
    )
    plain = kb.KalmanFilter(**model, constraints=constraints, method=method)
    assert_close(scaled.run(zs).x / unit, plain.run(zs).x)


def test_keywords_hold_for_one_call(rng):
    model, other = random_model(rng, 3, 2), random_model(rng, 3, 1)
    changes = {name: other[name] for name in "FHQR"} | {"constraints": [kb.Bounds(-0.1, 0.1)]}
    kf = kb.KalmanFilter(**model)
    assert_close(kf.step([5.0], **changes), reference.Filter(**model | changes).step([5.0]))
    expected = reference.Filter(**model | {"x": kf.x, "P": kf.P})
    assert_close(kf.step([5.0, 5.0]), expected.step([5.0, 5.0]))


@pytest.mark.parametrize("steps", [3, 7])
def test_anything_given_to_run_may_have_a_time_axis(rng, steps):
    models = [random_model(rng, 3, 3) for _ in range(steps)]
    series = {name: np.array([model[name] for model in models]) for name in "FHQR"}
    series.update(B=rng.normal(size=(steps, 3, 2)), u=rng.normal(size=(steps, 2)))
    C, d, upper = rng.normal(size=(steps, 2, 3)), rng.random((steps, 2)), rng.random((steps, 3))
    zs = rng.normal(size=(steps, 3))
    kf, stepped = kb.KalmanFilter(x=np.zeros(3), P=1), kb.KalmanFilter(x=np.zeros(3), P=1)
    out = kf.run(zs, **series, constraints=[kb.Inequality(C, d), kb.Bounds(-1, upper)])
    for k in range(steps):
        constraints = [kb.Inequality(C[k], d[k]), kb.Bounds(-1, upper[k])]
        own = {name: values[k] for name, values in series.items()}
        assert_array_equal(out.x[k], stepped.step(zs[k], **own, constraints=constraints))
        assert_feasible(out.x[k], constraints)


def test_a_failed_run_names_the_step_and_carries_the_results_so_far():
    zs = corridor_measurements(10)
    good = kb.KalmanFilter(**corridor()).run(zs[:6])
    zs[6, 1] = np.inf
    kf = kb.KalmanFilter(**corridor())
    with pytest.raises(ValueError, match="step 6") as caught:
        kf.run(zs)
    assert caught.value.step == 6
    assert_array_equal(caught.value.result.x, good.x)
    assert_array_equal(kf.x, good.x[-1])


def test_keep_picks_the_outputs():
    out = kb.KalmanFilter(**corridor()).run(corridor_measurements(5), keep=["nis", "x"])
    assert (out.x.shape, out.nis.shape, out.P, out.status) == ((5, 4), (5,), None, None)
    with pytest.raises(ValueError, match="keep"):
        kb.KalmanFilter(**corridor()).run(corridor_measurements(5), keep="state")


def test_the_report_explains_the_correction():
    kf = kb.KalmanFilter(**corridor())
    free = kb.KalmanFilter(**corridor() | {"constraints": []})
    correction = kf.step([4.0, -9.0]) - free.step([4.0, -9.0])
    report = kf.report
    assert_close(report.correction, correction)
    rows = [active.row for active in report.active]
    assert_close(-kf.P[:, rows] @ report.multipliers, correction)
    assert report.iterations >= len(rows) > 0


def test_an_equality_that_the_dynamics_keep_leaves_a_singular_covariance_that_stays_usable(rng):
    mixing = rng.dirichlet(np.ones(3), 3).T
    noise = 0.01 * (np.eye(3) - 1 / 3)
    constraints = [kb.Equality(np.ones((2, 3)), [1, 1]), kb.Bounds(0, 1)]
    kf = kb.KalmanFilter(
        F=mixing, H=np.eye(3), Q=noise, R=0.05, x=[1, 0, 0], P=1, constraints=constraints
    )
    out = kf.run(rng.normal(0.3, 1, (500, 3)))
    assert_feasible(out.x, constraints)
    assert np.abs(out.P.sum(axis=2)).max() < 1e-15
    assert not out.status.any()


def test_angles_wrap():
    kf = kb.KalmanFilter(x=np.radians(359), P=1, H=1, R=1, angles=[0])
    assert np.sin(kf.update(np.radians(1))) == pytest.approx(0, abs=1e-15)
    assert np.cos(kf.x) == pytest.approx(1)


def test_the_gate_skips_an_outlier_and_says_so():
    kf, skipped = kb.KalmanFilter(**corridor(), gate=0.999), kb.KalmanFilter(**corridor())
    assert_array_equal(kf.step([50.0, 0.0]), skipped.step(None))
    assert kf.report.status == kb.Status.GATED
    assert kf.report.nis > 1000


@pytest.mark.parametrize("m", [1, 2, 3, 10, 41])
def test_the_gate_is_the_chi_square_quantile_of_the_entries_present(m):
    from scipy.stats import chi2

    for factor, status in ((1 - 1e-9, kb.Status.OK), (1 + 1e-9, kb.Status.GATED)):
        kf = kb.KalmanFilter(x=np.zeros(m + 1), P=0.5, H=np.eye(m + 1), R=0.5, gate=0.99)
        kf.update(np.r_[np.sqrt(factor * chi2.ppf(0.99, m)), np.zeros(m - 1), np.nan])
        assert kf.report.status == status
