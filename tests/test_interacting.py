"""InteractingModels against FilterPy and the laws of probability. See test_conformance.py too."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import kalbound as kb
from catalogue.vehicles import journey, minus
from support import (
    assert_close,
    assert_covariance,
    assert_same_state,
    corridor,
    corridor_measurements,
    random_model,
)

STICKY = [[0.95, 0.05], [0.1, 0.9]]
ZS = corridor_measurements(40)


def pair(first=None, second=None, transition=STICKY, probabilities=None, **both):
    calm, wild = corridor() | both, corridor() | {"Q": 30 * corridor()["Q"]} | both
    filters = [kb.KalmanFilter(**calm | (first or {})), kb.KalmanFilter(**wild | (second or {}))]
    return kb.InteractingModels(filters, transition=transition, probabilities=probabilities)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(("count", "n", "m"), [(2, 1, 1), (3, 4, 2), (4, 7, 3), (2, 3, 3)])
def test_unconstrained_it_is_filterpys(rng, count, n, m, square_root):
    models = [random_model(rng, n, m) | {"x": rng.normal(size=n)} for _ in range(count)]
    M, mu = rng.dirichlet(np.ones(count), count), rng.uniform(1, 2, count)
    theirs = [KalmanFilter(n, m) for _ in models]
    for kf, model in zip(theirs, models, strict=True):
        vars(kf).update(model)
    expected = IMMEstimator(theirs, mu, M)
    ours = [
        kb.KalmanFilter(**own, square_root=square_root and j > 0) for j, own in enumerate(models)
    ]
    imm = kb.InteractingModels(ours, M, mu)
    assert_close(imm.x, expected.x)
    assert_close(imm.P, expected.P)
    for z in rng.normal(size=(60, m)):
        expected.predict()
        predicted = expected.cbar
        assert_close(imm.predict(), predicted @ [kf.x for kf in theirs])
        assert_close(imm.probabilities, predicted)
        expected.update(z)
        assert_close(imm.update(z), expected.x)
        assert_close(imm.P, expected.P)
        assert_close(imm.probabilities, expected.mu)
        assert imm.report.log_likelihood == pytest.approx(np.log(predicted @ expected.likelihood))
        assert_close(imm.report.innovation, theirs[expected.mu.argmax()].y)
        assert_close(imm.filters[0].x, theirs[0].x)


def test_without_switches_it_is_bayes_rule_over_whole_runs():
    imm = pair(transition=np.eye(2), probabilities=[1, 3])
    alone = [copy.copy(kf).run(ZS) for kf in imm.filters]
    scores = np.log([0.25, 0.75]) + np.transpose([own.log_likelihood.cumsum() for own in alone])
    out = imm.run(ZS)
    assert_close(out.log_likelihood.cumsum(), logsumexp(scores, axis=1))
    assert_close(out.probabilities, np.exp(scores - logsumexp(scores, axis=1, keepdims=True)))
    assert_close(out.x, np.einsum("tj,jti->ti", out.probabilities, [own.x for own in alone]))


def test_on_its_own_switching_model_it_is_honest(rng):
    imm, model, mode, x = pair(constraints=()), corridor(), 0, np.zeros(4)
    truth, modes = [], []
    for _ in range(6000):
        mode = rng.choice(2, p=STICKY[mode])
        x = model["F"] @ x + np.linalg.cholesky(imm.filters[mode].Q) @ rng.normal(size=4)
        truth.append(x)
        modes.append(mode)
    out = imm.run(np.array(truth)[:, :2] + rng.normal(0, 0.5, (6000, 2)))
    errors = out.x - truth
    nees = np.einsum("ti,ti->t", errors, np.linalg.solve(out.P, errors[:, :, None])[:, :, 0])
    assert nees.mean() == pytest.approx(4, rel=0.1)
    assert out.nis.mean() == pytest.approx(2, rel=0.05)
    assert out.probabilities[:, 1].mean() == pytest.approx(np.mean(modes), abs=0.04)


def test_a_gap_only_lets_the_probabilities_drift():
    imm = pair(probabilities=[1, 0])
    out = imm.run([None, [np.nan, np.nan]])
    assert_close(out.probabilities, np.array([STICKY[0], np.dot(STICKY[0], STICKY)]))
    assert (out.status == kb.Status.NO_MEASUREMENT).all()
    assert np.isnan(out.nis).all()
    assert not out.log_likelihood.any()


@pytest.mark.parametrize("wild", [1e3, 1e30, 1e160, -1e250])
@pytest.mark.parametrize("transition", [STICKY, np.eye(2)])
@pytest.mark.parametrize("constraints", [(), corridor()["constraints"]])
def test_a_wild_measurement_gives_no_nan(wild, transition, constraints):
    zs = corridor_measurements(30)
    zs[10] = wild
    out = pair(transition=transition, constraints=constraints).run(zs)
    assert np.isfinite(out.x).all()
    assert np.isfinite(out.P).all()
    assert not np.isnan([out.nis, out.log_likelihood]).any()
    assert_allclose(out.probabilities.sum(axis=1), 1)
    assert out.probabilities[10, 1] == 1


def test_a_model_that_nothing_leads_to_stays_out():
    imm = pair(second={"F": 1e30 * np.eye(4)}, transition=[[1, 0], [1, 0]], probabilities=[1, 0])
    expected = copy.copy(imm.filters[0]).run(ZS)
    out = imm.run(ZS)
    assert_array_equal(out.x, expected.x)
    assert_array_equal(out.log_likelihood, expected.log_likelihood)
    assert not out.probabilities[:, 1].any()


def test_a_model_comes_back_from_any_odds():
    imm = pair({"R": 1e-4}, transition=np.eye(2), constraints=(), Q=1e-9)
    assert imm.run(ZS).probabilities[-1, 0] < 1e-250
    assert imm.run(np.tile(imm.filters[0].x[:2], (1, 1))).probabilities[-1, 0] > 0


def test_a_measurement_is_an_outlier_only_if_every_gate_says_so():
    imm = pair(second={"R": 25}, gate=0.999, constraints=())
    imm.run(ZS)
    predicted = imm.probabilities @ STICKY
    imm.step([500, 0])
    assert (imm.report.status, imm.report.log_likelihood) == (kb.Status.GATED, 0)
    assert_close(imm.probabilities, predicted)
    imm.step([8, 0])
    assert [kf.report.status for kf in imm.filters] == [kb.Status.GATED, kb.Status.OK]
    assert imm.report.status == kb.Status.OK
    assert imm.probabilities[1] > 0.99


def test_a_stopped_model_keeps_its_equality_and_does_not_stop_the_other(rng):
    stopped = {"constraints": kb.Equality(np.eye(4)[2:], [0, 0]), "Q": 1e-6}
    imm = pair(stopped, {"constraints": ()}, R=1e-4)
    path = np.clip(np.arange(120) - 40, 0, 40)[:, None] * [0.1, 0]
    for k, z in enumerate(path + rng.normal(0, 0.01, path.shape)):
        x = imm.step(z)
        assert not imm.filters[0].x[2:].any()
        if k in (35, 75, 115):
            assert x[2] == pytest.approx(float(k == 75), abs=0.3)
            assert imm.probabilities[int(k == 75)] > 0.9


def test_between_two_roads_the_estimate_is_on_the_likelier(rng):
    roads = [{"constraints": kb.Bounds([-9, y, -9, -9], [9, y + 0.1, 9, 9])} for y in (0, 1)]
    out = pair(*roads, Q=corridor()["Q"], x=[0, 0.5, 0, 0]).run(rng.normal(0.55, 0.5, (200, 2)))
    lowest = out.probabilities.argmax(axis=1)
    assert 0.2 < lowest.mean() < 0.8
    assert (np.minimum(abs(out.x[:, 1] - 0.05), abs(out.x[:, 1] - 1.05)) < 0.05 + 1e-15).all()
    assert (np.rint(out.x[:, 1]) == lowest).all()


def test_a_mixture_of_states_on_a_circle_is_on_it():
    circle = kb.NonlinearEquality(kb.trace(lambda x: x @ x), 1)
    model = {"F": np.eye(2), "H": np.eye(2), "Q": 0.01, "R": 1, "P": 0.1, "constraints": circle}
    filters = [kb.KalmanFilter(**model, x=x) for x in ([1, 0], [0, 1])]
    imm = kb.InteractingModels(filters, STICKY)
    assert_close(np.linalg.norm(np.vstack([imm.x, imm.run(ZS).x]), axis=1), np.ones(41))


def test_headings_mix_across_the_cut():
    model = {"F": 1, "H": 1, "Q": 0, "R": 1, "P": 0.01, "space": kb.Angle(0)}
    imm = kb.InteractingModels([kb.KalmanFilter(**model, x=x) for x in (3, -3)], STICKY, [1, 3])
    gap = 2 * np.pi - 6
    assert imm.x[0] == pytest.approx(-3 - gap / 4)
    assert imm.P[0, 0] == pytest.approx(0.01 + gap**2 * 3 / 16)


def test_attitudes_mix_as_samples_of_them_do(rng):
    """Whichever sign the quaternions have."""
    from scipy.spatial.transform import Rotation

    centres, deviations = Rotation.from_rotvec([[0.3, 2, 0], [0.5, 2.2, 0.3]]), [0.01, 0.2, 0.05]
    filters = [
        kb.ExtendedKalmanFilter(x=sign * q, P=np.square(deviations), space=kb.Quaternion(0, False))
        for sign, q in zip((1, -1), centres.as_quat(), strict=True)
    ]
    imm = kb.InteractingModels(filters, STICKY, [0.6, 0.4])
    which = (np.arange(400_000) % 5 >= 3).astype(int)
    samples = centres[which] * Rotation.from_rotvec(deviations * rng.normal(size=(len(which), 3)))
    errors = (Rotation.from_quat(np.array(imm.x)).inv() * samples).as_rotvec()
    assert np.abs(errors.mean(axis=0)).max() < 2e-3
    assert_close(imm.P, np.cov(errors.T), 0.01)


@pytest.mark.parametrize("name", ["odometry", "gimbal", "car", "box"])
def test_on_vehicles_it_is_feasible_honest_and_as_good_as_the_true_model(name):
    vehicle, guess, truth, zs = journey(name, 2.9)
    start = {"x": guess, "P": vehicle.deviations**2, "constraints": vehicle.constraints}
    true = kb.ExtendedKalmanFilter(**vehicle.arguments, **start)
    other = kb.UnscentedKalmanFilter(**vehicle.arguments | {"R": 1e3}, **start)
    out = kb.InteractingModels([other, true], STICKY).run(zs, **vehicle.inputs)
    alone = true.run(zs, **vehicle.inputs)
    assert vehicle.excess(out.x).max() <= 1e-9
    assert_covariance(out.P)
    assert out.probabilities[:, 1].mean() > 0.95
    deviations = np.sqrt(np.einsum("tii->ti", alone.P)).max(axis=0)
    errors = [np.std(minus(true.space, own.x, truth) / deviations) for own in (out, alone)]
    assert errors[0] < 1.05 * errors[1]


def test_an_input_goes_to_the_models_that_take_it():
    cv, B = kb.models.constant_velocity(), np.eye(4)[:, 2]
    imm = pair({"F": cv.F, "Q": lambda q: q * np.eye(4)}, {"B": B})
    for _ in range(3):
        out = copy.copy(imm).run(ZS[:1], dt=0.1, q=0.2, u=3.0, R=kb.per_step([0.5]))
        expected = pair({"Q": 0.2}, {"B": B}, probabilities=imm.probabilities, R=0.5)
        for own, other in zip(expected.filters, imm.filters, strict=True):
            own.x, own.P = other.x, other.P
        assert_close(imm.step(ZS[0], dt=0.1, q=0.2, u=3.0, R=0.5), expected.step(ZS[0], u=3.0))
        assert_array_equal(imm.x, out.x[0])
    for _ in range(3):
        with pytest.raises(TypeError, match="'dtt'"):
            imm.step(ZS[0], dt=0.1, q=0.2, dtt=0.1)
    with pytest.raises(TypeError, match="needs the input dt"):
        imm.step(ZS[0], q=0.2)


def test_a_failure_of_the_last_model_leaves_the_first_as_it_was():
    imm = pair(second={"Q": lambda q=1.0: q * np.eye(4)})
    imm.run(ZS[:5])
    before = pickle.dumps([imm.x, imm.probabilities, imm.filters[0], vars(imm.report)])
    imm.filters[1].F = 1e200 * np.eye(4)
    with pytest.raises(kb.NumericalError) as caught:
        imm.run(ZS)
    assert caught.value.step == 0
    assert caught.value.result.probabilities.shape == (0, 2)
    assert pickle.dumps([imm.x, imm.probabilities, imm.filters[0], vars(imm.report)]) == before


def test_it_copies_its_filters_and_follows_what_is_assigned_to_its_own():
    kf = kb.KalmanFilter(**corridor())
    imm = kb.InteractingModels([kf, kf], STICKY)
    imm.filters[1].Q = 30 * kf.Q
    assert_array_equal(imm.run(ZS).x, pair().run(ZS).x)
    assert not kf.x.any()


def test_assigning_starts_every_model_again_unless_nothing_changes():
    imm, untouched = pair(), pair()
    imm.run(ZS)
    untouched.run(ZS)
    imm.x, imm.P, imm.probabilities = imm.x, imm.P, imm.probabilities
    imm.transition = imm.transition
    with pytest.raises(ValueError, match="P"):
        imm.P = -1
    assert_array_equal(imm.step([0, 1]), untouched.step([0, 1]))
    imm.x, imm.P, imm.probabilities, imm.transition = [5, 0, 0, 0], 2, [1, 1], np.eye(2)
    fresh = pair(x=[5, 0, 0, 0], P=2, transition=np.eye(2))
    assert_close(imm.x, fresh.x)
    assert_close(imm.run(ZS).x, fresh.run(ZS).x)


@pytest.mark.parametrize(("name", "advice"), [("mu", "probabilities"), ("R", r"filters\[j\].R")])
def test_an_attribute_that_would_have_no_effect_is_refused(name, advice):
    with pytest.raises(AttributeError, match=advice):
        setattr(pair(), name, 1)


def test_a_copy_has_the_report_and_the_users_attributes():
    imm = pair()
    assert np.isnan(pickle.loads(pickle.dumps(imm)).report.nis)
    imm.step([3, 0])
    imm.tag = "left"
    clone = pickle.loads(pickle.dumps(imm))
    assert (repr(clone.report), clone.tag, repr(clone)) == (repr(imm.report), "left", repr(imm))
    assert_same_state(clone, imm)


def test_a_frame_has_the_probabilities():
    frame = pair().run(ZS, keep="probabilities").to_frame()
    assert list(frame) == ["probability0", "probability1"]
    assert_allclose(frame.sum(axis=1), np.ones(len(ZS)))


def test_a_callback_cannot_step_the_models_and_a_cycle_is_collected():
    class Owner:
        def Q(self):
            return self.imm.step(None) if self.is_meddling else 1.0

    owner = Owner()
    owner.is_meddling = False
    owner.imm = pair(Q=owner.Q)
    owner.imm.step([0, 0])
    owner.is_meddling = True
    with pytest.raises(RuntimeError, match="middle of a call"):
        owner.imm.step([0, 0])
    gone = weakref.ref(owner)
    del owner
    gc.collect()
    assert gone() is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition": [[0.9, 0.2], [0.1, 0.9]]}, "row 0 sums to 1.1"),
        ({"transition": [[0.9, 0.2], [0.1, 0.8]]}, "transpose"),
        ({"transition": [[1.1, -0.1], [0, 1]]}, "not negative"),
        ({"transition": [[np.nan, 1], [0, 1]]}, "finite"),
        ({"transition": np.eye(3)}, r"shape \(2, 2\)"),
        ({"probabilities": [0, 0]}, "all be zero"),
        ({"probabilities": [1, 1, 1]}, r"shape \(2,\)"),
        ({"second": {"space": kb.Angle(0)}}, "another space"),
        ({"second": {"method": kb.MovingHorizon()}}, "moving horizon"),
        ({"second": corridor(1)}, "share a state"),
    ],
)
def test_a_faulty_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pair(**arguments)


@pytest.mark.parametrize(
    "rail",
    [
        lambda y: kb.Equality([0, 1, 0, 0], y),
        lambda y: kb.Bounds(
            [-np.inf, y - 0.1, -np.inf, -np.inf], [np.inf, y + 0.1, np.inf, np.inf]
        ),
        lambda y: kb.Corridor([[-100, y], [1000, y]], 0.1),
    ],
)
def test_models_that_differ_only_in_their_constraints_are_told_apart(rng, rail):
    cv = kb.models.constant_velocity(axes=2, q=0.1)
    filters = [
        kb.KalmanFilter(**cv._asdict(), R=1, x=[0, y, 1, 0], P=1, constraints=rail(y))
        for y in (0, 4)
    ]
    zs = np.c_[np.arange(300), np.full(300, 4)] + rng.normal(size=(300, 2))
    # Each step forgets which model held, so only the last measurement speaks: it errs in 2.3%.
    out = kb.InteractingModels(filters, np.full((2, 2), 0.5)).run(zs, dt=1)
    assert np.mean(out.x[:, 1] < 2) < 0.06


def test_the_estimate_follows_what_is_assigned_to_the_filters():
    imm = pair(constraints=[])
    imm.step([5, 5])
    nis, shares = imm.report.nis, imm.probabilities
    assert imm.x[0] > 1
    for kf in imm.filters:
        kf.constraints = kb.Bounds(-1, 1)
    assert imm.x[0] == 1
    assert_close(imm.x, shares @ [kf.x for kf in imm.filters])
    assert imm.report.nis == nis
    before = imm.x
    for kf in imm.filters:
        kf.x = np.zeros(4)
    assert_array_equal(pickle.loads(pickle.dumps(imm)).x, np.zeros(4))
    imm.x = before
    assert_array_equal(imm.filters[1].x, before)
