"""Long runs, and ill-conditioned problems against 50-digit arithmetic."""

import copy
import math
import pickle
import sys

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from support import (
    assert_close,
    assert_covariance,
    assert_feasible,
    corridor,
    corridor_measurements,
)

mpmath.mp.dps = 50

CV = {"F": [[1, 1], [0, 1]], "H": [[1, 0]], "x": [0, 0]}
HARD = {
    "diffuse_start": {**CV, "Q": 1e-8, "R": 1e-6, "P": 1e12},
    "diffuse_start_on_a_sum": {**CV, "H": [[1, 0.3]], "Q": 0, "R": 1e-6, "P": 1e12},
    "unknown_speed": {**CV, "Q": 0, "R": 1e-6, "P": [1e-6, 1e12]},
    "very_wide_start": {**CV, "Q": 1e-2, "R": 1e-2, "P": 1e10},
    "acceleration": {
        "F": [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]],
        "H": [[1, 0, 0]],
        "x": np.zeros(3),
        "Q": 1e-6,
        "R": 1e-4,
        "P": 1e10,
    },
    "twin_sensors": {
        "F": np.eye(3),
        "H": [[1, 1, 1], [1, 1, 1 + 1e-7]],
        "x": np.zeros(3),
        "Q": 0,
        "R": 1e-14,
        "P": 1,
    },
}
ROUTINE = {
    "no_process_noise": {**CV, "Q": 0, "R": 1, "P": 100},
    "wide_start": {**CV, "Q": 1e-4, "R": 1e-2, "P": 1e6},
}


def exact(array):
    return mpmath.matrix(np.asarray(array, float).tolist())


def rounded(matrix):
    return np.array(matrix.tolist(), float)


def simulate(kf, steps):
    rng = np.random.default_rng(3)
    x, zs = np.linspace(1, 0.5, len(kf.x)), []
    for _ in range(steps):
        x = kf.F @ x
        zs.append(kf.H @ x + rng.normal(size=len(kf.H)) * np.sqrt(np.diag(kf.R)))
    return zs


def assert_keeps_the_answer(kf, steps, tolerance):
    """To `tolerance` of the exact standard deviations, at every step."""
    F, H, Q, R, x, P = (exact(getattr(kf, name)) for name in "FHQRxP")
    for z in simulate(kf, steps):
        x, P = F * x, F * P * F.T + Q
        K = P * H.T * (H * P * H.T + R) ** -1
        x, P = x + K * (exact(z) - H * x), P - K * H * P
        deviations = np.sqrt(np.diag(rounded(P)))
        assert np.abs((kf.step(z) - rounded(x).ravel()) / deviations).max() < tolerance
        assert np.abs((kf.P - rounded(P)) / np.outer(deviations, deviations)).max() < tolerance
        assert_covariance(kf.P)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("square_root", [False, True])
def test_both_forms_keep_what_a_covariance_alone_would_lose(name, square_root):
    assert_keeps_the_answer(kb.KalmanFilter(**HARD[name], square_root=square_root), 50, 1e-6)


def holds_a_root(kf):
    return kf.__getstate__()["estimates"][0][2] is not None


def test_the_root_is_kept_only_for_as_long_as_it_is_needed():
    kf = kb.KalmanFilter(**HARD["acceleration"])
    held = [(kf.step(z), holds_a_root(kf))[1] for z in simulate(kf, 30)]
    assert held[:3] == [True] * 3
    assert not any(held[6:])
    assert not kf.square_root


@pytest.mark.parametrize("name", HARD)
def test_a_root_survives_copies_split_calls_and_a_bank(name):
    kf = kb.KalmanFilter(**HARD[name])
    zs = np.array(simulate(kf, 10))
    expected, never_stored = copy.copy(kf).run(zs), copy.copy(kf)
    # The second track starts tight, so that tracks of both forms share the lanes.
    bank = kb.FilterBank(kf, x=[kf.x] * 3, P=[kf.P, 1e-12 * np.eye(len(kf.x)), kf.P])
    for k, z in enumerate(zs):
        assert_array_equal(kf.predict(), never_stored.predict())
        kf, bank = pickle.loads(pickle.dumps((kf, bank)))
        assert_array_equal(kf.update(z), never_stored.update(z))
        if k == 1:
            bank.remove([0])
        deviations = np.sqrt(expected.P[k].diagonal())
        for x in (kf.x, bank.step([z] * len(bank))[0]):
            assert (np.abs(x - expected.x[k]) < 1e-6 * deviations).all()
        assert bank.P[0].diagonal() == pytest.approx(deviations**2, rel=1e-6, abs=0)


def test_a_regression_from_a_diffuse_start_is_least_squares(rng):
    H = rng.uniform(0, 3, (200, 1, 1)) ** np.arange(5)
    zs = H @ rng.normal(size=5) + rng.normal(0, 0.01, (200, 1))
    best = np.linalg.lstsq(H[:, 0], zs[:, 0], rcond=None)[0]
    kf = kb.KalmanFilter(F=np.eye(5), Q=0, R=1e-4, x=np.zeros(5), P=1e8)
    P = 1e-4 * np.linalg.inv(H[:, 0].T @ H[:, 0])
    for out, steps in ((kf.smooth(zs, H=H), slice(None)), (kf.run(zs, H=H), slice(-1, None))):
        assert np.abs(out.x[steps] - best).max() < 1e-9
        assert np.abs(out.P[steps] / P - 1).max() < 1e-6


@pytest.mark.parametrize("start", [1e4, 1e8])
@pytest.mark.parametrize("noise", [1e-4, 1])
def test_a_precise_soft_equality_is_a_measurement_after_a_diffuse_start(start, noise, rng):
    H, zs = rng.normal(size=(30, 1, 5)), rng.normal(size=(30, 1))
    model = {"F": np.eye(5), "Q": 0, "x": np.zeros(5), "P": start}
    soft = kb.KalmanFilter(**model, R=noise, constraints=kb.Equality(np.ones(5), 1, variance=1e-8))
    measured = kb.KalmanFilter(**model, R=[noise, 1e-8], square_root=True)
    soft.run(zs, H=H)
    measured.run(np.c_[zs, np.ones(30)], H=np.concatenate([H, np.ones_like(H)], axis=1))
    assert_close(soft.x, measured.x, 1e-6)
    assert soft.P.sum() == pytest.approx(measured.P.sum(), rel=1e-4)


def test_rows_are_met_where_a_diffuse_start_makes_them_nearly_parallel():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A, C, H = (rng.normal(size=(rows, 7)).round(1) for rows in (1, 2, 2))
        limits = [kb.Bounds(-1, 1), kb.Equality(A, 0), kb.Inequality(C, [0.5, 0.5])]
        wide, mild = (
            kb.KalmanFilter(F=np.eye(7), Q=0.01, R=1, x=np.zeros(7), P=P, constraints=limits)
            for P in (1e8, 1e6)
        )
        for k, z in enumerate(rng.normal(0, 2, (5, 2))):
            H = H + rng.normal(0, 0.1, H.shape)
            x, expected = ((kf.step if k % 2 else kf.update)(z, H=H) for kf in (wide, mild))
            assert_feasible(x, limits)
            assert_close(H @ x, H @ expected, 1e-3)


def test_what_is_never_observed_does_not_swamp_what_is():
    """FilterPy's steady-state model: seven axes of six states, and one sensor for their sum."""
    F = sum(np.eye(6, k=k) / math.factorial(k) for k in range(6))
    H, zs = np.eye(1, 6), np.arange(100.0)
    seven = kb.KalmanFilter(F=np.kron(np.eye(7), F), H=np.tile(H, 7), Q=1, R=1, x=np.zeros(42), P=1)
    total = kb.KalmanFilter(F=F, H=H, Q=7, R=1, x=np.zeros(6), P=7)
    assert_close(seven.run(zs).x.reshape(-1, 7, 6).sum(axis=1), total.run(zs).x, 1e-7)


@pytest.mark.parametrize("name", ROUTINE)
@pytest.mark.parametrize("square_root", [False, True])
def test_both_forms_keep_a_routine_answer(name, square_root):
    assert_keeps_the_answer(kb.KalmanFilter(**ROUTINE[name], square_root=square_root), 400, 1e-7)


@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-9])
def test_nearly_parallel_rows_are_both_met(angle):
    A = np.array([[1, 2, -1, 0.5], [1, 2 + angle, -1, 0.5 - angle]])
    b, x = A @ [0.3, -0.2, 1, 0.7], np.array([2.0, 1, -1, 0])
    P = np.eye(4) + 0.3
    gain = exact(P) * exact(A).T * (exact(A) * exact(P) * exact(A).T) ** -1
    result = kb.constrain(x, P, [kb.Equality(A, b)])
    # Rounding the rows themselves moves the answer by this much.
    conditioning = 100 * np.finfo(float).eps / angle
    assert (
        np.abs(result.x - x + rounded(gain * (exact(A) * exact(x) - exact(b))).T).max()
        < conditioning
    )
    assert np.abs(result.P - P + rounded(gain * exact(A) * exact(P))).max() < conditioning
    assert_feasible(result.x, [kb.Equality(A, b)])


def resident_bytes():
    with open("/proc/self/statm") as file:
        return 4096 * int(file.read().split()[1])


@pytest.mark.long
def test_ten_million_steps_neither_drift_nor_grow():
    model = corridor()
    # The dynamics keep both rows, so that nothing but the projection undoes rounding.
    road = np.array([[1, -0.7, 0, 0], [0, 0, 1, -0.7]])
    along = np.eye(4) - np.linalg.pinv(road) @ road
    model["Q"] = along @ model["Q"] @ along.T
    model["constraints"].append(kb.Equality(road, [0.1, 0]))
    kf, zs = kb.KalmanFilter(**model), 1.5 * corridor_measurements(100_000)
    sizes = []
    for _ in range(100):
        result = kf.run(zs, keep=("x", "active"))
        assert np.abs(result.x @ road.T - [0.1, 0]).max() < 1e-12
        assert_feasible(result.x, model["constraints"][:1])
        assert np.count_nonzero(result.active) > 10_000
        assert_covariance(kf.P)
        assert np.abs(road @ kf.P).max() < 1e-14
        sizes.append(resident_bytes() if sys.platform == "linux" else 0)
    assert max(sizes[50:]) - max(sizes[:50]) < 2**22


@pytest.mark.parametrize("square_root", [False, True])
def test_a_decaying_state_never_rests_among_the_subnormal_numbers(square_root):
    kf = kb.KalmanFilter(
        F=0.9 * np.eye(2), H=[1, 0], Q=0, R=1, x=[1, 1], P=1, square_root=square_root
    )
    zs = np.zeros((9000, 1))
    for result in (kb.FilterBank(kf, x=[kf.x]).run(zs[None]), kf.run(zs)):
        for values in (result.x, result.P):
            assert not (np.abs(values[values != 0]) < np.finfo(float).tiny).any()
            assert values.ravel()[-1] == 0
