"""The calls that a multi-object tracker makes on a bank."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_close, corridor, random_covariance, random_model


def bank_of(rng, tracks, **changes):
    kf = kb.KalmanFilter(**corridor() | changes)
    return kb.FilterBank(kf, x=rng.uniform(-0.5, 0.5, (tracks, 4)))


def mahalanobis(bank, H, Z, R):
    """R has the tracks and the detections in front."""
    R, found = np.broadcast_to(R, (len(bank), len(Z), len(H), len(H))), []
    for i, (x, P) in enumerate(zip(bank.x, bank.P, strict=True)):
        for j, z in enumerate(Z):
            there = ~np.isnan(z)
            S, v = (H @ P @ H.T + R[i, j])[np.ix_(there, there)], (z - H @ x)[there]
            found.append(v @ np.linalg.solve(S, v) if there.any() else np.nan)
    return np.reshape(found, (len(bank), len(Z)))


@pytest.mark.parametrize("P", [1, 1e6, 1e10, 1e16])
def test_distance_keeps_its_digits_after_a_diffuse_start(P):
    twice = kb.KalmanFilter(F=1, Q=0, H=[[1], [1]], R=1e-4, x=0, P=P)
    gaps = np.arange(11.0)
    found = kb.FilterBank(twice, x=[[0]]).distance(np.c_[-gaps, gaps])
    assert_close(found[0], 2e4 * gaps**2)
    bank = kb.FilterBank(kb.KalmanFilter(H=[1, 1], R=1e-4, x=[0, 0], P=P), x=[[0, 0]])
    bank.update([[0]])
    variance = 1e-4 + 1 / (1e4 + 0.5 / P)
    assert_close(bank.distance([[0.03]]), np.array([[0.03**2 / variance]]))


def test_a_detection_that_contradicts_an_exact_entry_is_infinitely_far():
    labelled = kb.KalmanFilter(H=np.eye(2), R=[1, 0], x=[0, 1], P=[1, 0])
    found = kb.FilterBank(labelled, x=[[0, 1]]).distance([[2, 1], [2, 7], [2, np.nan], [0, 1]])
    assert_array_equal(found, [[2, np.inf, 2, 0]])


def test_distance_names_the_track_or_the_mark_that_is_at_fault(rng):
    bank = bank_of(rng, 3, R=kb.trace(lambda x: x[0]))
    bank.x = np.outer([0.5, 0.5, -0.5], np.ones(4))
    with pytest.raises(ValueError, match="id 2: R must be positive"):
        bank.distance(np.zeros((5, 2)))
    with pytest.raises(ValueError, match=r"kb\.per_detection\(R\)"):
        bank.distance(np.zeros((5, 2)), R=np.ones(5))


def test_step_takes_ids_from_any_iterable(rng):
    bank = bank_of(rng, 12)
    before, whole, Z = bank.x, pickle.loads(pickle.dumps(bank)), rng.normal(size=(12, 2))
    detections = {9: Z[9], 2: Z[2]}
    assert_close(bank.step(list(detections.values()), ids=detections.keys()), whole.step(Z)[[9, 2]])
    assert_array_equal(np.delete(bank.x, [9, 2], 0), np.delete(before, [9, 2], 0))


def test_set_changes_those_tracks_as_assigning_would_and_no_other(rng):
    bank = bank_of(rng, 12)
    bank.remove([2])
    bank.step(rng.normal(size=(11, 2)))
    whole = pickle.loads(pickle.dumps(bank))
    ids, x, P = [11, 4], [[5, 0, 0, 0], [0.1, 0.2, 0, 0]], rng.uniform(1, 2, (2, 4))
    bank.set(ids, x=x, P=P)
    rows, all_x, all_P = [list(bank.ids).index(i) for i in ids], whole.x.copy(), whole.P.copy()
    all_x[rows], all_P[rows] = x, P[:, None] * np.eye(4)
    whole.x, whole.P = all_x, all_P
    assert_array_equal(bank.x, whole.x)
    assert bank.x[rows[0], 0] == 1
    bank.set(0, P=3)
    assert_array_equal(bank.P[0], 3 * np.eye(4))
    Z = rng.normal(size=(11, 2))
    assert_array_equal(bank.step(Z)[1:], whole.step(Z)[1:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ids": [0, 7], "P": 1}, "ids holds 7"),
        ({"ids": [1, 1], "P": 1}, "twice"),
        ({"ids": [0, 1], "x": np.zeros((3, 4))}, "x must have shape"),
        ({"ids": [0, 1], "x": [[0, 0, 0, 0], [np.nan, 0, 0, 0]]}, "x must be finite"),
        ({"ids": [0, 1], "P": [[1, 1, 1, 1], [1, 1, -1, 1]]}, "P must be positive"),
    ],
)
def test_a_faulty_set_changes_nothing(rng, arguments, message):
    bank = bank_of(rng, 3)
    before = pickle.dumps(bank)
    with pytest.raises(ValueError, match=message):
        bank.set(**arguments)
    assert pickle.dumps(bank) == before


def test_predict_moves_only_the_chosen_tracks(rng):
    cv = kb.models.constant_velocity()
    bank = bank_of(rng, 20, F=cv.F, Q=cv.Q)
    x, P, ids, dt = bank.x, bank.P, [17, 3, 8], np.array([0.1, 0.2, 0.3])
    moved = bank.predict(ids=ids, dt=dt)
    for track, own, result in zip(ids, dt, moved, strict=True):
        kf = kb.KalmanFilter(**corridor() | {"F": cv.F, "Q": cv.Q, "x": x[track]})
        assert_close(result, kf.predict(dt=own))
        assert_close(bank.P[track], kf.P)
    assert_array_equal(np.delete(bank.x, ids, 0), np.delete(x, ids, 0))
    assert_array_equal(np.delete(bank.P, ids, 0), np.delete(P, ids, 0))
    assert bank.predict(ids=[], dt=0.1).shape == (0, 4)


def test_an_input_named_ids_still_goes_to_its_function():
    scaled = kb.trace(lambda ids: ids * np.eye(1))
    bank = kb.FilterBank(kb.KalmanFilter(F=scaled, H=scaled, Q=0, R=1, x=1, P=0), x=[[1], [2]])
    assert bank.predict(ids=3.0).ravel().tolist() == [3, 6]
    assert bank.distance([[0]], ids=2.0).ravel().tolist() == [36, 144]


def test_each_track_keeps_the_nis_of_its_last_call(rng):
    bank, Z = bank_of(rng, 10, constraints=(), gate=0.99), rng.normal(size=(3, 2))
    assert np.isnan(bank.nis).all()
    Z[1] = 50
    expected = np.diag(bank.distance(Z, ids=[9, 2, 5]))
    bank.update(Z, ids=[9, 2, 5])
    bank.remove([0])
    bank.add(np.zeros(4))
    nis = dict(zip(bank.ids, pickle.loads(pickle.dumps(bank)).nis, strict=True))
    assert_close(np.array([nis.pop(track) for track in (9, 2, 5)]), expected)
    assert np.isnan(list(nis.values())).all()
    bank.predict()
    assert np.isnan(bank.nis).all()


def test_a_subclass_may_keep_its_own_nis(rng):
    class Tracker(kb.FilterBank):
        pass

    bank = Tracker(kb.KalmanFilter(**corridor()))
    bank.nis = []
    assert bank.nis == []


@pytest.mark.parametrize("count", [1, 3, 4, 9])
def test_covariances_per_track_may_be_diagonals_whatever_their_number(rng, count):
    P, Q = rng.uniform(1, 2, (2, count, 4))
    bank = kb.FilterBank(kb.KalmanFilter(F=np.eye(4), H=np.eye(4), x=np.zeros(4), P=1))
    bank.add(np.zeros((count, 4)), P)
    bank.step(np.ones((count, 4)), Q=Q, R=P)
    assert_close(bank.P, (P * (P + Q) / (2 * P + Q))[:, None] * np.eye(4))


def test_a_square_array_that_is_a_covariance_stays_one_for_all(rng):
    bank, P = bank_of(rng, 4), random_covariance(rng, 4) + 1
    bank.P = P
    assert_close(bank.P[2], P)
    with pytest.warns(UserWarning, match=r"kb\.per_track\(P\)"):
        bank.P = np.ones((4, 4))


@pytest.mark.parametrize("detections", [1, 5, 8, 21])
def test_distance_takes_gaps_and_noise_per_detection_track_or_pair(rng, detections):
    model = random_model(rng, 4, 3)
    bank = kb.FilterBank(kb.KalmanFilter(**model), x=rng.normal(size=(6, 4)))
    Z = rng.normal(size=(detections, 3))
    Z[:12][rng.random(Z[:12].shape) < 0.3] = np.nan
    R = np.array([[random_covariance(rng, 3) for _ in Z] for _ in range(6)])
    scores, eye = rng.uniform(0.1, 1, detections), np.eye(3)
    by_score = kb.trace(lambda x, score: (1 + x[0] ** 2) / score)
    for keywords, expected in [
        ({}, model["R"]),
        ({"R": R[0]}, R[0]),
        ({"R": R[:, 0]}, R[:, :1]),
        ({"R": kb.per_detection(scores)}, scores[:, None, None] * eye),
        ({"R": kb.per_track(kb.per_detection(R))}, R),
        (
            {"R": by_score, "score": kb.per_detection(scores)},
            ((1 + bank.x[:, :1] ** 2) / scores)[:, :, None, None] * eye,
        ),
    ]:
        assert_close(bank.distance(Z, **keywords), mahalanobis(bank, model["H"], Z, expected))
    chosen = bank.distance(Z, ids=[4, 1], R=kb.per_track(R[[4, 1], 0]))
    assert_array_equal(chosen, bank.distance(Z, R=R[:, 0])[[4, 1]])


def test_as_many_detections_as_tracks_need_a_word(rng):
    bank, Z = bank_of(rng, 3), rng.normal(size=(3, 2))
    R = np.array([random_covariance(rng, 2) for _ in Z])
    with pytest.warns(UserWarning, match="per_detection"):
        assert_close(bank.distance(Z, R=R), mahalanobis(bank, np.eye(2, 4), Z, R[:, None]))
    assert_close(bank.distance(Z, R=kb.per_detection(R)), mahalanobis(bank, np.eye(2, 4), Z, R))


def test_distance_is_from_the_state_that_the_bank_reports(rng):
    bank, Z = bank_of(rng, 2), rng.normal(size=(3, 2))
    bank.x = [[1, 1, 0.6, 0.6], [0, 0, 0, 0]]
    assert bank.predict()[0, 0] == 1
    assert_close(bank.distance(Z), mahalanobis(bank, np.eye(2, 4), Z, 0.25 * np.eye(2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bank: bank.distance([[0, np.inf]]), "infinity"),
        (lambda bank: bank.distance([[0, 0]], ids=[5]), "ids holds 5"),
        (lambda bank: bank.distance([[0, 0]], R=kb.per_detection([1, 2])), "1 detections"),
        (lambda bank: bank.distance([[0, 0]] * 2, R=kb.per_detection([1, -2])), "R must be posi"),
        (lambda bank: bank.update(np.ones((3, 2)), R=kb.per_detection([1] * 3)), "no detection"),
    ],
)
def test_a_fault_in_a_distance_is_named(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(bank_of(rng, 3))
