"""Equalities that P already obeys: against the filter in the coordinates that they leave."""

import filterpy.kalman
import numpy as np
import pytest

import kalbound as kb
from catalogue.models import MODELS
from support import assert_close, assert_covariance, random_covariance

UNIT_LENGTH = kb.NonlinearEquality(kb.trace(lambda x: x @ x), 1)


def on_circle(angle):
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@pytest.mark.parametrize("origin", [(0, 0), (500, 5000)])
@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("dt", [0.1, 1])
@pytest.mark.parametrize("degrees", [0, 1e-6, 1e-3, 15, 30, 45, 70, 90, 135, 180])
def test_a_straight_road_is_the_filter_along_it(degrees, dt, square_root, origin, rng):
    start = np.r_[origin, 0, 0]
    along, across = on_circle(np.radians([degrees, degrees + 90]))
    F, G = np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]])
    zs = np.outer(dt * np.arange(1000), along) + rng.normal(size=(1000, 2))
    line = kb.KalmanFilter(F=F, Q=G @ G.T, H=[1, 0], R=1, x=[0, 0], P=1)
    road = kb.KalmanFilter(
        F=np.kron(F, np.eye(2)),
        Q=np.kron(G @ G.T, np.eye(2)),
        H=np.eye(2, 4),
        R=1,
        x=start,
        P=1,
        constraints=kb.Equality(np.kron(np.eye(2), across), [across @ origin, 0]),
        square_root=square_root,
    )
    lift = np.kron(np.eye(2), along)
    for verb in ("smooth", "run"):
        out, expected = getattr(road, verb)(zs + origin), getattr(line, verb)(zs @ along)
        assert_close(out.x - start, expected.x @ lift)
        assert_close(out.P, lift.T @ expected.P @ lift)
        assert not out.status.any()


@pytest.mark.parametrize("prediction", [None, "project", "transition"])
@pytest.mark.parametrize("degrees", [35, 90])
def test_a_diffuse_start_on_a_road_is_a_fitted_line(prediction, degrees, rng):
    along, across = on_circle(np.radians([degrees, degrees + 90]))
    times = np.arange(1, 21)
    zs = np.outer(10 * times, along) + rng.normal(size=(20, 2))
    kf = kb.KalmanFilter(
        F=np.kron([[1, 1], [0, 1]], np.eye(2)),
        H=np.eye(2, 4),
        Q=0,
        R=1,
        x=np.zeros(4),
        P=1e12,
        constraints=kb.Equality(np.kron(np.eye(2), across), [0, 0]),
        prediction=prediction,
    )
    assert_close(
        kf.run(zs).x[-1], np.kron(np.polyfit(times - 20, zs @ along, 1)[::-1], along), 1e-8
    )


@pytest.mark.parametrize("square_root", [False, True])
def test_a_perfect_measurement_along_a_rounded_axis_pins_one_state(square_root):
    kf = kb.KalmanFilter(x=[0, 0], P=1, H=on_circle(np.pi / 2), R=0, square_root=square_root)
    for _ in range(3):
        kf.update(0.0)
    assert kf.P.diagonal() == pytest.approx([1, 0])


def heading(units=(1, 1), **changes):
    """A unit vector that is measured whole, with each entry in its own unit."""
    units = np.array(units)
    arguments = {"x": [1, 0], "P": 0.01 * np.eye(2), "Q": 0.01 * np.eye(2), **changes}
    squares = np.outer(units, units)
    arguments.update(
        x=arguments["x"] / units, P=arguments["P"] / squares, Q=arguments["Q"] / squares
    )
    length = kb.NonlinearEquality(kb.trace(lambda x: np.sum((x * units) ** 2)), 1)
    return kb.KalmanFilter(
        **{"F": np.eye(2), "H": np.diag(units), "R": 0.01, "constraints": length} | arguments
    )


def in_the_angle(q):
    h = kb.trace(lambda angle: on_circle(angle[0]))
    return kb.ExtendedKalmanFilter(F=1, h=h, Q=q, R=0.01, x=0, P=0.01)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e3), (1e6, 1)])
def test_a_projected_prediction_does_not_undo_the_update(units):
    kf, angle = heading(units, prediction="project"), in_the_angle(0.01)
    assert kf.step(on_circle(0.2)) * units == pytest.approx(
        on_circle(angle.step(on_circle(0.2))[0]), abs=1e-3
    )
    assert kf.P.diagonal() @ np.square(units) == pytest.approx(angle.P[0, 0], rel=0.02)


@pytest.mark.parametrize("prediction", [None, "project", "transition"])
@pytest.mark.parametrize("q", [0, 1e-8, 1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("square_root", [False, True])
def test_a_unit_vector_is_the_filter_in_its_angle(q, prediction, square_root, rng):
    truth = 0.1 + np.cumsum(rng.normal(0, q**0.5, 1000))
    zs = on_circle(truth) + rng.normal(0, 0.1, (1000, 2))
    out = heading(Q=q * np.eye(2), prediction=prediction, square_root=square_root).run(zs)
    expected = in_the_angle(q).run(zs)
    deviations = np.sqrt(expected.P[:, 0])
    assert np.sqrt(np.mean(((out.x - on_circle(expected.x[:, 0])) / deviations) ** 2)) < 0.1
    assert np.mean(np.trace(out.P, axis1=1, axis2=2) / expected.P[:, 0, 0]) == pytest.approx(
        1, abs=0.02
    )
    assert not out.status.any()


@pytest.mark.parametrize("variance", [None, 1e-14])
def test_noise_along_the_curve_and_updates_in_a_row(variance, rng):
    kf = heading(constraints=kb.NonlinearEquality(UNIT_LENGTH.a, 1, variance=variance))
    angle = in_the_angle(1e-4)
    for truth in np.cumsum(rng.normal(0, 0.01, 300)):
        tangent = np.array([-kf.x[1], kf.x[0]])
        kf.predict(Q=1e-4 * np.outer(tangent, tangent))
        angle.predict()
        for z in on_circle(truth) + rng.normal(0, 0.1, (3, 2)):
            assert kf.update(z) == pytest.approx(on_circle(angle.update(z)[0]), abs=2e-3)
            assert np.trace(kf.P) == pytest.approx(angle.P[0, 0], rel=0.03)


@pytest.mark.parametrize("size", [1e-4, 1e-2, 1, 100])
def test_where_the_prediction_is_not_thin_the_estimate_is_the_optimum(size, rng):
    for _ in range(20):
        x = rng.normal(size=4)
        model = {"F": np.eye(4), "H": np.eye(4), "x": x / np.linalg.norm(x), "R": size}
        model.update(P=size * random_covariance(rng, 4), Q=size)
        z = model["x"] + size**0.5 * rng.normal(size=4)
        free, kf = kb.KalmanFilter(**model), kb.KalmanFilter(**model, constraints=UNIT_LENGTH)
        best = kb.constrain(free.step(z), free.P, UNIT_LENGTH)
        assert_close(kf.step(z), best.x)
        assert_close(kf.P, best.P)


def test_another_librarys_filter_keeps_learning_on_a_curve(rng):
    peer, angle = filterpy.kalman.KalmanFilter(2, 2), in_the_angle(0)
    peer.x, peer.P, peer.H, peer.R = np.array([1.0, 0]), np.eye(2) / 100, np.eye(2), np.eye(2) / 100
    for z in on_circle(0.2) + rng.normal(0, 0.1, (300, 2)):
        peer.update(z)
        out = kb.constrain(peer.x, peer.P, UNIT_LENGTH)
        peer.x, peer.P = out.x, out.P
        assert out.x == pytest.approx(on_circle(angle.update(z)[0]), abs=5e-3)
    assert np.trace(peer.P) == pytest.approx(angle.P[0, 0], rel=0.05)


def test_dynamics_that_slip_off_the_curve_do_not_pin_the_state(rng):
    model = MODELS["pendulum"]
    truth, zs = model.simulate("zero", rng)

    def euler(x):
        rate = x[1] - 0.01 * 9.81 * np.sin(x[0])
        return np.array([x[0] + 0.01 * rate, rate])

    arguments = {"f": kb.trace(euler), "h": kb.trace(model.sensor), "R": 0.05**2, "Q": 0}
    energy = kb.NonlinearEquality(kb.trace(model.equality.rows), model.equality.limit)
    free, out = (
        kb.ExtendedKalmanFilter(**arguments, x=model.x, P=0.01, constraints=own).run(zs)
        for own in ([], [energy])
    )
    assert np.trace(out.P[-1]) > 0.1 * np.trace(free.P[-1])
    assert np.abs(out.x - truth)[100:].max() < 0.1


@pytest.mark.parametrize("name", ["steep_road", "road_due_north", "road_nearly_east"])
@pytest.mark.parametrize(
    ("cls", "own"),
    [
        (kb.UnscentedKalmanFilter, {}),
        (kb.UnscentedKalmanFilter, {"alpha": 1e-3}),
        (kb.ExtendedKalmanFilter, {}),
    ],
)
@pytest.mark.parametrize("q", [0, 0.1])
def test_rounding_in_f_far_from_the_origin_is_no_evidence(name, cls, own, q, rng):
    model = MODELS[name]
    origin, A, N = np.array([5e5, 5.4e6, 0, 0]), model.equality.rows, model.tangents(model.x)
    arguments = {"H": model.sensor, "R": 1, "Q": q * N @ N.T, "x": origin + model.x, "P": 1}
    arguments["constraints"] = kb.Equality(A, A @ origin)
    zs = model.simulate("zero", rng)[1][:200] + origin[:2]
    out = cls(f=model.f, **arguments, **own).run(zs)
    expected = kb.KalmanFilter(F=model.transition, **arguments).run(zs)
    assert np.abs(out.x - expected.x).max() < 0.02
    assert_close(out.P[-1], expected.P[-1], 0.01)


def test_a_covariance_that_rounding_has_tilted_off_a_road_is_kept():
    along, across = on_circle(np.array([0.4, 0.4 + np.pi / 2]))
    turned = on_circle(0.4 + 1e-5)
    out = kb.constrain(3 * along, np.outer(turned, turned), kb.Equality(across, 0))
    assert_close(out.P, np.outer(along, along), 1e-4)
    assert out.status == kb.Status.OK


def test_a_rod_alone_does_not_mislead_a_pendulum_without_noise():
    model = MODELS["bob_on_a_rod"]
    length = kb.NonlinearEquality(kb.trace(lambda x: x[:2] @ x[:2]), 1)
    for rng in map(np.random.default_rng, range(4)):
        truth, zs = model.simulate("zero", rng)
        arguments = {"f": kb.trace(model.transition), "H": model.sensor, "R": 0.02**2, "Q": 0}
        arguments.update(x=model.x + rng.normal(0, 0.2, 4), P=1)
        free, out = (
            kb.ExtendedKalmanFilter(**arguments, constraints=own).run(zs) for own in ([], [length])
        )
        assert np.std((out.x - truth)[500:]) < 2 * np.std((free.x - truth)[500:])


@pytest.mark.parametrize("q", [0, 1e-8, 1e-4])
def test_bounds_that_a_curve_implies_change_nothing(q, rng):
    model = {"F": np.eye(4), "H": np.eye(4), "Q": q, "R": 0.04, "x": np.full(4, 0.5), "P": 1}
    for _ in range(5):
        zs = np.eye(4)[0] + rng.normal(0, 0.2, (50, 4))
        plain, bounded = (
            kb.KalmanFilter(**model, constraints=[UNIT_LENGTH, *own]).run(zs)
            for own in ([], [kb.Bounds(-1, 1)])
        )
        assert_close(bounded.x, plain.x, 1e-4)
        assert not bounded.active.any()


@pytest.mark.parametrize("q", [0, 1e-12])
@pytest.mark.parametrize("limits", [[], [kb.Bounds(-1, 1)]])
def test_a_smoothed_unit_vector_that_stays_is_the_mean_direction(q, limits, rng):
    for _ in range(5):
        zs = on_circle(0.0) + rng.normal(0, 0.1, (50, 2))
        out = heading(Q=q * np.eye(2), constraints=[UNIT_LENGTH, *limits]).smooth(zs)
        total = zs.sum(axis=0) + np.array([1, 0])
        assert np.abs(out.x - total / np.linalg.norm(total)).max() < 1e-5
        assert not out.status.any()


def test_a_limit_on_a_curve_is_met_at_their_crossing():
    kf = heading(Q=np.zeros((2, 2)), constraints=[UNIT_LENGTH, kb.Bounds(upper=[np.inf, 0.1])])
    zs = np.tile(on_circle(0.3), (10, 1))
    assert_close(kf.smooth(zs).x[0], [0.99**0.5, 0.1], 1e-6)
    out = kf.run(zs)
    assert_close(out.x[-1], [0.99**0.5, 0.1])
    assert (out.active[-1], out.status.max()) == (1, kb.Status.OK)
    assert np.trace(kf.P) == pytest.approx(0.01 / 11, rel=0.05)


def test_a_state_may_be_assigned_beside_the_curve():
    kf = heading(Q=np.zeros((2, 2)))
    kf.run(np.tile(on_circle(0.5), (20, 1)))
    wanted = on_circle(np.arctan2(kf.x[1], kf.x[0]) + 0.01)
    kf.x = 1.02 * wanted
    assert kf.x == pytest.approx(wanted, abs=1e-3)
    assert kf.report.status == kb.Status.OK


@pytest.mark.parametrize("q", [0, 1e-4])
@pytest.mark.parametrize("spread", [0.01, 0.1])
def test_feasible_sigma_points_follow_a_quaternion(q, spread, rng):
    identity = kb.trace(lambda x: x)
    for _ in range(20):
        truth = np.array([1, *rng.normal(0, 0.1, 3)])
        truth /= np.linalg.norm(truth)
        out = kb.UnscentedKalmanFilter(
            f=identity,
            h=identity,
            Q=q,
            R=0.01,
            x=[1, 0, 0, 0],
            P=spread,
            constraints=UNIT_LENGTH,
            feasible_points=True,
        ).run(truth + rng.normal(0, 0.1, (50, 4)))
        assert np.linalg.norm(out.x, axis=1) == pytest.approx(1, abs=1e-9)
        assert np.sum((out.x[-1] - truth) ** 2) < 7 * np.trace(out.P[-1]) < 0.03
        assert_covariance(out.P)
