"""The moving horizon. The conformance suite and the catalogue hold it to the promises and laws."""

import copy
import datetime
import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
import problems
import reference
from support import (
    assert_close,
    assert_feasible,
    assert_same_state,
    corridor,
    corridor_measurements,
    random_constraints,
    random_covariance,
    random_measurements,
    random_model,
)

ZS = corridor_measurements(60)


def horizon(steps=5, **changes):
    return kb.KalmanFilter(**corridor() | changes, method=kb.MovingHorizon(steps))


@pytest.mark.parametrize("steps", [12, 100])  # short and long windows are solved differently
@pytest.mark.parametrize("rank", [4, 2])
@pytest.mark.parametrize("variance", [None, 0.1])
def test_a_window_with_all_the_data_is_the_dense_optimum(steps, rank, variance, rng):
    model, zs = random_model(rng, 4, 2), random_measurements(rng, 12, 2)
    model["Q"] = random_covariance(rng, 4, rank)
    model["constraints"] = [*random_constraints(rng, 4), kb.Bounds(-0.5, 0.5, variance=variance)]
    kf = kb.KalmanFilter(**model, method=kb.MovingHorizon(steps))
    assert kf.window.shape == (0, 4)
    for count, z in enumerate(zs, 1):
        assert_array_equal(kf.step(z), kf.window[-1])
        assert_close(kf.window, kb.KalmanFilter(**model).smooth(zs[:count]).x, 1e-8)
    assert_close(kf.window, reference.most_probable_trajectory(zs, **model), 1e-6)
    assert_feasible(kf.window, model["constraints"])


@pytest.mark.parametrize("steps", [1, 7, 40])
def test_a_full_window_starts_from_the_free_filter(steps):
    kf, free = horizon(steps), kb.KalmanFilter(**corridor()).run(ZS, constraints=[])
    kf.run(ZS)
    start = {"x": free.x[-steps - 1], "P": free.P[-steps - 1]}
    due = reference.most_probable_trajectory(ZS[-steps:], **corridor() | start)
    assert_close(kf.window, due, 1e-7)


def test_with_no_limit_reached_it_is_the_kalman_filter_and_a_fixed_lag_smoother():
    far = {"constraints": kb.Bounds(-50, 50), "gate": 0.9}
    kf, plain = horizon(**far), kb.KalmanFilter(**corridor() | far)
    smoothed = plain.smooth(ZS).x
    out, due = kf.run(ZS), plain.run(ZS)
    for name in ("x", "P", "nis", "log_likelihood", "status", "active"):
        assert_array_equal(getattr(out, name), getattr(due, name))
    assert (out.status == kb.Status.GATED).any()
    assert_close(kf.window, smoothed[-5:])


def test_it_beats_the_projection_on_the_reactor_and_on_positive_noise():
    errors = problems.monte_carlo(problems.BATCH_REACTOR, "moving horizon", 200).errors
    assert np.mean(errors[:, -1] < 0.1) >= 0.95
    assert np.median(errors[:, -1]) < 0.03
    own, other = (
        problems.monte_carlo(problems.POSITIVE_NOISE, name, 30).rmse
        for name in ("moving horizon", "W = P^-1")
    )
    assert own < 0.7 * other


def test_the_report_names_the_limit_and_its_multiplier():
    kf = kb.KalmanFilter(
        F=1, Q=0, H=1, R=1, x=0, P=1, constraints=kb.Bounds(upper=1), method=kb.MovingHorizon()
    )
    kf.step(4.0)
    assert (kf.x, kf.report.correction) == (1, -1)
    assert kf.report.active == (kb.ActiveRow(0, 0, 0),)
    assert kf.report.multipliers == pytest.approx([2])


def move(x, dt, u):
    return np.array([x[0] + dt * x[1], x[1] + dt * (u[0] - u[1] * np.sin(x[0]))])


def sense(x, offset=0.0):
    return np.sin(x[0] + offset)


def swing(trace, steps, iterations):
    return kb.ExtendedKalmanFilter(
        f=trace(move),
        h=trace(sense),
        Q=lambda dt: [1e-3 * dt, 0.1 * dt],
        R=0.01,
        x=[0.2, 0],
        P=0.01,
        constraints=[kb.Bounds(-1, [0.5, 1]), kb.NonlinearInequality(trace(energy), 0.4)],
        method=kb.MovingHorizon(steps, iterations),
    )


def energy(x):
    return x @ x


def swings(count=14):
    rng = np.random.default_rng(0)
    inputs = {"dt": rng.uniform(0.1, 0.3, count), "u": rng.uniform(0.5, 1.5, (count, 2))}
    zs = np.sin(np.arange(count) / 3) + rng.normal(0, 0.1, count)
    zs[5] = np.nan
    return zs, inputs | {"offset": rng.normal(0, 0.1, count)}


BOTH_WAYS = pytest.mark.parametrize("trace", [kb.trace, lambda f: f], ids=["traced", "python"])


@BOTH_WAYS
def test_old_steps_keep_their_own_inputs(trace):
    (zs, inputs), kf, u = swings(), swing(trace, 20, 100), np.zeros(2)
    due = kf.smooth(zs, **inputs)
    for k, z in enumerate(zs):
        u[:] = inputs["u"][k]  # one array, written again and again
        kf.step(z, dt=inputs["dt"][k], u=u, offset=inputs["offset"][k])
    assert due.active.sum() > 4
    assert_close(kf.window, due.x, 1e-6)


@BOTH_WAYS
@pytest.mark.parametrize("clone", [copy.copy, lambda kf: pickle.loads(pickle.dumps(kf))])
def test_a_window_of_functions_is_stored_whole(trace, clone):
    (zs, inputs), kf = swings(), swing(trace, 4, 1)
    kf.Q = 0.01
    kf.run(zs, **inputs)
    kf.predict(dt=0.2, u=[1, 1])
    other = clone(kf)
    assert_array_equal(other.window, kf.window)
    assert_array_equal(other.update(0.3), kf.update(0.3))
    assert_array_equal(other.run(zs, **inputs).x, kf.run(zs, **inputs).x)


def coast(x, dt):
    return x * np.exp(-dt.total_seconds())


def test_a_stored_timedelta_keeps_its_methods():
    kf = kb.ExtendedKalmanFilter(f=coast, H=1, Q=1, R=1, x=1, P=1, method=kb.MovingHorizon())
    second = datetime.timedelta(seconds=1)
    kf.step(1.0, dt=second)
    assert pickle.loads(pickle.dumps(kf)).step(1.0, dt=second) == kf.step(1.0, dt=second)


@pytest.mark.parametrize("steps", [1, 3, 35])
@pytest.mark.parametrize("iterations", [1, 3])
@pytest.mark.parametrize("square_root", [False, True])
def test_a_linear_model_may_be_written_as_functions(steps, iterations, square_root, rng):
    model = corridor() | {"method": kb.MovingHorizon(steps, iterations), "gate": 0.99}
    model |= {"square_root": square_root, "B": np.eye(4, 1)}
    f, h = kb.trace(lambda x: model["F"] @ x), kb.trace(lambda x: x[:2])
    plain = kb.KalmanFilter(**model)
    kf = kb.ExtendedKalmanFilter(**model | {"f": f, "F": None, "h": h, "H": None})
    for z in corridor_measurements(150):
        z[rng.random(2) < 0.1] = np.nan
        verb = rng.choice(["step", "predict", "update"], p=[0.6, 0.2, 0.2])
        call = ({} if verb == "predict" else {"z": z}) | ({} if verb == "update" else {"u": 0.01})
        if rng.random() < 0.05:  # a step that only the filter can link
            call["constraints"] = [*model["constraints"], kb.Equality([0, 0, 1, -1], 0)]
        other = copy.copy(kf)
        for own in (plain, kf, other):
            getattr(own, verb)(**call)
        assert_close(kf.window, plain.window)
        assert_close(kf.P, plain.P)
        assert_same_state(other, kf)


def test_a_dict_that_is_filled_again_is_copied():
    kf, plain = (
        kb.ExtendedKalmanFilter(f=lambda x, p: x + p["push"], H=1, Q=1, R=1, x=0, P=1, method=own)
        for own in (kb.MovingHorizon(), kb.Projection())
    )
    p = {"push": np.zeros(1)}
    for k in range(5):
        p["push"][0] = k
        assert kf.step(1.0, p=p) == pytest.approx(plain.step(1.0, p=p))


def test_updates_between_predictions_make_one_step():
    split, whole = horizon(), horizon()
    for z in ZS:
        split.predict()
        split.update([z[0], np.nan])
        split.update(z[1], H=[0, 1, 0, 0], R=0.25)
        whole.step(z)
        assert_close(split.window, whole.window)


def test_updates_alone_are_constrained_least_squares_in_bounded_memory(rng):
    H = rng.normal(size=(300, 3))
    zs = H @ [1, -0.5, 2] + rng.normal(0, 0.1, 300)
    kf = kb.KalmanFilter(
        R=0.01, x=np.ones(3), P=1e6, constraints=kb.Bounds(0), method=kb.MovingHorizon(2)
    )
    sizes = []
    for row, z in zip(H, zs, strict=True):
        kf.update(z, H=row)
        sizes.append(len(pickle.dumps(kf)) if len(sizes) % 100 == 99 else 0)
    assert_close(kf.window, [np.insert(np.linalg.lstsq(H[:, ::2], zs)[0], 1, 0)], 1e-8)
    assert sizes[-1] < 1.05 * sizes[99]


def test_each_step_keeps_its_own_limits():
    upper = np.c_[0.7 + 0.2 * np.cos(np.arange(60) / 3), np.ones((60, 3))]
    kf = horizon(60)
    due = kf.smooth(ZS, constraints=kb.Bounds(upper=upper))
    for z, own in zip(ZS, upper, strict=True):
        kf.step(z, constraints=kb.Bounds(upper=own))
    assert_close(kf.window, due.x)


def test_a_window_that_no_trajectory_fits_is_flagged_and_passes():
    kf = kb.KalmanFilter(F=1, Q=0, H=1, R=1, x=0, P=1, method=kb.MovingHorizon(3))
    lower = np.repeat([[0.0], [2.0]], 4, axis=0)
    out = kf.run(np.zeros(8), constraints=kb.Bounds(lower, lower + 1))
    assert_array_equal(out.x, lower)
    assert out.status.tolist() == [0] * 4 + [kb.Status.OUTSIDE_RANGE] * 2 + [0] * 2


def test_assignments():
    kf, untouched = horizon(), horizon()
    kf.run(ZS[:30])
    untouched.run(ZS[:30])
    kf.gate, kf.constraints, kf.Q, kf.x, kf.P = None, kf.constraints, kf.Q, kf.x, kf.P
    assert_array_equal(kf.step(ZS[30]), untouched.step(ZS[30]))
    kf.method = kb.MovingHorizon(2)
    kf.step(ZS[31])
    assert kf.window.shape == (2, 4)
    x = kf.x
    kf.P = 2
    assert kf.window.shape == (0, 4)
    assert_array_equal(kf.step(ZS[32]), horizon(2, x=x, P=2).step(ZS[32]))


def test_look_ahead_moves_the_newest_state():
    kf = horizon(look_ahead=3)
    for z in ZS:
        x = kf.step(z)
        assert np.abs(x[:2] + 0.3 * x[2:]).max() <= 1 + 1e-9


def test_a_failed_function_of_an_old_step_changes_nothing():
    fails = []

    def f(x, k):
        if k in fails:
            raise KeyError(k)
        return np.sin(x)

    kf = kb.ExtendedKalmanFilter(f=f, H=1, Q=1, R=1, x=0, P=1, method=kb.MovingHorizon(3))
    kf.run([1, 2, 1], k=kb.per_step([0, 1, 2]))
    untouched = copy.copy(kf)
    fails.append(1)
    with pytest.raises(KeyError):
        kf.step(1.0, k=3)
    fails.clear()
    assert_same_state(kf, untouched)
    assert kf.step(1.0, k=3) == untouched.step(1.0, k=3)


def test_a_filter_on_its_owners_method_is_collected():
    class Owner:
        def __init__(self):
            self.kf = kb.ExtendedKalmanFilter(
                f=self.f, H=1, Q=1, R=1, x=0, P=1, method=kb.MovingHorizon(3)
            )
            self.kf.run(np.ones(5))

        def f(self, x):
            return np.sin(x)

    owner = weakref.ref(Owner())
    gc.collect()
    assert owner() is None


def test_window_remains_free_as_an_attribute_of_other_filters():
    kf = kb.KalmanFilter(**corridor())
    assert not hasattr(kf, "window")
    kf.window = 3
    assert pickle.loads(pickle.dumps(kf)).window == 3


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: kb.MovingHorizon(0), "steps"),
        (lambda: kb.MovingHorizon(10_001), "10000"),
        (lambda: kb.MovingHorizon(iterations=0), "iterations"),
        (lambda: kb.KalmanFilter(x=np.zeros(200), P=1, method=kb.MovingHorizon(501)), "20 million"),
        (lambda: kb.UnscentedKalmanFilter(x=0, P=1, method=kb.MovingHorizon()), "unscented"),
        (lambda: horizon(prediction="transition", constraints=[]), "transition"),
        (lambda: kb.constrain(0, 1, kb.Bounds(1), kb.MovingHorizon()), "earlier steps"),
    ],
)
def test_what_it_refuses(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
