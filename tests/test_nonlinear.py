"""The extended and unscented filters, and how they treat a user's functions."""

import filterpy.kalman
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import expm

import kalbound as kb
from support import assert_close, assert_same_state, corridor, corridor_measurements


def f(x, dt=0.1):
    return np.array([x[0] + dt * x[1], x[1] - dt * 9.81 * np.sin(x[0])])


def F(x, dt=0.1):
    return np.array([[1, dt], [-dt * 9.81 * np.cos(x[0]), 1]])


def h(x):
    return np.array([np.sin(x[0]), x[1] ** 2])


def H(x):
    return np.diag([np.cos(x[0]), 2 * x[1]])


PENDULUM = {
    "x": np.array([0.5, 1.0]),
    "P": np.eye(2) / 10,
    "Q": np.eye(2) / 100,
    "R": np.eye(2) / 5,
}
ZS = np.random.default_rng(0).normal(0.4, 0.3, (20, 2))


def test_the_extended_filter_equals_filterpy():
    kf = kb.ExtendedKalmanFilter(f=f, F=F, h=h, H=H, **PENDULUM)
    peer = filterpy.kalman.ExtendedKalmanFilter(2, 2)
    vars(peer).update(PENDULUM)
    for z in ZS:
        peer.F, predicted = F(peer.x), f(peer.x)
        peer.predict()
        peer.x = predicted
        peer.update(z, H, h)
        assert_close(kf.step(z), peer.x)
        assert_close(kf.P, peer.P)


@pytest.mark.parametrize("points", [(1, 2, 0), (0.5, 2, 1), (1e-2, 2, 0), (1, 0, 1)])
@pytest.mark.parametrize("wrap", [kb.trace, lambda function: function])
def test_the_unscented_filter_equals_filterpy(points, wrap):
    alpha, beta, kappa = points
    kf = kb.UnscentedKalmanFilter(
        f=wrap(f), h=wrap(h), alpha=alpha, beta=beta, kappa=kappa, **PENDULUM
    )
    sigma_points = filterpy.kalman.MerweScaledSigmaPoints(2, *points)
    peer = filterpy.kalman.UnscentedKalmanFilter(2, 2, 0.1, h, f, sigma_points)
    vars(peer).update(PENDULUM)
    for z in ZS:
        peer.predict()
        peer.update(z)
        assert_close(kf.step(z), peer.x, 1e-8)
        assert_close(kf.P, peer.P, 1e-8)
        assert kf.report.log_likelihood == pytest.approx(peer.log_likelihood)


@pytest.mark.parametrize("cls", [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter])
def test_on_a_linear_model_they_are_the_linear_filter(cls):
    model, zs = corridor(), corridor_measurements(30)
    expected = kb.KalmanFilter(**model).run(zs).x
    assert_array_equal(cls(**model).run(zs).x, expected)
    functions = {"f": lambda x: model["F"] @ x, "h": lambda x: x[:2], "F": None, "H": None}
    assert_close(cls(**model | functions).run(zs).x, expected)


def test_feasible_sigma_points_keep_a_model_in_its_domain():
    arguments = {"f": lambda x: 0.9 * x, "h": np.sqrt, "x": 0.1, "P": 4, "Q": 0.1, "R": 0.1}
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match="h returned NaN"):
        kb.UnscentedKalmanFilter(**arguments, constraints=kb.Bounds(0)).step(0.2)
    kf = kb.UnscentedKalmanFilter(**arguments, constraints=kb.Bounds(0), feasible_points=True)
    assert kf.run(np.full(30, 2.0)).x[-1] == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("unit", [(1, 1), (1e-9, 1e9), (1e12, 1e-6)])
def test_central_differences_follow_the_scale_of_each_state(unit):
    unit = np.array(unit, float)
    scaled = {name: PENDULUM[name] * np.outer(unit, unit) for name in "PQ"}
    kf = kb.ExtendedKalmanFilter(
        f=lambda x: f(x / unit) * unit,
        h=lambda x: h(x / unit),
        **PENDULUM | scaled | {"x": PENDULUM["x"] * unit},
    )
    exact = kb.ExtendedKalmanFilter(f=f, F=F, h=h, H=H, **PENDULUM)
    assert_close(kf.run(ZS).x / unit, exact.run(ZS).x, 1e-7)


def test_the_iterated_update_reaches_the_most_probable_state():
    from scipy.optimize import least_squares

    z = np.array([0.9, 3.0])
    kf = kb.ExtendedKalmanFilter(h=h, H=H, iterations=100, **PENDULUM)
    best = least_squares(
        lambda x: np.r_[(x - PENDULUM["x"]) * 10**0.5, (z - h(x)) * 5**0.5],
        PENDULUM["x"],
        xtol=1e-15,
        ftol=1e-15,
    )
    assert_close(kf.update(z), best.x, 1e-7)


@pytest.mark.parametrize("cls", [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter])
def test_a_bearing_wraps_where_the_function_jumps(cls):
    arguments = {"h": lambda x: np.arctan2(x[1], x[0]), "P": 0.01, "R": 1e-4, "angles": [0]}
    behind, ahead = cls(x=[-10, 0], **arguments), cls(x=[10, 0], **arguments)
    assert_close(behind.update(0.01 - np.pi), -ahead.update(0.01), 1e-8)


@pytest.mark.parametrize("variance", [4, 50, 1e6])
@pytest.mark.parametrize("h", [lambda x: x[2], lambda x: np.arctan2(np.sin(x[2]), np.cos(x[2]))])
def test_sigma_points_may_pass_half_a_turn(h, variance):
    kf = kb.UnscentedKalmanFilter(h=h, angles=[0], x=np.zeros(3), P=variance, R=0.01)
    gain = variance / (variance + 0.01)
    assert kf.update(0.5) == pytest.approx([0, 0, 0.5 * gain])
    assert kf.P[2, 2] == pytest.approx(0.01 * gain)


def test_a_bearing_that_levels_off_is_not_taken_for_whole_turns():
    arguments = {"h": lambda x: np.arctan2(x[1], x[0]), "x": [1, 0], "P": [0.01, 400], "R": 0.01}
    wrapped, plain = (kb.UnscentedKalmanFilter(**arguments, angles=own) for own in ([0], []))
    assert_close(wrapped.update(0.5), plain.update(0.5))


def test_juliers_points_equal_filterpy(rng):
    def drift(x, _dt=None):
        return x + 0.1 * np.sin(np.roll(x, 1))

    def sense(x):
        return np.array([np.hypot(x[0], x[1]), x[2] * x[3], x[4]])

    model = {"x": np.arange(1.0, 6), "P": np.eye(5) / 10, "Q": np.eye(5) / 100, "R": np.eye(3) / 5}
    kf = kb.UnscentedKalmanFilter(f=drift, h=sense, alpha=1, beta=0, kappa=3 - 5, **model)
    points = filterpy.kalman.JulierSigmaPoints(5, 3 - 5)
    peer = filterpy.kalman.UnscentedKalmanFilter(5, 3, 1, sense, drift, points)
    vars(peer).update(model)
    for z in sense(model["x"]) + rng.normal(0, 0.3, (20, 3)):
        peer.predict()
        peer.update(z)
        assert_close(kf.step(z), peer.x)
        assert_close(kf.P, peer.P)


@pytest.mark.parametrize("square_root", [False, True])
def test_a_negative_centre_weight_never_gives_a_negative_variance(square_root):
    # The textbook sums give x[0] the variance -18 here.
    kf = kb.UnscentedKalmanFilter(
        f=lambda x: np.r_[x @ x, x[1:]],
        Q=0,
        x=np.zeros(6),
        P=1,
        beta=0,
        kappa=-3,
        square_root=square_root,
    )
    assert kf.predict()[0] == pytest.approx(6)
    assert np.linalg.eigvalsh(kf.P).min() > 0


@pytest.mark.parametrize("wrap", [kb.trace, lambda function: function])
def test_inputs_reach_the_functions_that_name_them(wrap, rng):
    def distance(x, anchor):
        return np.linalg.norm(x - anchor)

    dts, anchors, zs = rng.random(6) / 10, rng.normal(size=(6, 2)), rng.random(6)
    model = {**PENDULUM, "R": 0.1}
    out = kb.ExtendedKalmanFilter(f=wrap(f), h=wrap(distance), **model).run(
        zs, dt=dts, anchor=anchors
    )
    kf = kb.ExtendedKalmanFilter(**model)
    for k, (dt, anchor) in enumerate(zip(dts, anchors, strict=True)):
        kf.predict(f=lambda x, dt=dt: f(x, dt))
        assert_close(out.x[k], kf.update(zs[k], h=lambda x, a=anchor: distance(x, a)), 1e-7)


def test_a_missing_or_unknown_input_is_named():
    kf = kb.ExtendedKalmanFilter(f=lambda x, u: x + u, h=h, **PENDULUM)
    with pytest.raises(TypeError, match="f needs the input u"):
        kf.step(ZS[0])
    with pytest.raises(TypeError, match="'dT'"):
        kf.step(ZS[0], u=1, dT=1)


def _raises(_x):
    raise KeyError("lost")


@pytest.mark.parametrize("name", ["f", "F", "h", "H"])
@pytest.mark.parametrize("fault", ["raises", "nan", "shape", "none"])
def test_a_faulty_callback_is_named_and_changes_nothing(name, fault):
    good = {"f": f, "F": F, "h": h, "H": H}
    faults = {
        "raises": _raises,
        "nan": lambda x: good[name](x) * np.nan,
        "shape": lambda x: np.tile(good[name](x), 2),
        "none": lambda _x: None,
    }
    current = [faults[fault]]
    kf = kb.ExtendedKalmanFilter(**good | {name: lambda x: current[0](x)}, **PENDULUM)
    untouched = kb.ExtendedKalmanFilter(**good, **PENDULUM)
    with pytest.raises(KeyError if fault == "raises" else (ValueError, TypeError)) as caught:
        kf.step(ZS[0])
    words = (
        " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
        .replace(",", "")
        .split()
    )
    assert name.lower() in words
    assert ("Jacobian" in words) == name.isupper()
    current[0] = good[name]
    assert_array_equal(kf.step(ZS[0]), untouched.step(ZS[0]))


def test_a_callback_may_keep_edit_and_reuse_its_arrays():
    kept, buffer = [], np.zeros(2)

    def careless(function):
        def call(x):
            buffer[:] = function(x)
            kept.append((x, len(kept)))
            x[:] = len(kept) - 1
            return buffer

        return call

    kf = kb.ExtendedKalmanFilter(f=careless(f), h=careless(h), **PENDULUM)
    assert_array_equal(kf.run(ZS).x, kb.ExtendedKalmanFilter(f=f, h=h, **PENDULUM).run(ZS).x)
    assert all((x == mark).all() for x, mark in kept)


@pytest.mark.parametrize(
    "meddle", [lambda kf: kf.predict(), lambda kf: setattr(kf, "Q", 5), lambda kf: kf.run(ZS)]
)
def test_a_callback_cannot_change_its_own_filter(meddle):
    def meddling(x):
        with pytest.raises(RuntimeError, match="middle of a call"):
            meddle(kf)
        assert_array_equal(kf.x, PENDULUM["x"])
        return h(x)

    kf = kb.ExtendedKalmanFilter(f=f, h=meddling, **PENDULUM)
    other = kb.ExtendedKalmanFilter(f=f, h=h, **PENDULUM)
    kf.step(ZS[0])
    other.step(ZS[0])
    assert_same_state(kf, other)


@pytest.mark.parametrize("n", [12, 20, 40, 60])
@pytest.mark.parametrize("start", ["independent", "smooth"])
def test_sigma_points_of_a_covariance_that_is_flat_to_rounding(n, start, rng):
    """Diffusion without noise leaves only the smooth shapes. The model is linear."""
    cells, differences = np.arange(n), np.diff(np.eye(n), axis=0)
    F, H = np.eye(n) - 0.05 * differences.T @ differences, np.eye(n)[::4]
    P = np.exp(-((cells[:, None] - cells) ** 2) / 128) if start == "smooth" else 1
    common = {"Q": 0, "R": 0.01, "x": np.ones(n), "P": P}
    f, h = kb.trace(lambda x: F @ x), kb.trace(lambda x: H @ x)
    filters = kb.UnscentedKalmanFilter(f=f, h=h, **common), kb.KalmanFilter(F=F, H=H, **common)
    zs = rng.normal(1, 0.1, (500, len(H)))
    out, expected = ((kf.update(zs[0]), kf.run(zs))[1] for kf in filters)
    assert_close(out.x, expected.x, 1e-6)
    assert_close(out.P[-1], expected.P[-1], 1e-5)


@pytest.mark.parametrize("n", [6, 7, 10, 14, 30, 40, 100])
def test_sigma_points_reproduce_any_singular_covariance(n, rng):
    """Smooth kernels of every length, and states that are known exactly and then mixed."""
    cells = np.arange(n)
    heat = expm(0.3 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)))
    kernels = [np.exp(-0.5 * ((cells[:, None] - cells) / own) ** 2) for own in np.arange(2, 8, 0.5)]
    cases = [(np.eye(n), P) for P in kernels]
    for F in (heat, expm(0.1 * np.eye(n, k=1))):
        cases += [(F, np.diag(1.0 * (rng.random(n) < 0.7))) for _ in range(10)]
    for F, P in cases:
        kf = kb.UnscentedKalmanFilter(f=F.dot, Q=0, x=np.zeros(n), P=P)
        for _ in range(4):
            kf.predict()
            P = F @ P @ F.T
            assert_close(kf.P, P)
