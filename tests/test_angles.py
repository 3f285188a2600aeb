"""`space=[kb.Angle(i)]`: the state wraps, and so do its differences and its limits."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalbound as kb

PI = np.pi


def wrapped(angle):
    return (angle + PI) % (2 * PI) - PI


def compass(x, **changes):
    """A heading and a rate that are correlated."""
    model = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": 0, "R": 0.01, "space": kb.Angle(0)}
    return kb.KalmanFilter(**model | {"x": [x, 0], "P": [[0.01, 0.005], [0.005, 0.01]]} | changes)


@pytest.mark.parametrize("start", [3.1, PI, -3.1])
@pytest.mark.parametrize("f", [lambda x: x, wrapped, lambda x: x % (2 * PI), kb.trace(wrapped)])
@pytest.mark.parametrize("cls", [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter])
def test_a_prediction_at_the_cut_keeps_its_mean_and_variance(cls, f, start):
    kf = cls(f=f, Q=0, x=start, P=0.01, space=[kb.Angle(0)])
    x = kf.predict()[0]
    assert -PI < x <= PI
    assert_allclose([wrapped(x - start), kf.P[0, 0]], [0, 0.01], atol=1e-11)


def test_a_row_of_H_that_reads_an_angle_wraps_its_innovation():
    kf = compass(np.radians(359))
    assert_allclose(kf.x[0], np.radians(-1))
    assert_allclose(kf.update(np.radians(361))[0], 0, atol=1e-14)
    kf = compass(3.1)
    assert_allclose(kf.update(-3.0)[0], 0.05 - PI)


@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_many_turns_are_the_unwrapped_filter_wrapped(verb):
    angles = 0.4 * np.arange(100) + np.random.default_rng(0).normal(0, 0.1, 100)
    limit = kb.Bounds(upper=[np.inf, 0.39])
    out = getattr(compass(0, Q=1e-3, constraints=limit), verb)(wrapped(angles))
    flat = getattr(compass(0, Q=1e-3, constraints=limit, space=()), verb)(angles)
    assert_allclose(out.x, np.c_[wrapped(flat.x[:, 0]), flat.x[:, 1]], atol=1e-6)
    assert_allclose(out.P, flat.P, atol=1e-12)


@pytest.mark.parametrize(
    ("constraint", "start", "due"),
    [
        (kb.Bounds([0, -9], [3, 9]), -3.1, 3),  # the short way, across the cut
        (kb.Bounds([0, -9], [3, 9]), -1, 0),
        (kb.Bounds([2, -9], [4, 9]), -3, -3),  # a sector that spans the cut
        (kb.Bounds([2, -9], [4, 9]), -2, 4 - 2 * PI),
        (kb.Bounds(lower=[0, -9]), -3, PI),
        (kb.Bounds([0, -9], [2 * PI, 9]), -1, -1),
        (kb.Equality([1, 0], 3.1), -3.1, 3.1),
        (kb.Equality([-2, 0], -6.2), -3.1, 3.1),
        (kb.Equality([1, 0], 3, variance=0.01), -3.1, PI - 0.05),
        (kb.NonlinearInequality(kb.trace(lambda x: np.sin(x[0])), -0.1), 3.1, np.arcsin(0.1) - PI),
    ],
)
def test_a_limit_on_an_angle_is_met_the_short_way_round(constraint, start, due):
    x = compass(start, constraints=constraint).update(None)
    assert_allclose(x, [due, wrapped(due - start) / 2], atol=1e-9)


@pytest.mark.parametrize("start", [-3, -1, 0.5, 2.9, 3.1])
@pytest.mark.parametrize(("lower", "upper"), [(3, 3.5), (2.5, 3.1), (-4, 4), (5, 7)])
def test_a_sector_may_be_written_as_rows(lower, upper, start):
    due = compass(start, constraints=kb.Bounds([lower, -9], [upper, 9])).x
    for constraints in (
        kb.Inequality([[2, 0], [-1, 0]], [2 * upper, -lower]),
        [kb.Bounds(lower=[lower, -9]), kb.Inequality([1, 0], upper)],
    ):
        assert_allclose(compass(start, constraints=constraints).x, due, atol=1e-12)


@pytest.mark.parametrize("wrap", [wrapped, lambda angle: angle])
def test_sigma_points_follow_an_angle_that_another_state_turns_far(wrap):
    kf = kb.UnscentedKalmanFilter(
        f=lambda x: [wrap(x[0] + x[1]), x[1]], Q=0, x=[0, 1], P=[0.01, 60], space=kb.Angle(0)
    )
    assert_allclose(kf.predict(), [1, 1])
    assert_allclose(kf.P, [[60.01, 60], [60, 60]])


def test_a_measured_difference_of_angles_wraps():
    kf = kb.KalmanFilter(x=[3, -3], P=1, space=[kb.Angle(0), kb.Angle(1)])
    assert_allclose(kf.update(2 * PI - 6, H=[-1, 1], R=1), [3, -3])


def test_the_difference_of_two_angles_wraps():
    hitch = kb.Inequality([[1, -1], [-1, 1]], [0.1, 0.1])
    for start, due in [([3.1, -3.1], [3.1, -3.1]), ([3, -3], [PI - 0.05, 0.05 - PI])]:
        kf = kb.KalmanFilter(x=start, P=1, space=[kb.Angle(0), kb.Angle(1)], constraints=hitch)
        assert_allclose(kf.x, due)


def test_any_other_row_holds_for_the_angle_as_it_is_returned():
    kf = compass(3.1, P=[1, 1e-3], constraints=kb.Inequality([-1, -1], -3.3))
    assert_allclose(kf.x, [PI, 3.3 - PI], atol=1e-9)


def test_look_ahead_sees_a_limit_beyond_the_cut():
    def f(x):
        return np.array([wrapped(x[0] + x[1]), x[1]])

    sector = kb.Bounds([2, -9], [3.5, 9])
    arguments = {"x": [3, 0.4], "P": [1e-9, 1], "space": kb.Angle(0), "look_ahead": 2}
    kf = kb.ExtendedKalmanFilter(f=f, Q=0, constraints=sector, **arguments)
    assert_allclose(kf.update(None), [3, 0.25], atol=1e-6)


def test_attributes_of_a_users_own_keep_the_names_of_the_later_arguments():
    kf = compass(0)
    assert repr(kf.space) == "(Angle(index=0),)"
    with pytest.raises(AttributeError, match="cannot be changed"):
        kf.space = [kb.Angle(1)]
    kf.space, kf.input_noise = "hall", 0.1
    for other in (kf, copy.copy(kf), pickle.loads(pickle.dumps(kf))):
        assert (other.space, other.input_noise) == ("hall", 0.1)
        assert_allclose(copy.copy(other).update(2 * PI)[0], 0, atol=1e-15)
