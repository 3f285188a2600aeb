"""Assigning to filters and banks, and what they keep of a call."""

import copy
import gc
import weakref

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_close, assert_same_state, corridor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("q", "Q"),
        ("p", "P"),
        ("X", "x"),
        ("f", "F"),
        ("Gate", "gate"),
        ("constraint", "constraints"),
        ("lookahead", "look_ahead"),
        ("mehtod", "method"),
    ],
)
def test_a_near_miss_of_a_setting_warns(typed, meant):
    kf = kb.KalmanFilter(**corridor())
    with pytest.warns(UserWarning, match=f"{typed} is no setting.* mean {meant}") as caught:
        setattr(kf, typed, 1)
    assert (getattr(kf, typed), caught[0].filename) == (1, __file__)
    assert getattr(copy.copy(kf), typed) == 1


def test_users_own_attributes_are_silent():
    class Tracker(kb.ExtendedKalmanFilter):
        r: float

        def tune(self, q):
            self.q = q

    kf = Tracker(**corridor())
    kf.tune(2)
    for name in ("q", "r", "dt", "K", "x0", "Q_", "name", "date", "predictions", "constraints2"):
        setattr(kf, name, 1)
        assert vars(kf)[name] == 1


OPTIONS = [
    {},
    {"square_root": True},
    {"method": kb.Projection(feedback=False)},
    {"method": kb.Truncation()},
    {"constraints": [kb.Bounds(-1, 1), kb.Equality([1, -1, 0, 0], 0)]},
]


def at_a_wall(options, tracks):
    kf = kb.KalmanFilter(**{**corridor(), **options})
    target = kb.FilterBank(kf, x=np.zeros((*tracks, 4))) if tracks else kf
    target.run(np.full((*tracks, 9, 2), 3.0))
    target.predict()
    return target


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("tracks", [(), (3,)], ids=["filter", "bank"])
@pytest.mark.parametrize("name", ["x", "P"])
def test_what_is_assigned_unchanged_changes_nothing(options, tracks, name):
    target, untouched = at_a_wall(options, tracks), at_a_wall(options, tracks)
    setattr(target, name, getattr(target, name).tolist())
    assert_same_state(target, untouched)
    z = np.zeros((*tracks, 2))
    assert_array_equal(target.update(z), untouched.update(z))
    assert_same_state(target, untouched)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", ["x", "P"])
def test_editing_one_row_of_a_bank_leaves_the_others(options, name):
    bank, untouched, single = (
        at_a_wall(options, (3,)),
        at_a_wall(options, (3,)),
        at_a_wall(options, ()),
    )
    values = getattr(bank, name).copy()
    values[1] = 0.25 if name == "x" else np.eye(4)
    setattr(bank, name, values)
    setattr(single, name, values[1])
    x, expected = bank.update(np.zeros((3, 2))), untouched.update(np.zeros((3, 2)))
    assert_array_equal(x[::2], expected[::2])
    assert_close(x[1], single.update([0, 0]))
    assert np.abs(x[1] - expected[1]).max() > 0.01


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("fails", [False, True])
def test_a_constraints_inputs_are_let_go_after_the_call(is_stored, fails):
    class Owner:
        radius = np.nan if fails else 1.0

    limit = kb.NonlinearInequality(lambda x, owner: x @ x / owner.radius, 1)
    owner = Owner()
    owner.kf = kb.KalmanFilter(**{**corridor(), "constraints": limit if is_stored else ()})
    try:
        owner.kf.step([3, 4], owner=owner, constraints=None if is_stored else limit)
    except ValueError:
        assert fails
    watch = weakref.ref(owner)
    del owner
    gc.collect()
    assert watch() is None


def test_a_lazy_dask_result_keeps_its_keywords_as_they_were(rng):
    class Fleet(kb.FilterBank):
        pass

    bank = Fleet(kb.KalmanFilter(**corridor(), look_ahead=1), x=np.zeros((5, 4)))
    bank.name = "north"
    Z, R, Q, F = rng.normal(size=(5, 6, 2)), np.eye(2), [0.1] * 5, np.eye(4)
    walls, angles = scipy.optimize.Bounds(np.full(4, -0.5), np.full(4, 0.5)), []
    keywords = {"R": R, "Q": kb.per_track(Q), "constraints": [walls], "angles": angles}
    keywords["ahead"] = [{"F": F}]
    lazy = bank.run(da.from_array(5 * Z, (2, -1, -1)), **keywords)
    expected = bank.run(5 * Z, **keywords).x
    R[0, 0], Q[0], F[0, 0], walls.ub[:] = 9, 9, 9, 0.1
    angles.append(0)
    assert_close(lazy.x.compute(), expected)
