"""Q(x), R(x) and `input_noise`, against a loop that works the matrices out by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb

RNG = np.random.default_rng(0)
F, B, H = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.1, 0], [0.5, 1]]), np.eye(2)
ZS, US, DTS = RNG.normal(2, 1, (12, 2)), RNG.normal(size=(12, 2)), RNG.uniform(0.5, 1, 12)
U = np.array([[0.3, 0.1], [0.1, 0.2]])
START = {"x": [1, 0.5], "P": 1}
WRAPS = pytest.mark.parametrize("wrap", [kb.trace, lambda function: function])
KINDS = pytest.mark.parametrize("cls", [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter])


def Q(x, dt):
    return dt * (np.outer(x, x) + 0.1 * np.eye(2))


def R(x):
    return 0.1 + x**2


def assert_same(out, expected, tolerance=1e-12):
    assert_allclose(out.x, expected.x, atol=tolerance)
    assert_allclose(out.P, expected.P, atol=tolerance)


@WRAPS
@KINDS
def test_noise_gets_the_state_that_f_and_h_see(cls, wrap):
    plain = {"f": kb.trace(lambda x: F @ x), "H": H, **START}
    by_hand, Qs, Rs = cls(**plain), [], []
    for z, dt in zip(ZS, DTS, strict=True):
        Qs.append(Q(by_hand.x, dt))
        Rs.append(np.diag(R(by_hand.predict(Q=Qs[-1]))))
        by_hand.update(z, R=Rs[-1])
    kf = cls(Q=wrap(Q), R=wrap(R), **plain)
    assert_same(kf.smooth(ZS, dt=DTS), cls(**plain).smooth(ZS, Q=Qs, R=Rs))
    assert_same(
        cls(**plain).run(ZS, Q=wrap(Q), R=wrap(R), dt=DTS), cls(**plain).run(ZS, Q=Qs, R=Rs)
    )
    for z, dt in zip(ZS, DTS, strict=True):
        kf.step(z, dt=dt)
    assert_same(kf, by_hand)


@WRAPS
def test_a_call_that_passes_its_own_x_is_obeyed(wrap):
    kf = kb.KalmanFilter(F=F, H=H, Q=0.1, R=wrap(R), **START)
    by_hand = kb.KalmanFilter(F=F, H=H, Q=0.1, **START)
    for z, own in zip(ZS, [3.0, None, None, 2.0, 1.0, 4.0, None], strict=False):
        predicted = by_hand.predict()
        by_hand.update(z, R=R(predicted if own is None else own))
        kf.step(z, x=own)
        assert_same(kf, by_hand)


def test_a_function_that_reads_the_filter_is_asked_at_every_step():
    def build():
        kf = kb.KalmanFilter(F=F, H=H, Q=lambda: Q(kf.x, 1), R=1, **START)
        return kf

    stepped = build()
    assert_array_equal(build().run(ZS).x, [stepped.step(z) for z in ZS])


def test_a_bank_gives_each_track_its_own_noise():
    model = {"F": F, "B": B, "H": H, "Q": kb.trace(Q), "R": kb.trace(R), "input_noise": {"u": U}}
    kf = pickle.loads(pickle.dumps(kb.KalmanFilter(**model, **START)))
    bank = kb.FilterBank(kf, x=ZS[:9])
    distances = bank.distance(ZS[:1])
    out = bank.run(np.array([ZS] * 9), dt=0.5, u=[1, 2])
    for track, start in enumerate(ZS[:9]):
        alone = kb.KalmanFilter(**model, x=start, P=1)
        assert_allclose(out.x[track], alone.run(ZS, dt=0.5, u=[1, 2]).x, atol=1e-12)
        assert_allclose(distances[track], ((ZS[0] - start) ** 2 / (1 + R(start))).sum())
    with pytest.raises(ValueError, match=r"Q must have shape \(2, 2\)"):
        bank.predict(Q=kb.trace(lambda x: np.r_[x, 1] ** 2), u=[1, 2])


@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_the_noise_of_u_goes_through_B(verb):
    def call(keywords, **changes):
        kf = kb.KalmanFilter(F=F, B=B, H=H, R=1, **START | {"Q": 0.1} | changes)
        return getattr(kf, verb)(ZS, u=US, **keywords)

    expected = call({}, Q=0.1 * np.eye(2) + B @ U @ B.T)
    assert_same(call({}, input_noise={"u": U}), expected)
    assert_same(call({"input_noise": {"u": U}}, input_noise={"u": 9}), expected)
    Us = DTS[:, None, None] * U
    assert_same(call({"input_noise": {"u": Us}}), call({"Q": 0.1 * np.eye(2) + B @ Us @ B.T}))


def drive(x, speed, dt, u):
    return np.array([x[0] + dt * speed * np.cos(x[1]), x[1] + u[0] * u[1]])


@WRAPS
@KINDS
def test_the_noise_of_inputs_goes_through_the_slope_of_f(cls, wrap):
    plain = {"f": wrap(drive), "B": B, "H": H, "R": 1, **START}
    kf, by_hand = cls(Q=0.01, input_noise={"u": U, "speed": 0.2}, **plain), cls(**plain)
    for z, u, dt in zip(ZS, US, DTS, strict=True):
        by_speed, by_u = [dt * np.cos(by_hand.x[1]), 0], B + np.array([[0, 0], u[::-1]])
        noise = 0.01 * np.eye(2) + 0.2 * np.outer(by_speed, by_speed) + by_u @ U @ by_u.T
        by_hand.step(z, Q=noise, speed=2, dt=dt, u=u)
        kf.step(z, speed=2, dt=dt, u=u)
        assert_same(kf, by_hand, 1e-7)
    kf.input_noise = None
    assert_allclose(kf.step(z, speed=2, dt=1, u=u), by_hand.step(z, Q=0.01, speed=2, dt=1, u=u))


@pytest.mark.parametrize("model", [{"F": 1, "B": 2}, {"f": lambda x, u=0: x + 2 * u}])
def test_the_noise_of_an_absent_input_is_not_dropped_silently(model):
    kf = kb.ExtendedKalmanFilter(**model, Q=0, x=0, P=1, input_noise={"u": 1})
    with pytest.raises(TypeError, match="pass u="):
        kf.predict()
    kf.predict(input_noise={})
    kf.predict(u=0)
    assert_allclose(kf.P, 5)


def test_a_function_that_names_input_noise_gets_it():
    kf = kb.KalmanFilter(F=F, Q=lambda input_noise: input_noise["all"], x=[0, 0], P=0)
    kf.predict(input_noise={"all": 3})
    assert_array_equal(kf.P, 3 * np.eye(2))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"input_noise": {"v": 1}}, TypeError, r'input_noise\["v"\] is the noise of no input'),
        ({"input_noise": {"u": np.eye(3)}}, ValueError, r'\["u"\] must have shape \(2, 2\)'),
        ({"input_noise": {"u": -1}}, ValueError, "positive semidefinite"),
        ({"input_noise": U}, TypeError, r"dict\(u=covariance\)"),
        ({"Q": lambda x: -x}, ValueError, "Q must be positive semidefinite"),
        ({"R": lambda x: np.ones(3)}, ValueError, r"R must have shape \(2, 2\)"),
    ],
)
def test_faulty_noise_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        kb.KalmanFilter(**{"F": F, "B": B, "H": H, "Q": 1, "R": 1} | START | changes).step(
            ZS[0], u=US[0]
        )
