"""Time-stamped sensors, against a loop over a plain filter in the order of time."""

import copy
import gc
import pickle
import threading
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from support import assert_same_state

CV = kb.models.constant_velocity(axes=2, q=0.5)
PUSH = kb.trace(lambda dt: np.kron([[dt**2 / 2], [dt]], np.eye(2)))
SENSORS = {
    "gps": {},
    "speed": {"H": np.eye(4)[2:], "R": [0.1, 0.2]},
    "radar": {"h": kb.models.range_bearing_sensor([-9, 1]), "R": [0.2, 0.01]},
}
ROAD = kb.Corridor([[-4, 0], [1, 0], [3, 2], [3, 6]], 0.3)
LIMIT = kb.Bounds([-9, -9, -1, -1], [9, 9, 1, 1])


def make_filter(**arguments):
    own = {"F": CV.F, "B": PUSH, "Q": CV.Q, "H": CV.H, "R": 1, "x": np.zeros(4), "P": 2}
    return kb.ExtendedKalmanFilter(**own | {"constraints": [ROAD, LIMIT], "gate": 0.95} | arguments)


def make_samples(seed, count=60):
    """(time, name, value) in the order of time, with ties, gaps and outliers."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([0, 0.05, 0.125], count))
    samples = []
    for time, name in zip(times.tolist(), rng.choice([*SENSORS, "u"], count).tolist(), strict=True):
        value = rng.normal([9.5, 0], [1, 0.1]) if name == "radar" else rng.normal(0.5, 1.2, 2)
        if name != "u":
            value[rng.random(2) < 0.1] = np.nan
        samples.append((time, name, value))
    return samples


def by_hand(kf, samples):
    now, held, states = 0, {}, []
    for time, name, value in samples:
        z, keywords = (None, {}) if name == "u" else (value, SENSORS[name])
        if time > now:
            kf.step(z, dt=time - now, **held, **keywords)
        elif name != "u":
            kf.update(z, **keywords)
        now, held = time, {"u": value} if name == "u" else held
        states.append(kf.x)
    return np.array(states)


def feed(fusion, samples):
    return [
        fusion.set(time=time, u=value) if name == "u" else fusion.add(name, value, time=time)
        for time, name, value in samples
    ]


def delayed(samples, seed, longest):
    """Return them in the order of arrival, and in the order that Fusion must give them."""
    delays = np.random.default_rng(seed).uniform(0, longest, len(samples))
    arrived = [samples[k] for k in np.argsort([sample[0] for sample in samples] + delays)]
    return arrived, sorted(arrived, key=lambda sample: sample[0])


def streams_of(samples):
    names = [*SENSORS, "u"]
    own = {name: [sample for sample in samples if sample[1] == name] for name in names}
    return {name: ([s[0] for s in own[name]], [s[2] for s in own[name]]) for name in names}


def test_in_order_it_is_a_loop_of_steps_and_leaves_the_filter_alone():
    kf, samples = make_filter(), make_samples(0, 200)
    fusion = kb.Fusion(kf, SENSORS, time=0)
    states = feed(fusion, samples)
    assert_same_state(kf, make_filter())
    assert_array_equal(states, by_hand(kf, samples))
    assert_same_state(fusion, kf)
    assert_same_state(fusion.filter, kf)
    assert (fusion.time, fusion.skipped) == (samples[-1][0], 0)


@given(st.integers(0, 10**6))
def test_late_is_as_good_as_in_order(seed):
    arrived, ordered = delayed(make_samples(seed), seed, 0.5)
    fusion, kf = kb.Fusion(make_filter(), SENSORS, time=0, max_delay=0.5), make_filter()
    feed(fusion, arrived)
    by_hand(kf, ordered)
    assert_same_state(fusion, kf)
    assert fusion.skipped == 0


def test_a_late_sample_is_gated_and_reported_at_its_own_time():
    fusion, kf = kb.Fusion(make_filter(), SENSORS, time=0, max_delay=1), make_filter()
    fusion.add("gps", [0.5, 0], time=1.0)
    for z, status in (([0.1, 0], kb.Status.OK), ([40, 0], kb.Status.GATED)):
        fusion.add("gps", z, time=0.25)
        kf.step(z, dt=0.25) if status == kb.Status.OK else kf.update(z)
        assert (fusion.report.status, fusion.report.nis) == (status, kf.report.nis)
        assert_array_equal(fusion.report.gain, kf.report.gain)
    assert fusion.time == 1


def test_an_older_sample_is_skipped_counted_and_reported():
    fusion = kb.Fusion(make_filter(), SENSORS, time=0.5, max_delay=0.3)
    fusion.add("gps", [1, 0], time=0.49)  # before the start
    fusion.add("gps", [1, 0], time=1.0)
    fusion.add("gps", [1, 0], time=0.7)  # 1.0 - 0.7 > 0.3, but only by rounding
    untouched = copy.copy(fusion)
    assert_array_equal(fusion.add("gps", [2, 1], time=0.6999), untouched.x)
    fusion.set(time=0.1, u=[5, 5])
    assert (fusion.skipped, untouched.skipped, fusion.time) == (3, 1, 1)
    assert fusion.report.status == kb.Status.TOO_LATE
    assert np.isnan(fusion.report.nis)
    for own in (fusion, untouched):
        own.add("speed", [0, 1], time=0.8)
    assert_same_state(fusion, untouched)


def test_a_failure_in_the_replay_changes_nothing():
    def h(x):
        if x[0] > 5:
            raise RuntimeError("out of range")
        return x[:2]

    kf = make_filter(constraints=(), gate=None)
    fusion = kb.Fusion(kf, {"gps": {"R": 0.01}, "picky": {"h": h}}, time=0, max_delay=1)
    fusion.add("picky", [1, 0], time=0.5)
    untouched = copy.copy(fusion)
    with pytest.raises(RuntimeError, match="out of range"):
        fusion.add("gps", [9, 0], time=0.25)
    with pytest.raises(ValueError, match="shape"):
        fusion.add("gps", [1, 2, 3], time=0.75)
    assert (fusion.time, fusion.report.nis) == (0.5, untouched.report.nis)
    for own in (fusion, untouched):
        own.add("gps", [2, 0], time=0.125)
    assert_same_state(fusion, untouched)


def test_at_looks_ahead_and_changes_nothing():
    fusion, kf = kb.Fusion(make_filter(), SENSORS, time=0), make_filter()
    fusion.set(u=[1, 0])
    fusion.add("gps", [1, 0], time=0.5)
    kf.step([1, 0], dt=0.5, u=[1, 0])
    assert_array_equal(fusion.at(0.5), kf.x)
    ahead = fusion.at(time=4.5)
    assert_same_state(fusion, kf)
    assert (fusion.time, fusion.report.nis) == (0.5, kf.report.nis)
    assert_array_equal(ahead, kf.step(None, dt=4, u=[1, 0]))
    with pytest.raises(ValueError, match=r"0\.25 s before"):
        fusion.at(0.25)


def test_what_is_kept_for_a_replay_is_a_copy():
    def play(spoil):
        z, R, u, limits = np.ones(2), np.eye(2), np.ones(2), [LIMIT]
        fusion = kb.Fusion(make_filter(), SENSORS, time=0, max_delay=1)
        fusion.set(time=0.25, u=u)
        fusion.add("gps", z, time=0.5, R=R, constraints=limits)
        for value in (z, R, u) if spoil else ():
            value *= 3
            limits.clear()
        return fusion.add("gps", [0, 0], time=0.125)

    assert_array_equal(play(True), play(False))


def test_the_steps_ahead_are_kept_as_a_copy_too():
    def play(spoil):
        ahead = [{"u": np.array([60.0, 0]), "dt": 0.025, "constraints": [ROAD, LIMIT]}]
        fusion = kb.Fusion(make_filter(look_ahead=1), SENSORS, time=0, max_delay=1)
        fusion.add("gps", [1, 0], time=0.05, ahead=ahead)
        if spoil:
            ahead[0]["u"] *= 0
            ahead[0]["constraints"].clear()
        return fusion.add("gps", [0, 0], time=0.025)

    assert_array_equal(play(True), play(False))
    assert play(False)[2] == pytest.approx(1 - 60 * 0.025)  # the push ahead holds the speed


def test_a_sensor_has_the_keywords_of_an_update():
    def to_anchor(x, anchor, offset=0.0):
        return np.hypot(*(x[:2] - anchor)) + offset

    sensors = {
        7: {"h": to_anchor, "anchor": [5, 5], "R": 0.1},
        "east": {"H": [1, 0, 0, 0], "R": kb.trace(lambda time: [1 + time])},
        "bearing": {"constraints": kb.Bounds(-0.1, 0.1)},
    }
    own = {"h": kb.models.range_bearing_sensor([9, 0.1]), "H": None, "R": [1, 1], "angles": [1]}
    kf = make_filter(**own, gate=None)
    fusion = kb.Fusion(kf, sensors, time=10)
    fusion.set(offset=0.25)
    fusion.add(7, 7.0, time=10.5)
    fusion.add(7, z=3.0, time=11, anchor=[0, 3])
    fusion.add("east", 8.0, 11)
    fusion.add("bearing", [9, 3.1], time=12, R=2)
    kf.step(7.0, dt=0.5, offset=0.25, **sensors[7])
    kf.step(3.0, dt=0.5, offset=0.25, **sensors[7] | {"anchor": [0, 3]})
    kf.update(8.0, H=[1, 0, 0, 0], R=12)
    kf.step([9, 3.1], dt=1, R=2, **sensors["bearing"])
    assert_same_state(fusion, kf)


def test_run_merges_the_streams_and_chunks_equal_the_whole():
    samples = make_samples(1, 300)
    samples.sort(key=lambda sample: (sample[0], [*SENSORS, "u"].index(sample[1])))
    whole, chunked = (kb.Fusion(make_filter(), SENSORS, time=0, max_delay=1) for _ in range(2))
    out = whole.run(streams_of(samples))
    assert_array_equal(out.x, by_hand(make_filter(), samples))
    assert list(zip(out.time, out.source, strict=True)) == [sample[:2] for sample in samples]
    assert np.isnan(out.nis[out.source == "u"]).all()
    assert (out.status & kb.Status.GATED).any()

    is_late = [
        150 > k > 143 and samples[k - 1][0] < samples[k][0] < samples[k + 1][0] for k in range(299)
    ]
    assert any(is_late)
    chunked.run(streams_of([sample for k, sample in enumerate(samples[:150]) if not is_late[k]]))
    rest = [k for k in range(300) if k >= 150 or is_late[k]]
    assert_array_equal(chunked.run(streams_of([samples[k] for k in rest])).x, out.x[rest])
    assert_same_state(chunked, whole)


def test_a_stream_may_be_unsorted_and_have_keywords_and_gaps():
    times, zs, variances = [0.3, 0.1, 0.2], [[1, 1], [0, 1], None], [1.0, 2.0, 3.0]
    inputs = pd.DataFrame([[1, 0], [np.nan, np.nan]], index=[0.0, 0.15])
    fusion, kf = kb.Fusion(make_filter(), SENSORS), make_filter()
    keywords = {"R": variances, "H": kb.fixed(np.eye(4)[1:3])}
    out = fusion.run({"gps": (times, zs, keywords), "u": inputs}, keep="x")
    kf.step([0, 1], dt=0.1, u=[1, 0], R=2, H=np.eye(4)[1:3])
    for dt in (0.15 - 0.1, 0.2 - 0.15):
        kf.step(None, dt=dt, u=[1, 0])
    assert_array_equal(out.x[-1], kf.step([1, 1], dt=0.3 - 0.2, u=[1, 0], R=1, H=np.eye(4)[1:3]))
    assert (out.time.tolist(), out.P) == ([0, 0.1, 0.15, 0.2, 0.3], None)


def test_a_run_marks_what_is_too_late_and_stops_at_a_fault():
    fusion = kb.Fusion(make_filter(), SENSORS, time=1)
    with pytest.raises(ValueError, match=r"step 2.*infinity") as caught:
        fusion.run({"gps": ([0.5, 2, 3, 4], [[0, 0], [1, 0], [np.inf, 0], [0, 0]])})
    assert caught.value.result.status.tolist() == [kb.Status.TOO_LATE, 0]
    assert caught.value.result.time.tolist() == [0.5, 2]
    assert (fusion.time, fusion.skipped) == (2, 1)


@pytest.mark.parametrize("max_delay", [0, 0.5])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_a_copy_goes_on_bit_for_bit_with_samples_from_before_it(clone, max_delay):
    arrived, _ = delayed(make_samples(2, 120), 0, 0.5)
    fusion = kb.Fusion(make_filter(), SENSORS, time=0, max_delay=max_delay)
    fusion.tag = "van"
    for first in range(0, 120, 30):
        other = clone(fusion)
        assert repr(other.report) == repr(fusion.report)
        assert_array_equal(*(feed(own, arrived[first : first + 30]) for own in (other, fusion)))
        assert (other.skipped, other.time, other.tag) == (fusion.skipped, fusion.time, "van")
    assert (fusion.skipped > 0) == (max_delay == 0)


def test_memory_is_bounded_by_the_delay():
    fusion = kb.Fusion(make_filter(), SENSORS, time=0, max_delay=0.1)
    sizes = []
    tracemalloc.start()
    for start in (0, 20, 40):
        feed(fusion, [(start + k / 100, ("u", "gps")[k % 2], np.zeros(2)) for k in range(2000)])
        sizes.append((len(pickle.dumps(fusion)), tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    assert_allclose(sizes[2], sizes[1], rtol=0.1)
    assert len(fusion.__getstate__()["samples"]) <= 12


class Vehicle:
    def __init__(self):
        kf = make_filter(method=kb.MovingHorizon(3))
        self.fusion = kb.Fusion(kf, {"own": {"h": self.h}}, time=0, max_delay=1)
        self.fusion.set(owner=self)
        self.fusion.add("own", [0, 0], time=0.5)
        self.fusion.add("own", [0, 0], time=0.25, owner=self)

    def h(self, x, owner):
        return x[:2]


def test_a_fusion_that_refers_to_its_owner_is_collected():
    reference = weakref.ref(Vehicle())
    gc.collect()
    assert reference() is None


def test_other_threads_get_on_during_a_run_but_cannot_use_it():
    fusion, errors = kb.Fusion(make_filter(), SENSORS, time=0), []
    streams = {"gps": (np.arange(100_000) / 10, np.zeros((100_000, 2)))}
    thread = threading.Thread(target=fusion.run, args=(streams,))
    thread.start()
    while thread.is_alive() and not errors:
        try:
            fusion.at(1e9)
        except RuntimeError as error:
            errors.append(error)
    thread.join()
    assert "middle of a call" in str(errors[0])


def needs_u():
    f = kb.trace(lambda x, u, dt: x + dt * u)
    return kb.Fusion(kb.ExtendedKalmanFilter(f=f, Q=1, H=1, R=1, x=0, P=1), {"z": {}}, time=0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: f.add("lidar", 1, time=1), ValueError, "no sensor 'lidar'.*'gps'"),
        (lambda f: f.add("gps", [1, 1]), TypeError, "time="),
        (lambda f: f.add("gps", [1, 1], time=1, dt=1), TypeError, "dt comes from the time"),
        (lambda f: f.add("gps", [1, 1], time=1, colour=1), TypeError, "colour"),
        (lambda f: f.set(time=1, colour=1), TypeError, "colour is no input"),
        (lambda f: f.set(time=1, u=[1, np.nan]), ValueError, "u must be finite"),
        (lambda f: f.run({"lidar": ([1], [1])}), ValueError, "neither one of the sensors"),
        (lambda f: f.run({"gps": np.ones((3, 2))}), TypeError, r"\(times, values\)"),
        (lambda f: f.run({"gps": pd.DataFrame(np.ones((3, 2)))}), ValueError, "set_index"),
        (lambda f: f.run({"gps": ([1, 2], np.ones((3, 2)))}), ValueError, "2 times, but 3"),
        (lambda f: f.run({"u": ([1, 2], np.ones((3, 2)))}), ValueError, "2 times, so u"),
        (
            lambda f: kb.Fusion(f.filter, {"a": {"R": lambda dt: dt}}).add("a", [1, 1], time=5),
            ValueError,
            "no time has passed",
        ),
        (lambda _: needs_u().add("z", 1, time=1), TypeError, r"needs the input u: set\(\)"),
        (lambda f: kb.Fusion(f.filter, {"a": {"r": 1}}), TypeError, r"sensors\['a'\]: r is no"),
        (lambda f: kb.Fusion(f.filter, {"a": {"Q": 1}}), TypeError, "cannot have Q"),
        (lambda f: kb.Fusion(f.filter, {"a": {"H": [1, 0]}}), ValueError, r"sensors\['a'\].*H"),
        (lambda f: kb.Fusion(f.filter, {}, max_delay=-1), ValueError, "max_delay"),
        (lambda _: kb.Fusion(kb.KalmanFilter(F=1, Q=1, x=0, P=1), {}), TypeError, "takes dt"),
    ],
)
def test_a_slip_is_named_and_changes_nothing(call, error, message):
    fusion = kb.Fusion(make_filter(), SENSORS, time=0)
    with pytest.raises(error, match=message):
        call(fusion)
    assert_same_state(fusion, make_filter())
    assert fusion.time == 0
