"""`fit` against published figures, closed forms and statsmodels."""

import copy
import pickle
import signal
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import co2, nile
from statsmodels.tsa.statespace.mlemodel import MLEModel

import kalbound as kb
from support import assert_close, assert_covariance, assert_same_state, random_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NILE = nile.load_pandas().data.volume
BOTH = {"Q": "full", "R": "full"}


def level(Q=1.0, R=1.0, **changes):
    return kb.KalmanFilter(**{"F": 1, "H": 1, "Q": Q, "R": R, "x": 0, "P": 1e12, **changes})


def white(m=1, **changes):
    """The measurements are pure noise, so the best R is their mean square."""
    return level(**{"Q": 0, "P": 0, "H": np.ones((m, 1)), **changes})


def simulate(rng, steps, F, H, Q, R, x, P):
    x, states = rng.multivariate_normal(x, P), []
    for push in rng.multivariate_normal(np.zeros(len(x)), Q, steps):
        states.append(x := F @ x + push)
    return np.array(states) @ H.T + rng.multivariate_normal(np.zeros(len(R)), R, steps)


def walk(rng, steps, Q=1.0, R=4.0):
    return np.cumsum(rng.normal(0, Q**0.5, steps)) + rng.normal(0, R**0.5, steps)


def total(kf, zs, **keywords):
    return copy.copy(kf).run(zs, **keywords).log_likelihood.sum()


def stored(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("unit", [1, 1e-9, 1e8])
@pytest.mark.parametrize("R", [1e-4, 1e4])
@pytest.mark.parametrize("Q", [0, 1e-30, 1e-4, 1e4])
def test_the_nile_has_its_published_optimum(Q, R, unit):
    kf = level(1469.1 * Q * unit**2, 15099 * R * unit**2, P=1e12 * unit**2)
    found = kb.fit(kf, NILE * unit, learn={"Q": "full", "R": "diagonal"})
    assert found.converged
    # The published figures stop short of the exact optimum, by one in their last digit at most.
    assert found.parameters["R"].item() / unit**2 == pytest.approx(15099, abs=1)
    assert found.parameters["Q"].item() / unit**2 == pytest.approx(1469.1, abs=0.2)


class Peer(MLEModel):
    """Q and R as the entries of their Cholesky factors that `masks` marks."""

    def __init__(self, zs, model, masks):
        n, self.masks = len(model["x"]), masks
        # With a gap in front, statsmodels' first prediction is our start.
        super().__init__(np.vstack([np.full(zs.shape[1], np.nan), zs]), k_states=n)
        self["design"], self["transition"], self["selection"] = model["H"], model["F"], np.eye(n)
        self.ssm.initialize_known(model["x"], model["P"])

    def update(self, params, **options):
        parts = np.split(super().update(params, **options), [self.masks[0].sum()])
        for name, mask, part in zip(("state_cov", "obs_cov"), self.masks, parts, strict=True):
            root = np.zeros(mask.shape, part.dtype)
            root[mask] = part
            self[name] = root @ root.T


@pytest.mark.parametrize(
    ("seed", "n", "m", "form"),
    [(0, 2, 2, "full"), (1, 1, 3, "full"), (2, 3, 2, "diagonal"), (3, 4, 3, "diagonal")],
)
def test_statsmodels_optimum_is_found_from_far_off_and_in_any_units(seed, n, m, form):
    rng = np.random.default_rng(seed)
    model = random_model(rng, n, m)
    zs = simulate(rng, 200, **model)
    zs[rng.random(zs.shape) < 0.1] = np.nan
    masks = [(np.tri if form == "full" else np.eye)(size, dtype=bool) for size in (n, m)]
    truth = [np.linalg.cholesky(model[name])[mask] for name, mask in zip("QR", masks, strict=True)]
    peer = Peer(zs, model, masks)
    best = peer.fit(np.concatenate(truth), disp=False, return_params=True, pgtol=1e-8, factr=10)
    expected = peer.loglike(best)

    for wrong, spread in ((1e4, 0), (1e-4, 0), (1, 4)):
        s, t = (10 ** rng.uniform(-spread, spread, size) for size in (n, m))
        kf = kb.KalmanFilter(
            F=model["F"] * s[:, None] / s,
            H=model["H"] * t[:, None] / s,
            Q=model["Q"] * wrong,
            R=model["R"] / wrong,
            x=model["x"],
            P=model["P"] * np.outer(s, s),
        )
        found = kb.fit(kf, zs * t, learn={"Q": form, "R": form})
        assert found.converged
        shift = np.sum(~np.isnan(zs) * np.log(t))
        assert found.log_likelihood + shift == pytest.approx(expected, abs=1e-6)
        assert_close(found.filter.Q / np.outer(s, s), peer["state_cov"], 1e-3)
        assert_close(found.filter.R / np.outer(t, t), peer["obs_cov"], 1e-3)


@pytest.mark.parametrize("form", ["scale", "diagonal", "full"])
def test_white_noise_gives_its_mean_square(rng, form):
    start = np.array([[2.0, 1], [1, 3]])
    zs = rng.normal(size=(20_001, 2)) @ [[3, 0], [1, 0.1]]  # enough for the terms to be pooled
    S = zs.T @ zs / len(zs)
    factor = np.trace(np.linalg.solve(start, S)) / 2
    expected = {"scale": factor * start, "diagonal": np.diag(np.diag(S)), "full": S}[form]
    found = kb.fit(white(2, R=start), zs, learn={"R": form})
    assert_allclose(found.filter.R, expected, rtol=1e-5)
    assert_allclose(found.parameters["R"], factor if form == "scale" else expected, rtol=1e-5)


def test_an_optimum_without_process_noise_is_reached():
    zs = np.resize([1.0, -1], 50)
    found = kb.fit(level(), zs, learn=BOTH)
    assert found.converged
    assert 0 <= found.filter.Q.item() < 1e-8
    assert found.filter.R.item() == pytest.approx(zs.var(ddof=1), rel=1e-4)


@pytest.mark.parametrize("start", [0, 1e4, [[1, -1], [-1, 1]]])
def test_a_singular_optimum_is_the_semidefinite_part_of_the_excess(rng, start):
    zs = rng.normal(size=(300, 2)) @ [[2, 2], [0.4, -0.4]]
    values, vectors = np.linalg.eigh(zs.T @ zs / len(zs) - np.eye(2))
    assert values[0] < 0 < values[1]
    kf = level(start, F=np.zeros((2, 2)), H=np.eye(2), x=[0, 0])
    found = kb.fit(kf, zs, learn={"Q": "full"})
    assert found.converged
    assert_covariance(found.parameters["Q"])
    assert_close(found.parameters["Q"], vectors * np.maximum(values, 0) @ vectors.T, 1e-4)


def test_a_full_Q_seen_through_one_sensor_is_followed_along_its_valley():
    rng = np.random.default_rng(12)
    model = random_model(rng, 3, 1) | {"Q": np.ones((3, 3))}
    zs = simulate(rng, 100, **model)
    near, far = (
        kb.fit(kb.KalmanFilter(**model | {"Q": Q}), zs, learn=BOTH) for Q in (model["Q"], 1e-4)
    )
    assert near.log_likelihood == pytest.approx(far.log_likelihood, abs=1e-6)


def test_a_scale_keeps_the_rank(rng):
    model = random_model(rng, 2, 2) | {"Q": np.outer([0.5, 1], [0.5, 1])}
    kf = kb.KalmanFilter(**model | {"Q": 1e-4 * model["Q"]})
    found = kb.fit(kf, simulate(rng, 2000, **model), learn={"Q": "scale"})
    assert found.parameters["Q"] == pytest.approx(1e4, rel=0.15)
    assert_array_equal(found.filter.Q, found.parameters["Q"] * kf.Q)


def test_the_given_filter_is_unchanged_and_the_found_one_is_at_its_estimate():
    kf = level(gate=0.9999, Q=1e3, R=1e4)
    kf.run(NILE[:10])
    kf.tag = "river"
    before = pickle.dumps(kf)
    found = stored(kb.fit(kf, NILE[10:], learn=BOTH))
    assert pickle.dumps(kf) == before
    assert_same_state(found.filter, kf)
    assert (found.filter.tag, found.filter.gate) == ("river", 0.9999)
    assert found.log_likelihood == total(found.filter, NILE[10:])


def test_sequences_pool_their_evidence_each_with_its_own_keywords(rng):
    parts = [rng.normal(size=length) for length in (5, 40, 0, 17)]
    weights = [rng.uniform(1, 9, len(part)) for part in parts]
    parts[1][::3] = np.nan
    expected = np.nanmean(np.concatenate(parts) ** 2 / np.concatenate(weights))
    zs = [parts[0].tolist(), pd.Series(parts[1]), parts[2], pd.DataFrame(parts[3])]
    kf = white(R=kb.trace(lambda given: given))
    given = kb.per_track(kb.per_step(weights))
    found = kb.fit(kf, kb.per_track(zs), learn={"R": "scale"}, given=given)
    assert found.parameters["R"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", [kb.Projection(), kb.MovingHorizon(3)])
def test_every_sequence_starts_afresh(rng, method):
    Z = np.array([walk(rng, 30) for _ in range(4)])[:, :, None]
    kf = level(P=1, method=method, constraints=kb.Bounds(-6, 6))
    kf.run([0.5, -0.5])
    found = kb.fit(kf, kb.per_track(Z), learn=BOTH)
    assert found.log_likelihood == pytest.approx(sum(total(found.filter, zs) for zs in Z), abs=1e-9)


def test_a_covariance_passed_to_the_call_is_the_start():
    found = kb.fit(level(R=None), NILE, learn={"Q": "scale", "R": "scale"}, R=100)
    assert found.parameters["R"] == pytest.approx(150.99, abs=0.01)
    assert found.filter.R.item() == 100 * found.parameters["R"]


def density(dt):
    return [2 * dt]


def density_of_state(x, dt):
    return 2 * dt + 0 * x


@pytest.mark.parametrize("function", [density, density_of_state])
@pytest.mark.parametrize("form", ["python", "traced", "stored"])
def test_a_function_is_scaled_and_stays_as_it_was(rng, function, form):
    dt = rng.uniform(0.1, 2, 60)
    zs = np.cumsum(rng.normal(0, np.sqrt(7 * dt)))
    kf = level(function if form == "python" else kb.trace(function), R=0, P=0)
    found = kb.fit(stored(kf) if form == "stored" else kf, zs, learn={"Q": "scale"}, dt=dt)
    expected = np.mean(np.diff(zs, prepend=0) ** 2 / (2 * dt))
    assert found.parameters["Q"] == pytest.approx(expected, rel=1e-4)
    again = stored(found.filter)
    assert total(again, zs, dt=dt) == found.log_likelihood
    if form != "python":
        out = kb.FilterBank(again, x=[[0]]).run([zs], dt=kb.per_step(dt))
        assert out.log_likelihood.sum() == pytest.approx(found.log_likelihood)


def decay(x, damping, drive=0.0):
    return damping * x + drive


def variance(q):
    return q


@pytest.mark.parametrize(
    ("form", "damping", "drive", "q"),
    [
        ("python", 0, 0, 1e4),
        ("traced", 0.9, -1e4, 1e-4),
        ("stored", 1e-4, 1e4, 1),
        ("jacobian", -0.5, 3, 1),
    ],
)
def test_inputs_are_those_of_least_squares_and_become_defaults(rng, form, damping, drive, q):
    zs = [0.0]
    for push in rng.normal(size=60):
        zs.append(3 - 0.6 * zs[-1] + push)
    line, (squares,), *_ = np.polyfit(zs[:-1], zs[1:], 1, full=True)
    f, Q = (decay, variance) if form == "python" else (kb.trace(decay), kb.trace(variance))
    F = f.jacobian if form == "jacobian" else None
    kf = kb.ExtendedKalmanFilter(f=f, F=F, Q=Q, H=1, R=0, x=0, P=0)
    learn = {"damping": damping, "drive": drive, "q": q}
    found = kb.fit(stored(kf) if form == "stored" else kf, zs[1:], learn=learn)
    assert found.converged
    assert_allclose(list(found.parameters.values()), [*line, squares / 60], rtol=1e-4)
    for own in (found.filter, stored(found.filter)):
        assert total(own, zs[1:]) == pytest.approx(found.log_likelihood, abs=1e-9)
        changed = found.parameters | {"q": 5.0}
        assert total(own, zs[1:], q=5.0) == pytest.approx(total(kf, zs[1:], **changed))
        if form in ("traced", "stored"):
            assert kb.FilterBank(own, x=[[1]]).predict() == pytest.approx(line.sum(), rel=1e-4)


@pytest.mark.parametrize("start", [[1e-4, 1e4, 0.5], [-3, 1, 1]])
def test_an_array_of_deviations_keeps_its_signs(rng, start):
    Z = rng.normal(size=(4, 3, 3))  # as many steps as entries, which must not look like a time axis
    kf = white(3, R=kb.trace(lambda deviations: deviations**2))
    found = kb.fit(kf, kb.per_track(Z), learn={"deviations": start})
    expected = np.sign(start) * np.sqrt(np.mean(Z**2, axis=(0, 1)))
    assert_allclose(found.parameters["deviations"], expected, rtol=1e-3)
    assert sum(total(stored(found.filter), zs) for zs in Z) == pytest.approx(found.log_likelihood)


@pytest.mark.parametrize("start", [1e-4, 1e8])
def test_a_time_constant_comes_off_its_plateaus(rng, start):
    one = np.eye(1)
    zs = simulate(rng, 200, 0.8 * one, one, one, 0 * one, [0], 0 * one).ravel()
    kf = level(F=kb.trace(lambda tau: np.exp(-1 / tau)), R=0, P=0)
    expected = -1 / np.log(zs[1:] @ zs[:-1] / (zs[:-1] @ zs[:-1]))
    found = kb.fit(kf, zs, learn={"tau": start})
    assert found.parameters["tau"] == pytest.approx(expected, rel=1e-4)


def test_a_variance_input_may_start_and_end_at_zero():
    kf = level(kb.trace(variance))
    found = kb.fit(kf, NILE, learn={"q": 0, "R": "full"})
    assert found.parameters["q"] == pytest.approx(1469.1, abs=0.2)
    found = kb.fit(kf, np.resize([1.0, -1], 50), learn={"q": 1, "R": "full"})
    assert found.converged
    assert 0 <= found.parameters["q"] < 1e-8


def test_an_offset_far_from_zero_is_found_to_its_standard_error(rng):
    zs = 5.4e6 + rng.normal(0, 0.01, 100)
    sensor = kb.trace(lambda x, offset: x + offset)
    kf = kb.ExtendedKalmanFilter(F=1, h=sensor, Q=0, R=1, x=0, P=0)
    found = kb.fit(kf, zs, learn={"offset": 0, "R": "full"})
    assert found.converged
    assert found.parameters["offset"] == pytest.approx(zs.mean(), abs=1e-5)
    assert found.parameters["R"].item() == pytest.approx(zs.var(), rel=1e-3)


def test_captured_values_stay_frozen_and_the_result_can_be_traced_again(rng):
    captured = np.ones(1)
    kf = white(R=kb.trace(lambda r: r * captured))
    captured[:] = 100
    zs = rng.normal(size=50)
    found = kb.fit(kf, zs, learn={"r": 1})
    assert found.filter.R() == pytest.approx(np.mean(zs**2), rel=1e-4)

    R = kb.fit(white(R=kb.trace(variance)), zs, learn={"q": 1}).filter.R
    R = kb.fit(white(R=R), 3 * zs, learn={"R": "scale"}).filter.R
    assert kb.trace(lambda dt: dt * R())(2.0) == pytest.approx(18 * np.mean(zs**2), rel=1e-4)


def test_a_constraint_gets_its_learned_input(rng):
    zs = rng.normal(2, 1, 50)
    pinned = kb.NonlinearEquality(kb.trace(lambda x, place: x - place), 0)
    kf = level(constraints=pinned, prediction="project", P=1)
    found = kb.fit(kf, zs, learn={"place": 1.0})
    assert found.parameters["place"] == pytest.approx(zs.mean(), rel=1e-4)
    assert stored(found.filter).step(0) == pytest.approx(zs.mean(), rel=1e-4)


def test_the_noise_of_an_input_is_learned_beside_Q(rng):
    u, zs = rng.normal(size=80), np.cumsum(rng.normal(0, 3, 80))
    kf = level(Q=0.5, R=0, P=0, B=2, input_noise={"u": [1e-4]})
    found = kb.fit(kf, zs, learn={"input_noise": {"u": "diagonal"}}, u=u)
    expected = (np.mean((np.diff(zs, prepend=0) - 2 * u) ** 2) - 0.5) / 4
    assert found.parameters["input_noise"]["u"].item() == pytest.approx(expected, rel=1e-4)
    assert total(found.filter, zs, u=u) == found.log_likelihood


@pytest.mark.parametrize("start", [1e-4, 1e4])
@pytest.mark.parametrize(("share", "size"), [(0.02, 20), (0.2, 200)])
def test_with_a_gate_the_fit_is_that_without_the_outliers(rng, share, size, start):
    zs = walk(rng, 2000, Q=0.1)
    is_outlier = rng.random(len(zs)) < share
    clean = kb.fit(level(P=1), np.where(is_outlier, np.nan, zs), learn=BOTH).filter
    zs[is_outlier] += rng.choice([-size, size], is_outlier.sum())
    found = kb.fit(level(start, start, P=1, gate=0.999), zs, learn=BOTH)
    assert found.converged
    assert found.filter.R.item() == pytest.approx(clean.R.item(), rel=0.02)
    assert found.filter.Q.item() == pytest.approx(clean.Q.item(), rel=0.05)
    assert (found.filter.run(zs).status[is_outlier] == kb.Status.GATED).all()


@pytest.mark.parametrize("m", [1, 3])
def test_a_narrow_gate_does_not_shrink_the_noise(rng, m):
    zs = rng.normal(0, 2, (5000, m))
    zs[rng.random(zs.shape) < 0.3] = np.nan
    found = kb.fit(white(m, gate=0.9), zs, learn={"R": "scale"})
    assert found.parameters["R"] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("jump", [60, 250])
def test_a_gate_that_loses_the_track_is_no_convergence(rng, jump):
    zs = walk(rng, 300, Q=0.01) + 1000 * (np.arange(300) > jump)
    with pytest.warns(UserWarning, match="did not converge.*gate rejects"):
        assert not kb.fit(level(gate=0.999), zs, learn=BOTH).converged


def test_so_is_one_that_finds_it_again(rng):
    zs = walk(rng, 300, Q=0.01)
    zs[100:140] += 1000
    with pytest.warns(UserWarning, match="did not converge.*40 measurements in a row"):
        assert not kb.fit(level(gate=0.999), zs, learn=BOTH).converged


@pytest.mark.parametrize(("q", "R"), [(1, 1), (1e-2, 1), (1e-4, 1e4), (1e4, 1e-4)])
def test_the_higher_of_two_maxima_is_found(q, R):
    """The seasons of Mauna Loa's carbon dioxide pass for either kind of noise."""
    zs = co2.load_pandas().data.co2.resample("MS").mean()
    cv = kb.models.constant_velocity(axes=1)
    kf = kb.KalmanFilter(F=cv.F(1), H=cv.H, Q=q * cv.Q(1), R=R, x=[0, 0], P=1e7)
    found = kb.fit(kf, zs, learn={"Q": "scale", "R": "scale"})
    # From a grid over a likelihood written in NumPy. The other maximum is -1156.
    assert found.log_likelihood > -694


@pytest.mark.parametrize("start", [np.eye(2), [[1, 0.1], [0.1, 1]]])
def test_an_input_that_is_a_covariance_is_learned_in_full(rng, start):
    zs = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 200)
    kf = white(2, R=kb.trace(lambda given, dt: dt * given))
    found = kb.fit(kf, zs, learn={"given": start}, dt=2)
    assert_close(found.parameters["given"], zs.T @ zs / 400, 1e-4)
    assert total(found.filter, zs, dt=2) == found.log_likelihood


def test_a_start_without_any_noise_will_do(rng):
    zs, learn = walk(rng, 200), {"Q": "diagonal", "R": "diagonal"}
    found, expected = (kb.fit(level(start, start), zs, learn=learn) for start in (0, 1))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)


def test_a_likelihood_without_a_maximum_is_no_convergence():
    with pytest.warns(UserWarning, match="did not converge.*no maximum") as caught:
        assert not kb.fit(level(P=1), np.zeros(20), learn=BOTH).converged
    assert caught[0].filename == __file__


def test_a_wall_of_failures_is_no_convergence_and_is_named(rng):
    def R(r):
        if r > 2:
            raise RuntimeError("beyond the table")
        return r

    with pytest.warns(UserWarning, match="did not converge.*beyond the table"):
        found = kb.fit(white(R=R), rng.normal(0, 3, 20), learn={"r": 1.0})
    assert not found.converged
    assert 1.9 < found.parameters["r"] <= 2


def test_rounding_noise_is_stepped_over(rng):
    zs = rng.normal(0, 3, 200)
    found = kb.fit(white(R=lambda r: np.float16(r)), zs, learn={"r": 1.0})
    assert found.converged
    assert found.parameters["r"] == pytest.approx(np.mean(zs**2), rel=0.01)


def test_what_the_measurements_do_not_determine_is_named(rng):
    zs = rng.normal(0, 3, 100)
    with pytest.warns(UserWarning, match="do not determine all of Q and R"):
        found = kb.fit(level(F=0), zs, learn=BOTH)
    assert (found.filter.Q + found.filter.R).item() == pytest.approx(np.mean(zs**2), rel=1e-4)

    unseen = level([1, 7], F=np.eye(2), H=[1, 0], x=[0, 0])
    with pytest.warns(UserWarning, match="do not determine all of Q:"):
        found = kb.fit(unseen, NILE, learn={"Q": "diagonal", "R": "full"})
    assert found.filter.Q[0, 0] == pytest.approx(1469.1, abs=0.2)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_ctrl_c_stops_it(rng):
    kf, zs = level(), walk(rng, 300_000)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            kb.fit(kf, zs, learn=BOTH)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert_same_state(kf, level())


def test_progress_is_shown_on_request(capsys):
    kb.fit(level(), NILE, learn=BOTH)
    assert capsys.readouterr().err == ""
    found = kb.fit(level(), NILE, learn=BOTH, progress=True)
    assert f"log-likelihood {found.log_likelihood:.3f}" in capsys.readouterr().err


def test_an_input_may_have_the_name_of_fits_first_argument():
    kf = level(R=lambda kf: kf)
    found = kb.fit(kf, NILE, learn={"Q": "full", "R": "scale"}, kf=100.0)
    assert found.parameters["R"] == pytest.approx(150.99, abs=0.01)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    with pytest.raises(ImportError, match=r"kalbound\[fit\]"):
        kb.fit(level(), NILE, learn=BOTH)


@pytest.mark.parametrize(
    ("changes", "call", "message"),
    [
        ({}, {"learn": "Q"}, "learn must be like"),
        ({}, {"learn": {}}, "names nothing"),
        ({}, {"learn": {"Q": 1.0}}, "one of 'scale', 'diagonal', 'full'"),
        ({}, {"learn": {"q": 1.0}}, "nor an input"),
        ({}, {"learn": {"P": "scale"}}, "nor an input"),
        ({"Q": 0}, {"learn": {"Q": "scale"}}, "zero at any scale"),
        ({"Q": None}, {}, "needs a start"),
        ({"Q": variance}, {"q": 1.0}, "Q is a function"),
        ({"Q": variance}, {"learn": {"q": "scale"}}, "needs a start"),
        ({"Q": variance}, {"learn": {"q": np.nan}}, "the start of q"),
        ({"Q": variance}, {"learn": {"q": -1.0}}, "step 0.*Q"),
        ({"Q": variance}, {"learn": {"q": 1.0}, "q": 2.0}, "both learned and passed"),
        ({}, {"R": np.ones(100)}, "passed per step"),
        ({}, {"learn": {"input_noise": {"u": "scale"}}}, "give it to the filter"),
        ({}, {"dt": 0.1}, "unexpected keyword argument 'dt'"),
        ({}, {"keep": "x"}, "unexpected keyword argument 'keep'"),
        ({}, {"zs": [None, None]}, "no measurement"),
        ({}, {"zs": kb.per_track(pd.DataFrame(np.ones((9, 2))))}, "DataFrame's first axis"),
        ({}, {"zs": [[1, 2, 3], [1, 2]]}, "per_track"),
        ({}, {"zs": np.ones((2, 9, 2))}, "per_track"),
        ({}, {"zs": np.ones((2, 9, 1))}, "per_track"),
        ({}, {"zs": np.ones((2, 9))}, "per_track"),
        ({}, {"zs": kb.per_track([[1], [np.inf]])}, "sequence 1: step 0"),
        ({"B": 1}, {"zs": kb.per_track([[1], [2]]), "u": kb.per_track([1])}, "u has 1 tracks"),
    ],
)
def test_a_faulty_call_says_what_is_wrong(changes, call, message):
    call = {"zs": NILE, "learn": BOTH, **call}
    with pytest.raises((TypeError, ValueError), match=message):
        kb.fit(level(**changes), call.pop("zs"), **call)
