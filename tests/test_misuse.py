"""Threads, interrupts, limits and nonsense: a clear error, and no damage."""

import contextlib
import copy
import gc
import signal
import threading
import warnings
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kalbound as kb
from support import (
    assert_covariance,
    assert_same_state,
    corridor,
    corridor_measurements,
    random_constraints,
    random_model,
)


def test_two_threads_on_one_filter_get_right_results_or_a_clear_error():
    kf, zs = kb.KalmanFilter(**corridor()), corridor_measurements(20_000)
    done, refusals = [], []

    def work():
        for _ in range(10):
            try:
                kf.run(zs, keep=())
                done.append(1)
            except RuntimeError as error:
                refusals.append(str(error))

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(done) + len(refusals) == 30
    assert all("two threads at once" in message for message in refusals)
    alone = kb.KalmanFilter(**corridor())
    alone.run(np.tile(zs, (len(done), 1)), keep=())
    assert_same_state(kf, alone)


@pytest.fixture
def _ctrl_c():
    # A process that a shell starts in the background ignores the signal.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("_ctrl_c")
@pytest.mark.parametrize("tracks", [(), (3000,)], ids=["filter", "bank"])
def test_ctrl_c_ends_a_run_at_a_whole_step(tracks):
    def make():
        turn = kb.models.coordinated_turn()
        kf = kb.ExtendedKalmanFilter(**turn._asdict(), R=1, x=np.zeros(5), P=1)
        return kb.FilterBank(kf, x=np.zeros((*tracks, 5))) if tracks else kf

    def run(target, steps):
        target.run(np.broadcast_to([1.0, 2.0], (*tracks, steps, 2)), keep=(), dt=0.1)

    steps = 10**5 if tracks else 10**8  # a minute's worth
    # The timer's thread can only fire because the run has released the GIL.
    target, timer = make(), threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        run(target, steps)
    timer.join()
    assert 0 < caught.value.step < steps
    other = make()
    run(other, caught.value.step)
    assert_same_state(target, other)


@pytest.mark.usefixtures("_ctrl_c")
def test_ctrl_c_ends_a_smoother_in_its_solver():
    motion, t = kb.models.constant_acceleration(1), np.arange(100_000)
    limits = np.array([1, np.inf, np.inf])
    kf = kb.KalmanFilter(F=motion.F(1e-3), Q=motion.Q(1e-3), H=motion.H, R=1, x=np.zeros(3), P=1)
    zs = 1.3 * np.sin(t / 2000) + np.random.default_rng(0).normal(size=len(t))  # seconds of work
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        kf.smooth(zs, constraints=kb.Bounds(-limits, limits))
    timer.join()
    assert kf.smooth(zs[:10]).x.shape == (10, 3)


def test_outputs_that_cannot_fit_are_refused_and_keep_is_named():
    kf, zs = kb.KalmanFilter(**corridor()), np.broadcast_to(np.float32(0), (10**13, 2))
    bank = kb.FilterBank(kf, x=np.zeros((1, 4)))
    for call in (lambda: kf.run(zs), lambda: kf.smooth(zs), lambda: bank.run(zs[None])):
        with pytest.raises(MemoryError, match="keep="):
            call()


def test_the_limits_are_stated():
    with pytest.raises(ValueError, match="x has 2001 entries, and the limit is 2000"):
        kb.KalmanFilter(x=np.zeros(2001), P=1)
    with pytest.raises(ValueError, match="the limit is 100000 rows"):
        kb.constrain(0, 1, kb.Inequality(np.ones((100_001, 1)), np.ones(100_001)))
    with pytest.raises(ValueError, match="look_ahead must be between 0 and 1000"):
        kb.KalmanFilter(**corridor(), look_ahead=1001)


@pytest.mark.long
def test_the_limit_on_traced_operations_is_stated():
    def endless(x):
        while True:
            x = np.sin(x)

    with pytest.raises(kb.TraceError, match="1000000"):
        kb.trace(endless, x=np.zeros(100))


@pytest.mark.parametrize("n", [1, 3, 5, 9, 17])
@pytest.mark.parametrize("square_root", [False, True])
def test_an_overflow_leaves_no_trace(rng, n, square_root):
    model = {**random_model(rng, n, 2), "constraints": random_constraints(rng, n)}
    kf, untouched = (kb.KalmanFilter(**model, square_root=square_root) for _ in range(2))
    huge = np.full((n, n), 1e200)
    for keywords in ({"F": huge}, {"constraints": kb.Equality(1e-150 * np.ones(n), 1e300)}):
        with pytest.raises(kb.NumericalError, match="overflow"):
            kf.step(None, **keywords)
        for z in 3 * rng.normal(size=(3, 2)):
            assert_array_equal(kf.step(z), untouched.step(z))


def test_a_result_is_never_reused_while_it_can_be_seen():
    kf, zs = kb.KalmanFilter(**corridor()), corridor_measurements(6)
    expected = copy.copy(kf).run(np.tile(zs, (2, 1))).x
    view, buffer, weak = kf.step(zs[0])[:2], memoryview(kf.step(zs[1])), weakref.ref(kf.step(zs[2]))
    kf.step(zs[3]).resize(2, 2)
    kf.step(zs[4]).flags.writeable = False
    kf.step(zs[5])
    for z, x in zip(zs, expected[6:], strict=True):
        result = kf.step(z)
        assert_array_equal(result, x, strict=True)
        assert result.flags.writeable
    assert_array_equal(view, expected[0, :2])
    assert_array_equal(buffer, expected[1])
    assert weak() is None


def test_a_filter_that_was_never_initialised_says_so():
    with pytest.raises(TypeError, match="not been initialised"):
        kb.KalmanFilter.__new__(kb.KalmanFilter).step([1.0])


def test_a_filter_in_a_cycle_with_its_callback_is_collected():
    class Owner:
        def __init__(self):
            self.kf = kb.ExtendedKalmanFilter(f=self.move, H=1, Q=1, R=1, x=0, P=1)

        def move(self, x):
            return x

    owner = Owner()
    owner.kf.step(1.0)
    watch = weakref.ref(owner)
    del owner
    gc.collect()
    assert watch() is None


# Three states, so that the core's vectors have padding.
MODEL = {**random_model(np.random.default_rng(0), 3, 2), "constraints": kb.Bounds(-1, 1)}
NUMBERS = st.sampled_from([0, 1, 0.3, -0.7, 2, 1e-300, 1e9, -1e300, np.nan, np.inf])
SHAPES = st.sampled_from([(), (0,), (1,), (2,), (3,), (3,), (2, 1), (2, 2), (2, 3), (3, 3), (3, 2)])


@st.composite
def arrays(draw):
    shape = draw(SHAPES)
    array = np.eye(*shape) if len(shape) == 2 else np.full(shape, 0.5)
    for _ in range(draw(st.integers(0, 2)) if array.size else 0):
        array.flat[draw(st.integers(0, array.size - 1))] = draw(NUMBERS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return array.astype(draw(st.sampled_from([float] * 6 + ["f4", int, complex, object, str])))


VALUES = st.one_of(arrays(), arrays(), NUMBERS, st.sampled_from([None, "a", {}, [[1], []], len]))
KINDS = st.sampled_from([kb.Bounds, kb.Equality, kb.Inequality])
NAMES = st.sampled_from(["F", "H", "Q", "R", "B", "u", "dt", "angles", "constraints", "ahead"])
ATTRIBUTES = st.sampled_from(["x", "P", "F", "H", "Q", "R", "look_ahead", "gate", "method"])
CALLS = st.one_of(
    st.tuples(st.just("step"), st.just([3.0, -1.0]), st.dictionaries(NAMES, VALUES, max_size=1)),
    st.tuples(
        st.sampled_from(["step", "update", "predict", "run", "smooth"]),
        VALUES,
        st.dictionaries(NAMES, VALUES, max_size=2),
    ),
    st.tuples(st.just("assign"), ATTRIBUTES, VALUES),
    st.tuples(st.just("constrain"), KINDS, st.tuples(arrays(), arrays())),
)
METHODS = [
    kb.Projection(),
    kb.Projection(max_iterations=1),
    kb.RestrictedGain(),
    kb.Truncation(),
    kb.MovingHorizon(2),
]
REFUSALS = (ValueError, TypeError, kb.NumericalError)


def perform(target, verb, first, second):
    if verb == "assign":
        setattr(target, first, second)
    elif verb == "constrain":
        target.predict(constraints=[kb.Bounds(-1, 1), first(*second)])
    else:
        getattr(target, verb)(*([] if verb == "predict" else [first]), **second)


@given(st.sampled_from(METHODS), st.booleans(), st.lists(CALLS, min_size=3, max_size=12))
def test_random_calls_never_crash_and_a_failed_one_changes_nothing(method, square_root, calls):
    kf = kb.KalmanFilter(**MODEL, method=method, square_root=square_root)
    for verb, first, second in calls:
        twin = copy.copy(kf)
        try:
            perform(kf, verb, first, second)
        except REFUSALS as error:
            if verb == "run" and getattr(error, "step", 0) > 0:
                continue  # it stays at the last good step
            assert_same_state(kf, twin)
            for either in (kf, twin):
                with contextlib.suppress(*REFUSALS):
                    either.step([0.5, 2.0])
            assert_same_state(kf, twin)
        assert np.isfinite(kf.x).all()
        assert_covariance(kf.P / max(np.abs(kf.P).max(), 1))


@pytest.mark.filterwarnings("ignore::kalbound.TrackWarning")
@given(st.lists(CALLS, min_size=3, max_size=12))
def test_random_calls_on_a_bank(calls):
    bank = kb.FilterBank(kb.KalmanFilter(**MODEL), x=np.zeros((3, 3)))
    for verb, first, second in calls:
        x, P = bank.x, bank.P
        try:
            perform(bank, "distance" if verb == "smooth" else verb, first, second)
        except (*REFUSALS, AttributeError) as error:
            if not getattr(error, "step", 0):
                assert_array_equal(bank.x, x)
                assert_array_equal(bank.P, P)
        assert np.isfinite(bank.x).all()
