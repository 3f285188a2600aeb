"""Input as people have it, and errors that name the argument and the fault."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_close, assert_same_state, corridor, corridor_measurements


def make(**changes):
    return kb.KalmanFilter(**{**corridor(), **changes})


def unaligned(values):
    array = np.zeros(8 * len(values) + 1, np.uint8)[1:].view(np.float64)
    array[:] = values
    return array


def test_integers_columns_and_scalars_become_what_they_stand_for():
    kf = make(x=np.array([[0], [1], [0], [0]]), Q=0.1, R=[1, 2])
    x = kf.step(np.array([1, 0]))
    assert (x.dtype, x.shape) == (np.float64, (4,))
    assert_array_equal(kf.Q, 0.1 * np.eye(4))
    assert_array_equal(kf.R, np.diag([1.0, 2.0]))


@pytest.mark.parametrize(
    "z",
    [
        [1.0, -2.0],
        (1, -2),
        [[1.0], [-2.0]],
        np.array([1, -2], np.int8),
        np.array([1, -2], np.float32),
        np.array([1, -2], ">f8"),
        np.array([1, -2], object),
        np.array([-2.0, 0, 1.0])[::-2],
        unaligned([1, -2]),
        np.array([[1.0], [-2.0]]),
        np.ma.array([1.0, -2.0]),
        pd.Series([1.0, -2.0], index=["east", "north"]),
        pd.Series([1, -2], dtype="Int64"),
    ],
    ids=repr,
)
def test_forms_of_a_measurement(z):
    assert_array_equal(make().step(z), make().step(np.array([1.0, -2.0])))


@pytest.mark.parametrize(
    "z",
    [
        [1.0, None],
        np.ma.array([1.0, 7.0], mask=[False, True]),
        np.ma.array([1.0, np.inf], mask=[False, True]),
        [1.0, np.ma.masked],
        pd.Series([1, pd.NA], dtype="Int64"),
    ],
    ids=repr,
)
def test_forms_of_a_missing_entry(z):
    model = corridor()
    assert_array_equal(make().step(z), make().step(1.0, H=model["H"][0], R=0.25))


@pytest.mark.parametrize(
    "z", [None, np.nan, [None, None], np.ma.masked, np.ma.masked_all(2), pd.NA]
)
def test_forms_of_a_missing_measurement(z):
    kf = make(x=[0, 0, 0.5, 0])
    assert_close(kf.step(z), np.array([0.05, 0, 0.5, 0]))
    assert kf.report.status == kb.Status.NO_MEASUREMENT


def test_forms_of_a_sequence():
    zs = corridor_measurements(6)
    zs[2], zs[4, 0] = np.nan, np.nan
    expected = make().run(zs).x
    rows = [None if k == 2 else z for k, z in enumerate(zs)]
    forms = [rows, zs.tolist(), zs[:, :, None], np.asfortranarray(zs), np.ma.masked_invalid(zs)]
    for form in [*forms, pd.DataFrame(zs), pd.DataFrame(zs).astype("Float64")]:
        assert_array_equal(make().run(form).x, expected)
    assert make().run(np.empty((0, 2))).x.shape == (0, 4)


def test_forms_of_a_matrix():
    F = corridor()["F"]
    for form in (F.tolist(), np.asfortranarray(F), F.astype(">f8"), pd.DataFrame(F)):
        assert_array_equal(make(F=form).step([1, 2]), make().step([1, 2]))
        assert_array_equal(make(F=None).step([1, 2], F=form), make().step([1, 2]))


def test_a_filter_of_one_state_takes_numbers():
    kf = kb.KalmanFilter(F=1, H=1, Q=0, R=1, x=0, P=1, constraints=kb.Bounds(upper=2))
    assert_close(kf.run([3, None, 30]).x, np.array([[1.5], [1.5], [2.0]]))


def test_a_covariance_may_be_wrong_by_rounding(rng):
    root = rng.normal(size=(4, 2))
    kf = make(Q=(root @ root.T).astype(np.float32), P=root @ root.T + 1e-13 * np.eye(4, k=1))
    assert_array_equal(kf.Q, kf.Q.T)
    assert_close(kf.Q, root @ root.T, 1e-5)
    assert_close(kf.P, root @ root.T)


def test_scipy_constraints_are_taken_as_they_are():
    theirs = [scipy.optimize.Bounds(-1, 1), scipy.optimize.LinearConstraint([1, 1, 0, 0], 0.2, 0.5)]
    ours = [kb.Bounds(-1, 1), kb.Inequality([[1, 1, 0, 0], [-1, -1, 0, 0]], [0.5, -0.2])]
    zs = corridor_measurements(30)
    assert_close(make(constraints=theirs).run(zs).x, make(constraints=ours).run(zs).x)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"H": np.ones((4, 2))}, ValueError, r"H must have shape \(m, 4\), got \(4, 2\)"),
        ({"F": 1.0}, ValueError, r"F must have shape \(4, 4\), got \(\)"),
        ({"F": np.full((4, 4), np.nan)}, ValueError, "F must be finite"),
        ({"F": [[1, 2], [3]]}, ValueError, "F must be a rectangular array"),
        ({"F": np.eye(4) * 1j}, TypeError, "F must hold real numbers, got complex"),
        (
            {"Q": np.eye(4) + 0.1 * np.eye(4, k=1)},
            ValueError,
            r"Q must be symmetric, but Q\[0, 1\]",
        ),
        ({"Q": np.ones((4, 4)) - 0.01 * np.eye(4)}, ValueError, "Q must be positive semidefinite"),
        ({"R": -1}, ValueError, "R must be positive semidefinite"),
        ({"R": np.eye(3)}, ValueError, r"R must have shape \(2, 2\)"),
        ({"P": np.ones(3)}, ValueError, r"P must have shape \(4, 4\)"),
        ({"P": np.inf}, ValueError, "P must be finite"),
        ({"x": "0 0 0 0"}, TypeError, "x must hold real numbers"),
        ({"x": np.zeros((4, 2))}, ValueError, r"x must have shape \(4,\), got \(4, 2\)"),
        ({"x": [0, None, 0, 0]}, TypeError, "x must hold real numbers, got NoneType"),
        ({"constraints": [kb.Bounds([0, 0])]}, ValueError, r"constraints\[0\]: lower must have"),
        ({"constraints": [kb.Equality([1, 2], 0)]}, ValueError, r"constraints\[0\]: A must have"),
        ({"constraints": [(0, 1)]}, TypeError, r"constraints\[0\] must be a constraint"),
        ({"constraints": [kb.Bounds(1), kb.Bounds(upper=0)]}, kb.InfeasibleError, r"\[1\] row 0"),
        ({"method": "projection"}, TypeError, "method must be"),
        ({"method": kb.Projection(np.zeros((4, 4)))}, ValueError, "weight must be positive def"),
        ({"prediction": "clip"}, ValueError, "prediction must be one of"),
        ({"look_ahead": -1}, ValueError, "look_ahead must be between"),
        ({"gate": 9.21}, ValueError, "gate must be a probability"),
        ({"angles": [2]}, ValueError, "angles holds 2, but H has 2 rows"),
    ],
)
def test_a_faulty_argument_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        make(**changes)
    kf = make()
    with pytest.raises(error, match=message):
        setattr(kf, *next(iter(changes.items())))
    untouched = make()
    assert_array_equal(kf.step([3, 1]), untouched.step([3, 1]))
    assert_same_state(kf, untouched)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kb.Bounds([0, 2], [1, 1]), r"lower\[1\] = 2.0 and upper\[1\] = 1.0"),
        (lambda: kb.Bounds(np.nan, 1), "lower must be finite, or -inf"),
        (lambda: kb.Bounds(np.inf), "lower must be finite, or -inf"),
        (lambda: kb.Equality(np.eye(2), 0), r"b must have shape \(2,\)"),
        (lambda: kb.Equality([1, 0], np.inf), "b must be finite"),
        (lambda: kb.Inequality([1, 0], 1, variance=-1), "variance must not be negative"),
        (lambda: kb.Projection("inverse"), "weight must be 'covariance', 'identity' or a matrix"),
    ],
)
def test_a_faulty_constraint_or_method_is_refused_where_it_is_made(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("z", "keywords", "error", "message"),
    [
        ([1, np.inf], {}, ValueError, r"z must not hold infinity, but z\[1\]"),
        ([1, 2, 3], {}, ValueError, r"z must have shape \(2,\), got \(3,\)"),
        (1.0, {}, ValueError, r"z must have shape \(2,\)"),
        (np.ones((2, 2)), {}, ValueError, r"z must have shape \(m,\), got \(2, 2\)"),
        ([1, 2], {"u": [1]}, TypeError, "it needs B"),
        ([1, 2], {"dt": 0.1}, TypeError, "unexpected keyword argument 'dt'"),
        ([1, 2], {"R": np.ones((5, 2, 2))}, ValueError, "takes no time axis"),
    ],
)
def test_a_faulty_call_is_as_if_it_had_never_come(z, keywords, error, message):
    kf, untouched = make(), make()
    with pytest.raises(error, match=message):
        kf.step(z, **keywords)
    assert_array_equal(kf.step([3, 1]), untouched.step([3, 1]))
    assert_same_state(kf, untouched)
