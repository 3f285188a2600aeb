"""FilterBank against single filters. test_conformance.py does that for every method."""

import multiprocessing
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_close, assert_feasible, corridor, random_covariance, random_model


def measurements(rng, tracks, steps, m=2):
    Z = rng.normal(size=(tracks, 1, m)) + rng.normal(size=(tracks, steps, m))
    Z[rng.random(Z.shape) < 0.1] = np.nan
    return Z


def corridor_bank(tracks, **keywords):
    return kb.FilterBank(kb.KalmanFilter(**corridor()), x=np.zeros((tracks, 4)), **keywords)


def assert_same_run(result, row, single):
    for name in ("x", "P", "nis", "log_likelihood"):
        assert_close(getattr(result, name)[row], getattr(single, name))
    assert_array_equal(result.status[row], single.status)
    assert_array_equal(result.active[row], single.active)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 8, 9, 20])
@pytest.mark.parametrize("weight", ["covariance", "identity"])
@pytest.mark.parametrize("has_full_noise", [False, True])
def test_every_size_of_the_lanes(rng, n, weight, has_full_noise):
    model = random_model(rng, n, 2)
    model["R"] = model["R"] if has_full_noise else 0.5
    model["constraints"] = [kb.Bounds(-0.3, 0.4), kb.Inequality(np.ones(n), 0.5)]
    model["method"] = kb.Projection(weight)
    Z = measurements(rng, 19, 12)
    result = kb.FilterBank(kb.KalmanFilter(**model), x=np.zeros((19, n))).run(Z)
    assert_feasible(result.x, model["constraints"])
    for row in range(19):
        assert_same_run(result, row, kb.KalmanFilter(**model).run(Z[row]))


@pytest.mark.parametrize("n", [7, 8, 10])
def test_a_neighbour_with_many_active_bounds_does_not_affect_a_track(rng, n):
    starts, P = rng.normal(size=(2000, n)), random_covariance(rng, n)
    bounds = kb.Bounds(-0.5, 0.7)
    bank = kb.FilterBank(kb.KalmanFilter(x=np.zeros(n), P=P, constraints=bounds), x=starts)
    assert_close(bank.update(None), np.array([kb.constrain(x, P, bounds).x for x in starts]))


@pytest.mark.parametrize("names", ["R", "dt", "limits", "R dt limits"])
@pytest.mark.parametrize("is_traced", [False, True])
def test_each_track_may_have_its_own_noise_time_step_and_limits(rng, names, is_traced):
    tracks, steps = 21, 8
    if is_traced:
        turn = kb.models.coordinated_turn()
        parts = {"f": turn.f, "Q": turn.Q, "H": turn.H, "x": np.full(5, 0.1)}
    else:
        parts = {**kb.models.constant_velocity()._asdict(), "x": np.zeros(4)}
    n = len(parts["x"])

    def make():
        return kb.ExtendedKalmanFilter(**parts, P=1, R=0.3, constraints=kb.Bounds(-0.7, 0.7))

    R = rng.uniform(0.1, 1, (tracks, 2, 1)) * np.eye(2)
    dt = rng.uniform(0, 0.3, (tracks, steps))
    upper = rng.uniform(0.2, 1, (tracks, n))

    def keywords(rows, when):
        given = {"dt": dt[rows, when] if "dt" in names else 0.1}
        given |= {"R": R[rows]} if "R" in names else {}
        return given | ({"constraints": [kb.Bounds(-1, upper[rows])]} if "limits" in names else {})

    Z, every = measurements(rng, tracks, steps), slice(None)
    whole, stepped = (kb.FilterBank(make(), x=np.tile(parts["x"], (tracks, 1))) for _ in range(2))
    result = whole.run(Z, **keywords(every, every))
    for k in range(steps):
        assert_close(stepped.step(Z[:, k], **keywords(every, k)), result.x[:, k])
    for row in range(tracks):
        assert_same_run(result, row, make().run(Z[row], **keywords(row, every)))


def test_the_thread_count_changes_no_bit(rng):
    Z = measurements(rng, 5000, 20)
    results = [corridor_bank(5000, threads=threads).run(Z) for threads in (1, 2, 5)]
    for result in results[1:]:
        assert_array_equal(result.x, results[0].x)
        assert_array_equal(result.P, results[0].P)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_forked_child_can_use_the_threads(rng):
    bank, Z = corridor_bank(5000, threads=2), measurements(rng, 5000, 20)
    bank.run(Z)
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(bank.run(Z).x[:, -1]), daemon=True)
    child.start()
    assert_array_equal(queue.get(timeout=60), bank.run(Z).x[:, -1])
    child.join()


def test_tracks_keep_their_ids_through_births_and_deaths(rng):
    bank, singles, seen = corridor_bank(0), {}, set()
    for _ in range(40):
        starts = rng.normal(size=(rng.integers(4), 4))
        variance = rng.uniform(0.5, 2)
        for track, x in zip(bank.add(starts, variance).tolist(), starts, strict=True):
            assert track not in seen
            seen.add(track)
            singles[track] = kb.KalmanFilter(**{**corridor(), "x": x, "P": variance})
        dying = [track for track in singles if rng.random() < 0.1]
        bank.remove(dying)
        singles = {track: kf for track, kf in singles.items() if track not in dying}
        assert sorted(bank.ids) == sorted(singles)

        for track, x in zip(bank.ids, bank.predict(), strict=True):
            assert_close(x, singles[track].predict())
        matched = rng.permutation(bank.ids)[: len(bank) // 2]
        Z = rng.normal(size=(len(matched), 2))
        for track, z, x in zip(matched, Z, bank.update(Z, ids=matched), strict=True):
            assert_close(x, singles[track].update(z))
        for track, x, P in zip(bank.ids, bank.x, bank.P, strict=True):
            assert_close(x, singles[track].x)
            assert_close(P, singles[track].P)


def test_distance_is_the_nis_of_each_pair(rng):
    model = random_model(rng, 4, 3)
    starts, detections = rng.normal(size=(5, 4)), rng.normal(size=(7, 3))
    bank = kb.FilterBank(kb.KalmanFilter(**model), x=starts)
    offsets = detections[None] - (starts @ model["H"].T)[:, None]
    inverse = np.linalg.inv(model["H"] @ model["P"] @ model["H"].T + model["R"])
    assert_close(bank.distance(detections), np.einsum("tdi,ij,tdj->td", offsets, inverse, offsets))
    assert bank.distance(np.empty((0, 3))).shape == (5, 0)


def test_a_failure_leaves_its_track_as_it_was_and_stops_no_other(rng):
    bank, healthy = corridor_bank(12), corridor_bank(12)
    bank.P = np.where(np.arange(12)[:, None, None] == 7, 1.79e308, 1.0) * np.eye(4)
    before = bank.x, bank.P
    Z = rng.normal(size=(12, 2))
    limits = np.full((12, 1), 5.0)
    expected = healthy.step(Z, constraints=[kb.Bounds(-1, 1), kb.Inequality([1, 1, 0, 0], limits)])
    Z[2, 0], limits[5] = np.inf, -5
    with pytest.warns(kb.TrackWarning, match=r"3 of 12 .* id 2 \(INVALID_INPUT\)"):
        x = bank.step(Z, constraints=[kb.Bounds(-1, 1), kb.Inequality([1, 1, 0, 0], limits)])
    failed = [2, 5, 7]
    reasons = [kb.Status.INVALID_INPUT, kb.Status.INFEASIBLE, kb.Status.NUMERICAL]
    assert bank.status[failed].tolist() == reasons
    assert_array_equal(x[failed], before[0][failed])
    assert_array_equal(bank.P[failed], before[1][failed])
    assert_close(np.delete(x, failed, 0), np.delete(expected, failed, 0))


def test_infinity_in_a_run_costs_one_step_of_one_track(rng):
    Z = measurements(rng, 9, 6)
    Z[3, 2, 1] = np.inf
    with pytest.warns(kb.TrackWarning, match="id 3"):
        result = corridor_bank(9).run(Z)
    assert np.argwhere(result.status & kb.Status.FAILED).tolist() == [[3, 2]]
    assert_close(result.x[3, -1], kb.KalmanFilter(**corridor()).run(np.delete(Z[3], 2, 0)).x[-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bank: bank.step(np.zeros((2, 2))), r"Z must have shape \(3, m\)"),
        (lambda bank: bank.step(np.zeros((3, 3))), r"must have shape \(2,\)"),
        (lambda bank: bank.step(np.zeros((3, 2)), R=-1), "R must be positive"),
        (lambda bank: bank.remove([0, 9]), "ids holds 9, which is no track"),
        (lambda bank: bank.update(np.zeros((2, 2)), ids=[1, 1]), "ids holds 1 twice"),
        (lambda bank: bank.add([[0, 0, 0, 0], [0, np.nan, 0, 0]]), "x must be finite"),
    ],
)
def test_the_callers_fault_raises_and_changes_nothing(call, message):
    bank = corridor_bank(3)
    before = pickle.dumps(bank)
    with pytest.raises(ValueError, match=message):
        call(bank)
    assert pickle.dumps(bank) == before


def test_a_python_function_is_refused_with_advice():
    kf = kb.ExtendedKalmanFilter(f=np.sin, H=1, Q=1, R=1, x=0, P=1)
    with pytest.raises(TypeError, match=r"kb\.trace"):
        kb.FilterBank(kf, x=[[0.0]])


def test_progress_shows_a_bar(rng, capsys):
    corridor_bank(3).run(measurements(rng, 3, 17), progress=True)
    assert "17/17" in capsys.readouterr().err


def test_dask_runs_chunks_of_tracks_on_worker_processes(rng):
    arrays, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    turn = kb.models.coordinated_turn()
    kf = kb.ExtendedKalmanFilter(
        **turn._asdict(), R=0.3, x=np.zeros(5), P=1, constraints=kb.Bounds(-1, 1)
    )
    bank, Z = kb.FilterBank(kf, x=rng.normal(size=(50, 5))), measurements(rng, 50, 9)
    dt, R = rng.uniform(0, 0.3, (50, 9)), rng.uniform(0.1, 1, (50, 1, 1)) * np.eye(2)
    lazy = bank.run(arrays.from_array(Z, (16, 4, 2)), dt=arrays.from_array(dt, 20), R=R)
    assert (lazy.P.shape, lazy.x.chunks[0]) == ((50, 9, 5, 5), (16, 16, 16, 2))
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
    ):
        x, P = arrays.compute(lazy.x, lazy.P)
    expected = bank.run(Z, dt=dt, R=R)
    assert_close(x, expected.x)
    assert_close(P, expected.P)
