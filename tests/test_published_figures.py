"""Monte Carlo errors against those of an independent NumPy simulation of the same problems."""

import numpy as np
import pytest

import kalbound as kb
import problems
from _compare import run_clipped

RUNS = 60
# RMSE for each of problems.METHODS over 200 runs, and its standard error.
EXPERIMENTS = {
    "first": (problems.FIRST_EXPERIMENT, [1.00, 0.675, 0.691, 0.694, 0.616, 0.731], 0.01),
    "second": (problems.SECOND_EXPERIMENT, [0.491, 0.453, 0.439, 0.452, 0.472, 0.464], 0.005),
}


@pytest.mark.parametrize(("name", "outside"), [("first", 0.41), ("second", 0.17)])
def test_the_papers_experiments(name, outside):
    problem, figures, standard_error = EXPERIMENTS[name]
    for method, figure in zip(problems.METHODS, figures, strict=True):
        trials = problems.monte_carlo(problem, method, RUNS)
        assert abs(trials.rmse - figure) < 3 * np.hypot(trials.standard_error, standard_error)
        share = np.mean(np.abs(trials.estimates) > 1)
        assert share == (pytest.approx(outside, abs=0.03) if method == "free" else 0)


def test_truncation_fed_back_grows_overconfident():
    for method, nees in (("truncation", 1.4), ("truncation, fed back", 3.2)):
        trials = problems.monte_carlo(problems.FIRST_EXPERIMENT, method, RUNS)
        assert trials.nees.mean() == pytest.approx(nees, rel=0.15)


@pytest.mark.parametrize(("method", "figure"), [("free", 23.6), ("W = P^-1", 17.4)])
def test_the_road_vehicle(method, figure):
    trials = problems.monte_carlo(problems.ROAD_VEHICLE, method, 200)
    assert abs(trials.rmse - figure) < 3 * np.sqrt(2) * trials.standard_error


def test_the_batch_reactor_is_helped_but_not_solved():
    reactor = problems.BATCH_REACTOR
    free, projected = (problems.monte_carlo(reactor, name, 200) for name in ("free", "W = P^-1"))
    assert (free.estimates.min(axis=(1, 2)) < 0).all()
    assert np.median(free.errors[:, -1]) == pytest.approx(3.8, rel=0.1)
    assert np.median(projected.errors[:, -1]) == pytest.approx(0.54, rel=0.1)
    rng, errors = np.random.default_rng(0), []
    for truth, zs in (reactor.simulate(rng) for _ in range(15)):
        clipped = run_clipped(problems.make_filter(reactor, "free"), kb.Bounds(0), zs)
        errors.append(np.linalg.norm(clipped[-1] - truth[-1]))
    assert np.median(errors) == pytest.approx(0.78, rel=0.1)


def test_feasible_sigma_points_solve_the_batch_reactor():
    reactor, rng = problems.BATCH_REACTOR, np.random.default_rng(0)
    errors = []
    for truth, zs in (reactor.simulate(rng) for _ in range(200)):
        kf = kb.UnscentedKalmanFilter(
            **reactor.model, constraints=reactor.constraint, feasible_points=True
        )
        errors.append(np.linalg.norm(kf.run(zs, keep="x").x[-1] - truth[-1]))
    assert np.median(errors) == pytest.approx(0.012, abs=0.001)
