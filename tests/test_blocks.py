"""`run` takes a constant linear model by blocks, and must give the bits of a loop of `step`."""

import copy
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.linalg import block_diag

import kalbound as kb
import reference
from support import (
    assert_close,
    assert_same_steps,
    corridor,
    corridor_measurements,
    random_covariance,
    random_model,
)

SIZES = [[1], [2], [3], [4], [5], [6], [2, 2], [3, 3], [1, 2, 3], [4, 4], [6, 5], [2] * 5, [3] * 9]
GAPS = {
    "none": lambda rng, shape: np.zeros(shape, bool),
    "entries": lambda rng, shape: rng.random(shape) < 0.1,
    "steps": lambda rng, shape: rng.random((shape[0], 1)) < 0.1,
    "rare": lambda rng, shape: rng.random(shape) < 0.004,
    "every other": lambda rng, shape: np.arange(shape[0])[:, None] % 2 == 0,
    "every third": lambda rng, shape: np.arange(shape[0])[:, None] % 3 == 0,
}
LIMITS = {
    "none": lambda rng, n: [],
    "bounds": lambda rng, n: [kb.Bounds(-rng.uniform(0.2, 2, n), rng.uniform(0.2, 2, n))],
    "positive": lambda rng, n: [kb.Bounds(0)],
    "pinned": lambda rng, n: [kb.Bounds(np.r_[0.1, -np.ones(n - 1)], np.r_[0.1, np.ones(n - 1)])],
    "rows": lambda rng, n: [kb.Bounds(-1, 1), kb.Inequality(rng.normal(size=(2, n)), [0.5, 0.5])],
}
OPTIONS = {
    "none": {},
    "gate": {"gate": 0.99},
    "not fed back": {"method": kb.Projection(feedback=False)},
    "identity": {"method": kb.Projection("identity")},
}


def block_model(rng, sizes):
    """Each block has up to three sensors, or none. The states and the sensors are shuffled."""
    counts = [1 + rng.integers(3), *rng.integers(4, size=len(sizes) - 1)]
    blocks = [random_model(rng, size, 3) for size in sizes]
    states, entries = rng.permutation(sum(sizes)), rng.permutation(sum(counts))
    model = {
        name: block_diag(*(block[name] for block in blocks))[np.ix_(states, states)]
        for name in "FQP"
    }
    H = block_diag(*(block["H"][:count] for block, count in zip(blocks, counts, strict=True)))
    R = np.diag(rng.uniform(0.1, 2, len(entries)))
    return model | {"H": H[np.ix_(entries, states)], "R": R, "x": rng.normal(size=len(states))}


def one_of(choices):
    return st.sampled_from(list(choices))


@given(st.integers(0, 2**32 - 1), *map(one_of, (SIZES, GAPS, LIMITS, OPTIONS)), st.booleans())
def test_any_blocks_equal_their_steps(seed, sizes, gaps, limits, option, has_input):
    rng, n = np.random.default_rng(seed), sum(sizes)
    model = block_model(rng, sizes)
    zs = 2 * rng.normal(size=(300, len(model["R"])))
    zs = np.where(GAPS[gaps](rng, zs.shape), np.nan, zs)
    inputs = {"u": rng.normal(size=(300, 2))} if has_input else {}
    kf = kb.KalmanFilter(
        **model, B=rng.normal(size=(n, 2)), constraints=LIMITS[limits](rng, n), **OPTIONS[option]
    )
    assert_same_steps(kf, zs, **inputs)


@pytest.mark.parametrize("sizes", [[2, 2], [1, 2, 3], [6], [4, 5]], ids=str)
def test_blocks_equal_the_reference(sizes, rng):
    model = block_model(rng, sizes) | {"constraints": [kb.Bounds(-0.7, 0.9)]}
    zs = 2 * rng.normal(size=(200, len(model["R"])))
    zs[150::7, 0] = np.nan
    out, expected = kb.KalmanFilter(**model).run(zs), reference.Filter(**model)
    assert np.count_nonzero(out.active) > 20
    for k, z in enumerate(zs):
        assert_close(out.x[k], expected.step(z), 1e-7)
        assert_close(out.P[k], expected.P)


@pytest.mark.parametrize("correlation", [0, 0.9, 1])
@pytest.mark.parametrize("upper", [[1, 1, 1], [1, 2, 3], [3, 1, 2], [3, 2, 1]], ids=str)
def test_a_block_outside_several_bounds(upper, correlation):
    """One bound may bring the others inside, or not. Equal limits are violated equally."""
    Q = correlation + (1 - correlation) * np.eye(3)
    model = {"F": np.zeros((3, 3)), "Q": Q, "H": np.ones((1, 3)), "R": np.eye(1), "P": Q}
    model |= {"x": np.zeros(3), "constraints": [kb.Bounds(-9, upper)]}
    zs = np.linspace(0, 15, 64)[:, None]
    out, expected = assert_same_steps(kb.KalmanFilter(**model), zs), reference.Filter(**model)
    assert_close(out.x, [expected.step(z) for z in zs], 1e-7)


@pytest.mark.parametrize("n", [1, 4, 6])
def test_a_creeping_variance_is_never_frozen(n):
    """Each step shrinks it by 1e-13 of itself, which a test for convergence would let pass."""
    ties = np.eye(n) + 1e-30
    kf = kb.KalmanFilter(F=np.eye(n), Q=0, H=np.eye(n), R=1, x=np.zeros(n), P=1e-13 * ties)
    variances = kf.run(np.zeros((5000, n))).P[:, 0, 0]
    assert (np.diff(variances) < 0).all()
    assert 1 / variances[-1] - 1e13 == pytest.approx(5000, rel=0.01)


def test_a_settled_filter_follows_every_change():
    kf, zs = kb.KalmanFilter(**corridor()), corridor_measurements(500)
    changes = {"R": 4, "Q": 0.5, "P": 3, "x": [1, 1, 0, 0], "constraints": kb.Bounds(-0.2, 0.3)}
    for name, value in changes.items():
        assert_same_steps(kf, zs)
        setattr(kf, name, value)
    assert_same_steps(kf, zs)


def test_a_start_that_ties_the_blocks_together(rng):
    model = corridor(3) | {"P": random_covariance(rng, 6)}
    assert_same_steps(kb.KalmanFilter(**model), corridor_measurements(6000, 3))


@pytest.mark.parametrize(
    "changes", [{"P": 1e14}, {"R": [0, 0.25]}, {"R": 1e-14}, {"Q": 0, "P": 0}, {"Q": 0}], ids=str
)
def test_steps_that_need_care(changes):
    assert_same_steps(kb.KalmanFilter(**corridor() | changes), corridor_measurements(400))


def test_a_state_that_decays_ends_at_zero():
    kf = kb.KalmanFilter(F=0.01 * np.eye(2), Q=0, H=[1, 0], R=1, x=[1, 1], P=1)
    out = assert_same_steps(kf, np.zeros((400, 1)))
    assert not out.x[-1].any()
    assert not out.P[-1].any()


def test_chunks_of_any_length_equal_the_whole():
    zs = corridor_measurements(3000)
    zs[1500::37] = np.nan
    whole, kf = kb.KalmanFilter(**corridor()).run(zs), kb.KalmanFilter(**corridor())
    for first, last in itertools.pairwise([0, 1, 32, 64, 97, 500, 501, 1499, 1600, 3000]):
        part = kf.run(zs[first:last])
        assert_array_equal(part.x, whole.x[first:last])
        assert_array_equal(part.P, whole.P[first:last])


@pytest.mark.parametrize("name", ["x", "P", "nis", "log_likelihood", "status", "active"])
def test_what_is_kept_changes_nothing(name):
    kf, zs = kb.KalmanFilter(**corridor(), gate=0.99), corridor_measurements(500)
    expected = copy.copy(kf).run(zs)
    assert_array_equal(getattr(kf.run(zs, keep=name), name), getattr(expected, name))


@pytest.mark.parametrize(
    "lay_out", [np.asfortranarray, lambda zs: zs[::-1, ::-1].copy()[::-1, ::-1]]
)
def test_measurements_with_any_strides(lay_out):
    assert_same_steps(kb.KalmanFilter(**corridor()), lay_out(corridor_measurements(200)))


@pytest.mark.parametrize("step", [1, 33, 400, 499])
@pytest.mark.parametrize("faulty", ["z", "u"])
def test_a_failure_leaves_the_last_good_step(step, faulty):
    kf = kb.KalmanFilter(**corridor(), B=np.eye(4, 2, -2))
    values = {"z": corridor_measurements(500), "u": np.full((500, 2), 0.01)}
    good = copy.copy(kf)
    expected = good.run(values["z"][:step], u=values["u"][:step])
    values[faulty][step, 1] = np.inf
    with pytest.raises(ValueError, match=faulty) as caught:
        kf.run(values["z"], u=values["u"])
    assert caught.value.step == step
    assert_array_equal(caught.value.result.x, expected.x)
    assert_array_equal(kf.x, good.x)
    assert_array_equal(kf.report.innovation, good.report.innovation)


def test_an_overflow_is_refused_at_its_step():
    kf = kb.KalmanFilter(F=np.diag([1, 4]), Q=1, H=[1, 0], R=1, x=[0, 1], P=1)
    with pytest.raises(kb.NumericalError) as caught:
        kf.run(np.zeros(400))
    assert caught.value.step == 255  # where 16 to the power of the steps passes 2 to the 1,024
    assert np.isfinite(kf.P).all()
