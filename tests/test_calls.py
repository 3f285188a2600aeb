"""What a filter remembers from call to call must never show: each is as on a fresh copy."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_same_state, corridor

FIELDS = list(kb.Report.__annotations__)


def varied_calls(rng):
    """Each gives a verb, a measurement and keywords. Some are faulty."""

    def covariance(size):
        root = rng.normal(size=(size, size))
        return root @ root.T

    def dt():
        return [0.0, 0.1, 0.1, rng.uniform(), 1, np.float32(0.5), -1.0, np.nan][rng.integers(8)]

    def sensor(m):
        H = rng.normal(size=(m, 4)) * (rng.random((m, 4)) < 0.7)
        R = [covariance(m), covariance(m), 0.3, np.ones(m), -np.eye(m), np.eye(3)][rng.integers(6)]
        return {"H": H.T.copy().T if rng.random() < 0.5 else H, "R": R}

    def z(m=2):
        return rng.normal(size=m) if rng.random() < 0.9 else None

    return [
        lambda: ("step", z(), {"dt": dt()}),
        lambda: ("step", z(), {"dt": dt(), **sensor(2)}),
        lambda: ("step", z(), {"dt": dt(), "wall": rng.uniform(0.3, 1)}),
        lambda: ("step", z(), {"F": np.eye(4), "Q": covariance(4)}),
        lambda: ("step", z(), {"dt": dt(), "u": rng.normal(size=1)}),
        lambda: ("step", z(), {"dt": dt(), "constraints": kb.Bounds(-rng.uniform(), 1)}),
        lambda: ("predict", None, {"dt": dt()}),
        lambda: ("update", z(), {}),
        lambda: ("update", z(1), sensor(1)),
        lambda: ("update", z(), {"R": covariance(2)}),
        lambda: ("update", z(), {"h": kb.trace(lambda x: x[2:]), "angles": [0]}),
    ]


def outcome(kf, verb, z, keywords):
    try:
        return getattr(kf, verb)(*(() if verb == "predict" else (z,)), **keywords).tolist()
    except (TypeError, ValueError) as error:
        return str(error)


@pytest.mark.parametrize("seed", range(4))
def test_a_call_does_not_depend_on_the_keywords_of_earlier_ones(seed):
    rng = np.random.default_rng(seed)
    wall = kb.NonlinearInequality(kb.trace(lambda x, wall=1.0: x[0] ** 2 - wall), 0)
    motion = kb.models.constant_velocity()._asdict()
    kf = kb.ExtendedKalmanFilter(**corridor() | motion | {"B": np.ones(4), "constraints": wall})
    kinds, failures = varied_calls(rng), 0
    for kind in rng.integers(len(kinds), size=60):
        for _ in range(rng.integers(1, 7)):
            call, fresh = kinds[kind](), copy.copy(kf)
            result = outcome(kf, *call)
            assert result == outcome(fresh, *call)
            assert_same_state(kf, fresh)
            failures += isinstance(result, str)
        if rng.random() < 0.2:
            kf.x = rng.normal(size=4)
    assert 10 < failures < 120


def test_a_report_is_a_value_however_late_it_is_read():
    zs = np.random.default_rng(0).normal(0, 3, (8, 2))
    kf, eager = kb.KalmanFilter(**corridor()), kb.KalmanFilter(**corridor())
    pairs = []
    for z in zs:
        kf.step(z)
        eager.step(z)
        assert kf.report.nis > 0  # one that is dropped at once
        pairs.append((kf.report, vars(eager.report)))
    kf.x = np.zeros(4)
    del kf
    for report, fields in pairs:
        assert list(fields) == FIELDS
        for other in (pickle.loads(pickle.dumps(report)), report, kb.Report(**fields)):
            for name in FIELDS:
                assert_array_equal(getattr(other, name), fields[name])
        assert report.gain is report.gain
        with pytest.raises(AttributeError, match="read-only"):
            report.nis = 0


def test_a_subclass_still_has_its_say_in_an_assignment():
    class Watcher:
        def __setattr__(self, name, value):
            vars(self).setdefault("seen", []).append(name)
            super().__setattr__(name, value)

    class Watched(kb.KalmanFilter, Watcher):
        pass

    class Doubling(kb.KalmanFilter):
        @kb.KalmanFilter.x.setter
        def x(self, value):
            kb.KalmanFilter.x.fset(self, 2 * np.asarray(value))

    watched, doubling = Watched(**corridor()), Doubling(**corridor())
    watched.x = doubling.x = [0.1, 0, 0, 0]
    object.__setattr__(doubling, "P", 3)
    assert watched.seen[-1] == "x"
    assert (watched.x[0], doubling.x[0], doubling.P[0, 0]) == (0.1, 0.2, 3)


def test_a_filter_keeps_nothing_of_a_call():
    class Log(list):
        pass

    kf = kb.ExtendedKalmanFilter(**corridor() | {"F": None, "f": lambda x, log: x})
    log, H = Log([kf]), np.eye(2, 4)
    alive = [weakref.ref(log), weakref.ref(H)]
    for _ in range(3):
        kf.step([0, 0], log={"own": log}, H=H)
    del log, H
    gc.collect()
    assert [reference() for reference in alive] == [None, None]
