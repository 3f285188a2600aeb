"""Section 6: constrained prediction and look-ahead."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
import reference
from catalogue.models import MODELS
from support import (
    assert_close,
    assert_feasible,
    corridor,
    corridor_measurements,
    random_constraints,
    random_covariance,
    random_measurements,
    random_model,
)


def compare(arguments, zs, us):
    kf, expected = kb.KalmanFilter(**arguments), reference.Filter(**arguments)
    for z, u in zip(zs, us, strict=True):
        assert_close(kf.step(z, u=u), expected.step(z, u), 1e-7)
        assert_close(kf.P, expected.P, 1e-7)


@pytest.mark.parametrize("weight", [None, "identity", "matrix"])
def test_a_projected_transition_agrees_with_the_reference(weight, rng):
    arguments = random_model(rng, 5, 2) | {
        "B": rng.normal(size=(5, 1)),
        "constraints": [kb.Equality(rng.normal(size=(2, 5)), [1, -2])],
        "prediction": "transition",
        "prediction_weight": random_covariance(rng, 5) if weight == "matrix" else weight,
    }
    compare(arguments, random_measurements(rng, 10, 2), rng.normal(size=(10, 1)))
    assert_feasible(kb.KalmanFilter(**arguments).predict(u=1), arguments["constraints"])


def test_a_projected_transition_refuses_inequalities():
    with pytest.raises(ValueError, match="equalities only"):
        kb.KalmanFilter(**corridor(), prediction="transition")


@pytest.mark.parametrize("method", [kb.Projection(), kb.RestrictedGain()], ids=repr)
@pytest.mark.parametrize("weight", [None, "identity", "covariance"])
def test_a_projected_prediction_agrees_with_the_reference(method, weight, rng):
    arguments = random_model(rng, 5, 2) | {"B": rng.normal(size=(5, 1))}
    arguments.update(constraints=random_constraints(rng, 5)[:2], method=method)
    arguments.update(prediction="project", prediction_weight=weight)
    compare(arguments, random_measurements(rng, 10, 2), rng.normal(size=(10, 1)))


def test_by_default_the_free_prediction_is_carried():
    model = {
        "F": 1,
        "B": 1,
        "H": 1,
        "Q": 0,
        "R": 1,
        "x": 0,
        "P": 1,
        "constraints": kb.Bounds(-1, 1),
    }
    for prediction, expected in ((None, 0.5), ("project", -0.5)):
        kf = kb.KalmanFilter(**model, prediction=prediction)
        assert kf.predict(u=3) == 1
        assert kf.update(-2) == expected


@pytest.mark.parametrize("steps", [1, 2, 10])
@pytest.mark.parametrize(
    "method", [kb.Projection(), kb.Projection("identity"), kb.RestrictedGain()], ids=repr
)
def test_look_ahead_agrees_with_the_reference(steps, method, rng):
    arguments = corridor() | {"B": np.eye(4, 2, -2), "look_ahead": steps, "method": method}
    compare(arguments, 2 * corridor_measurements(30), rng.normal(0, 0.01, (30, 2)))


def test_look_ahead_never_projects_the_covariance():
    model = corridor(1) | {"constraints": [kb.Equality([1, 0], 0.5)]}
    kf, present = kb.KalmanFilter(**model, look_ahead=1), kb.KalmanFilter(**model)
    present.step(1.0)
    assert_close(kf.step(1.0), [0.5, 0])
    assert_close(kf.P, present.P)
    assert kf.report.active == ((0, 0, 0), (0, 0, 1))


def test_the_present_wins_a_conflict():
    model = {"F": 1, "B": 1, "H": 1, "Q": 1, "R": 1, "x": 0, "P": 1, "constraints": kb.Bounds(0, 1)}
    kf = kb.KalmanFilter(**model, look_ahead=5)
    assert kf.step(0.9, u=0.4) == pytest.approx(0.2)  # two steps ahead is all that can be met
    assert kf.report.status == kb.Status.LOOK_AHEAD_DROPPED
    assert 0 <= kf.step(0.9, u=3) <= 1


def test_the_next_steps_may_have_their_own_inputs_and_constraints():
    model = {"F": 1, "B": 1, "H": 1, "Q": 1, "R": 1e-6, "x": 0, "P": 1, "look_ahead": 2}
    ahead = [{"u": 1.0}, {"u": 2.0, "constraints": [kb.Bounds(upper=5)]}]
    assert kb.KalmanFilter(**model).step(9, u=0, ahead=ahead) == pytest.approx(2)
    ahead[1]["constraints"] = [kb.Bounds(upper=[[5], [6], [7]])]
    assert_close(kb.KalmanFilter(**model).run([9, 9, 9], u=0, ahead=ahead).x, [[2], [3], [4]])


def test_chunks_equal_the_whole_with_look_ahead(rng):
    model = corridor() | {"B": np.eye(4, 2, -2), "look_ahead": 3}
    zs, us = corridor_measurements(40), rng.normal(0, 0.05, (40, 2))
    kf = kb.KalmanFilter(**model)
    chunks = [kf.run(zs[:15], u=us[:15]).x, kf.run(zs[15:], u=us[15:]).x]
    assert_array_equal(np.vstack(chunks), kb.KalmanFilter(**model).run(zs, u=us).x)


def test_look_ahead_iterates_on_a_nonlinear_model():
    def f(x):
        return np.array([x[0] + 0.3 * np.sin(x[1]), x[1] + 0.2 * x[0] ** 2])

    kf = kb.ExtendedKalmanFilter(
        f=kb.trace(f),
        H=np.eye(2),
        Q=0.1,
        R=0.1,
        x=[0, 0],
        P=1,
        constraints=kb.Bounds(-1, 1),
        look_ahead=2,
    )
    x = kf.step([0.95, 0.9])
    assert np.abs([x, f(x), f(f(x))]).max() == pytest.approx(1, abs=1e-9)
    assert kf.report.status == kb.Status.OK


@pytest.mark.parametrize("name", ["pendulum", "bob_on_a_rod"])
def test_a_curve_that_the_integrator_nearly_keeps_is_not_imposed_twice(name, rng):
    model = MODELS[name]
    sensor = model.sensor if callable(model.sensor) else lambda x: model.sensor @ x
    zs = model.simulate("full", rng)[1][:300]
    arguments = {"f": kb.trace(model.transition), "h": kb.trace(sensor), "Q": model.Q("full")}
    arguments.update(x=model.x, P=0.01, R=0.0025)
    arguments["constraints"] = kb.NonlinearEquality(
        kb.trace(model.equality.rows), model.equality.limit
    )
    present, ahead = (kb.ExtendedKalmanFilter(**arguments, look_ahead=k).run(zs) for k in (0, 3))
    assert_close(ahead.x, present.x, 1e-7)
    assert not ahead.status.any()


def test_too_many_rows_ahead_are_refused_before_any_is_built():
    calls = []
    kf = kb.ExtendedKalmanFilter(
        f=lambda x: calls.append(1) or x,
        H=np.eye(200),
        R=1,
        x=np.zeros(200),
        P=1,
        constraints=kb.Bounds(-1, 1),
        look_ahead=1000,
        Q=1,
    )
    with pytest.raises(ValueError, match="too many constraint rows"):
        kf.update(np.ones(200))
    assert not calls


@pytest.mark.parametrize("n", [3, 5, 9])
def test_with_equalities_alone_a_projected_prediction_changes_no_estimate(rng, n):
    # Conditioning commutes. The update then meets a P that is singular along the rows.
    model = random_model(rng, n, 2) | {"constraints": kb.Equality(rng.normal(size=(2, n)), [1, -2])}
    zs = random_measurements(rng, 200, 2)
    plain, projected = (kb.KalmanFilter(**model, prediction=p).run(zs) for p in (None, "project"))
    assert_close(projected.x, plain.x)
    assert_close(projected.P, plain.P)
