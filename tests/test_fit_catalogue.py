"""`fit` on the conformance suite's filters, and on the catalogue's models."""

import copy
import functools
import pickle

import numpy as np
import pytest

import kalbound as kb
import test_catalogue_vehicles as vehicles
import test_conformance as conformance
from catalogue.case import Case
from catalogue.models import MODELS
from catalogue.vehicles import VEHICLES, journey
from support import assert_same_state

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCALES = {"Q": "scale", "R": "scale"}
# Every option and every kind, in turn. The road has a test of its own.
OPTIONS = [option for option in conformance.OPTIONS if option != "road"]
PAIRS = [
    (kind, option)
    for i, kind in enumerate(conformance.KINDS)
    for option in OPTIONS[i % 6 :: 6]
    if (kind, option) in conformance.PAIRS
]


@functools.cache
def constrained_world():
    model, rng = conformance.MODEL, np.random.default_rng(0)
    x, zs = model["x"], []
    for _ in range(60):
        pushed = rng.multivariate_normal(model["F"] @ x, model["Q"])
        x = kb.constrain(pushed, model["Q"], conformance.CONSTRAINTS).x
        zs.append(rng.multivariate_normal(model["H"] @ x, model["R"]))
    return np.where(rng.random(np.shape(zs)) < 0.1, np.nan, zs)


def times(factor, noise):
    return (lambda x: factor * noise(x)) if callable(noise) else factor * noise


def likelihood(kf, zs, Q=1.0, R=1.0):
    """With the noise scaled by other means than those of `fit`."""
    return copy.copy(kf).run(zs, Q=times(Q, kf.Q), R=times(R, kf.R)).log_likelihood.sum()


def assert_no_neighbour_is_better(kf, zs, found):
    Q, R = found.parameters.values()
    assert likelihood(kf, zs, Q, R) == pytest.approx(found.log_likelihood, abs=1e-6)
    for a, b in ((1.1 * Q + 1e-3, R), (Q / 1.1, R), (Q, 1.03 * R), (Q, R / 1.03)):
        assert likelihood(kf, zs, a, b) < found.log_likelihood + 1e-6


@pytest.mark.parametrize(("kind", "option"), PAIRS)
def test_every_filter_reaches_a_maximum_of_its_own_likelihood(kind, option):
    case, zs = conformance.Case(kind, option), constrained_world()
    kf = case.build()
    found = kb.fit(kf, zs, learn=SCALES)
    assert found.converged
    assert_same_state(kf, case.build())
    assert_same_state(found.filter, kf)
    out = pickle.loads(pickle.dumps(found.filter)).run(zs)
    assert out.log_likelihood.sum() == found.log_likelihood
    case.assert_feasible(out.x[-1])
    if kf.gate:  # the likelihood would rise if more were gated
        assert np.mean(out.status & kb.Status.GATED != 0) < 2 * (1 - kf.gate)
    else:
        assert_no_neighbour_is_better(kf, zs, found)


def test_every_kind_and_option_is_fitted():
    assert [set(own) for own in zip(*PAIRS, strict=True)] == [set(conformance.KINDS), set(OPTIONS)]


def test_on_a_map_whose_likelihood_jumps_it_says_so_and_beats_a_grid():
    kf, zs = conformance.Case("traced", "road").build(), constrained_world()
    grid = [(Q, R) for Q in np.geomspace(0.01, 3, 8) for R in np.geomspace(0.5, 2, 8)]
    best = max(likelihood(kf, zs, *factors) for factors in grid)
    with pytest.warns(UserWarning, match="did not converge.*jumps"):
        assert kb.fit(kf, zs, learn=SCALES).log_likelihood > best


@functools.cache
def fitted(name, noise, is_reworded=False, wrong=1.0):
    """Return the fit to 150 steps with gaps, from Q too large and R too small by `wrong`."""
    choice = {"model": name, "option": "covariance", "kind": "traced", "noise": noise}
    case = Case(choice | {"start": "usual", "schedule": "gaps", "origin": "utm", "units": "mixed"})
    frame = case.other_frame if is_reworded else case.own_frame
    parts, _, zs = case._parts(frame)
    sensing = {"H": parts.pop("H")[:150]} if np.ndim(parts["H"]) == 3 else {}
    squares = np.outer(frame.units, frame.units)
    kf = kb.ExtendedKalmanFilter(
        x=frame.to(case.x),
        P=case.P / squares,
        Q=case.Q / squares * wrong,
        R=np.square(case.model.sensor_deviation) / wrong,
        constraints=case.constraints(frame),
        **parts,
    )
    return kb.fit(kf, zs[:150], learn=SCALES, **sensing)


@pytest.mark.parametrize("name", MODELS)
def test_the_sensors_noise_is_recovered(name):
    found = fitted(name, "full")
    assert found.converged
    assert 0.6 < found.parameters["R"] < 1.6  # four standard errors, with one sensor


@pytest.mark.parametrize(
    ("name", "noise", "wrong"),
    [
        ("steep_road", "low_rank", 1e-4),
        ("roundabout", "full", 1e4),  # these two lose the track at the start
        ("circular_road", "full", 1e-4),
        ("bob_on_a_rod", "full", 1e4),  # and this one fails there
    ],
)
def test_the_start_the_origin_and_the_units_change_nothing(name, noise, wrong):
    expected, found = fitted(name, noise), fitted(name, noise, True, wrong)
    assert found.converged
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert found.parameters["Q"] * wrong == pytest.approx(expected.parameters["Q"], rel=0.01)


@pytest.mark.parametrize("name", VEHICLES)
def test_a_vehicles_sensor_noise_is_recovered(name):
    choice = {"vehicle": name, "kind": "traced", "option": "covariance", "form": "covariance"}
    vehicle, _, _, zs = journey(name, 0.0)
    found = kb.fit(vehicles.build(choice), zs, learn=SCALES, **vehicle.inputs)
    assert found.converged
    assert found.parameters["R"] == pytest.approx(1, abs=0.16)  # four standard errors


def test_a_quaternion_has_three_variances():
    vehicle, guess, _, zs = journey("gimbal", 0.0)
    arguments = vehicle.arguments | {"Q": 1e-3, "x": guess, "P": vehicle.deviations**2}
    inputs = {name: values[:150] for name, values in vehicle.inputs.items()}
    kf = kb.ExtendedKalmanFilter(**arguments)
    found = kb.fit(kf, zs[:150], learn={"Q": "diagonal"}, **inputs)
    assert found.parameters["Q"].shape == (6, 6)
    kf.Q = vehicle.arguments["Q"]
    true = kf.run(zs[:150], **inputs).log_likelihood.sum()
    assert 0 < 2 * (found.log_likelihood - true) < 22.5  # chi-square, of 6 degrees, at 0.999
