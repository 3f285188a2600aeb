"""Which axes of a call's array are steps or tracks, against loops of single steps."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_close, corridor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WRAPS = pytest.mark.parametrize("wrap", [lambda f: f, kb.trace], ids=["python", "traced"])


def make():
    return kb.KalmanFilter(**corridor())


def make_bank(tracks):
    return kb.FilterBank(make(), x=np.zeros((tracks, 4)))


def stepped(zs, name, values):
    kf = make()
    return np.array([kf.step(z, **{name: v}) for z, v in zip(zs, values, strict=True)])


def drifting(f):
    return kb.ExtendedKalmanFilter(f=f, H=np.eye(3), Q=1, R=1, x=np.zeros(3), P=1)


@pytest.mark.parametrize(
    ("name", "shape", "m"),
    [("R", (), 2), ("R", (2,), 2), ("Q", (), 2), ("Q", (4,), 2), ("H", (4,), 1)],
)
def test_short_forms_per_step_and_per_track(rng, name, shape, m):
    Z, values = rng.normal(size=(5, 7, m)), rng.uniform(0.1, 1, (5, 7, *shape))
    others = {"R": 0.3} if m == 1 else {}

    def alone(zs, own):
        kf = make()
        return np.array([kf.step(z, **{name: v}, **others) for z, v in zip(zs, own, strict=True)])

    expected = np.array([alone(*pair) for pair in zip(Z, values, strict=True)])
    assert_close(make().run(Z[0], **{name: values[0]}, **others).x, expected[0])
    assert_close(make_bank(5).step(Z[:, 0], **{name: values[:, 0]}, **others), expected[:, 0])
    assert_close(make_bank(5).run(Z, **{name: values}, **others).x, expected)
    assert_close(make_bank(5).run(Z, **{name: values[0]}, **others).x[0], expected[0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"R": np.ones(6)}, r"R must have shape \(2, 2\), or \(7, 2, 2\) for one per step"),
        ({"H": np.ones((7, 4))}, r"H must have shape \(2, 4\), or \(7, 2, 4\) for one per step"),
        ({"R": kb.fixed(np.ones(7))}, r"R must have shape \(2, 2\)"),
        ({"R": kb.per_step(np.ones(2))}, "marked per_step where this call has 7 steps"),
        ({"R": kb.per_step(1.0)}, r"R has shape \(\), and is marked per_step"),
        ({"R": kb.per_track(np.ones(7))}, "per_track where this call has no track axis"),
    ],
)
def test_a_wrong_shape_is_blamed_and_the_right_one_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        make().run(np.ones((7, 2)), **keywords)


def test_marks_are_refused_where_they_mean_nothing():
    with pytest.raises(ValueError, match="no step axis"):
        drifting(lambda x, u: x + u).predict(u=kb.per_step([1, 2, 3]))
    with pytest.raises(TypeError, match=r"R cannot be per_step\(\[1, 2\]\)"):
        make().R = kb.per_step([1, 2])
    with pytest.raises(ValueError, match="both fixed and"):
        kb.fixed(kb.per_step([1, 2]))
    with pytest.raises(ValueError, match="lower must not exceed upper"):
        kb.Bounds([0, 1, 0], kb.per_step([2, 0.5]))


@WRAPS
def test_an_input_as_long_as_a_short_run(wrap):
    def run(u):
        return drifting(wrap(lambda x, u: x + u)).run([None] * 3, u=u).x[-1]

    with pytest.warns(UserWarning, match=r"kb.per_step\(u\) if .* kb.fixed\(u\)") as caught:
        assert_array_equal(run([1, 2, 4]), [7, 7, 7])
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(run(kb.per_step([1, 2, 4])), [7, 7, 7])
    assert_array_equal(run(kb.fixed([1, 2, 4])), [3, 6, 12])
    assert_array_equal(run(np.eye(3)), [1, 1, 1])


@WRAPS
def test_an_input_that_leaves_no_doubt_gets_no_warning(wrap):
    kf = drifting(wrap(lambda x, u: x + u))
    kf.run([None] * 20, u=np.ones(20))
    assert_array_equal(kf.run([None] * 3, u=[1, 2, 4]).x[-1], [27, 27, 27])
    kf = drifting(wrap(lambda x, u: x + u))
    kf.run([None] * 2, u=[1, 2, 4])
    assert_array_equal(kf.run([None] * 3, u=[1, 2, 4]).x[-1], [5, 10, 20])
    assert drifting(wrap(lambda x, dt: x + dt)).run([None] * 3, dt=[1, 2, 4]).x[-1, 0] == 7


def test_a_control_is_told_by_B_or_by_its_mark():
    def run(u, B):
        return drifting(lambda x: x).run([None] * 3, u=u, B=B).x[-1]

    assert_array_equal(run([1, 2, 4], np.eye(3)), [3, 6, 12])
    assert_array_equal(run(kb.fixed([1, 2, 4]), np.eye(3)), [3, 6, 12])
    assert_array_equal(run(kb.per_step([1, 2, 4]), [1, 0, 0]), [7, 0, 0])
    assert_array_equal(run(1, kb.per_step(np.diag([1, 2, 4]))), [1, 2, 4])


def test_as_many_variances_as_tracks_and_entries(rng):
    Z, R = rng.normal(size=(2, 2)), [0.1, 3.0]
    diagonal = np.array([make().step(z, R=np.diag(R)) for z in Z])
    each = np.array([make().step(z, R=r) for z, r in zip(Z, R, strict=True)])
    with pytest.warns(UserWarning, match=r"kb.fixed\(R\) if .* kb.per_track\(R\)"):
        assert_close(make_bank(2).step(Z, R=R), diagonal)
    assert_close(make_bank(2).step(Z, R=kb.fixed(R)), diagonal)
    assert_close(make_bank(2).step(Z, R=kb.per_track(R)), each)
    with pytest.warns(UserWarning, match=r"kb.per_step\(R\)"):
        assert_close(make().run(Z, R=R).x, stepped(Z, "R", [R, R]))
    assert_close(make().run(Z, R=kb.per_step(R)).x, stepped(Z, "R", R))


def test_a_diagonal_that_leaves_no_doubt_gets_no_warning():
    bank = make_bank(3)
    bank.update(np.ones((2, 2)), ids=[0, 1], R=[0.5, 0.5])
    bank.update(np.ones((2, 2)), ids=[0, 1], R=np.diag([0.1, 3]))
    bank.update(np.ones((3, 2)), R=[0.1, 3])
    bank.update(np.ones((2, 2)), ids=[0, 1], R=[0.1, 3])


def test_as_many_tracks_as_steps(rng):
    Z, R = rng.normal(size=(3, 3, 2)), rng.uniform(0.1, 1, (3, 3))
    for marked, full in [
        (kb.per_step(R[0]), np.tile(R[0], (3, 1))),
        (kb.per_track(R[0]), np.tile(R[0], (3, 1)).T),
        (kb.per_track(kb.per_step(R)), R),
    ]:
        expected = np.array([stepped(zs, "R", own) for zs, own in zip(Z, full, strict=True)])
        assert_close(make_bank(3).run(Z, R=pickle.loads(pickle.dumps(marked))).x, expected)
    with pytest.raises(ValueError, match=r"kb\.per_step and kb\.per_track"):
        make_bank(3).run(Z, R=R[0])
    with pytest.raises(ValueError, match=r"kb\.per_step and kb\.per_track"):
        make_bank(3).run(Z[:, :2], R=R[:, :2])  # a diagonal per track, or a number per step too


def test_marks_in_constraints_and_in_a_banks_P(rng):
    zs, walls, rows = 3 + rng.normal(size=(4, 2)), rng.uniform(0.1, 1, 4), rng.normal(size=(4, 4))

    def limits(mark, wall, row):
        curved = kb.NonlinearInequality(kb.trace(lambda x: x @ x, x=np.zeros(4)), mark(wall))
        return [kb.Bounds(-1, mark(wall)), kb.Inequality(mark(row), mark(wall)), curved]

    each = [limits(lambda value: value, *pair) for pair in zip(walls, rows, strict=True)]
    marked = pickle.loads(pickle.dumps(limits(kb.per_step, walls, rows)))
    result = make().run(zs, constraints=marked)
    assert_close(result.x, stepped(zs, "constraints", each))
    lines = kb.plot.run(result, marked[:2])[0].get_lines()
    assert any(np.array_equal(line.get_ydata(), walls) for line in lines)
    assert_close(
        make_bank(4).step(zs, constraints=limits(kb.per_track, walls, rows)),
        np.array([make().step(z, constraints=own) for z, own in zip(zs, each, strict=True)]),
    )
    bank = kb.FilterBank(make(), x=np.zeros((4, 4)), P=kb.per_track(walls))
    assert_array_equal(bank.P, walls[:, None, None] * np.eye(4))


@pytest.mark.parametrize(
    "form",
    [lambda R: R, da.from_array, kb.per_track, lambda R: kb.per_track(da.from_array(R))],
)
def test_dask_chunks_as_long_as_a_measurement_change_no_reading(rng, form):
    Z, R = rng.normal(size=(6, 5, 2)), rng.uniform(0.1, 1, 6)
    lazy = make_bank(6).run(da.from_array(Z, (2, -1, -1)), R=form(R))
    assert_close(lazy.x.compute(), make_bank(6).run(Z, R=R[:, None, None] * np.eye(2)).x)


def test_a_dask_run_warns_once_and_at_the_call():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make_bank(2).run(da.ones((2, 5, 2), chunks=1), R=[1, 2]).x.compute()
    assert [warning.filename for warning in caught] == [__file__]
