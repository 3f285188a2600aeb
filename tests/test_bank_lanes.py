"""Everything that may differ by track on a bank's lanes, against one filter per track."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from catalogue.pairwise import cover
from support import assert_close, assert_feasible, random_covariance

TRACKS, STEPS, N, M = 19, 8, 4, 3
CV = kb.models.constant_velocity()
H = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [0.5, 0, 1, 0]])
FULL = np.array([[1, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]])
G = np.array([[0.1, 0], [0, 0.1], [0.4, 0.1], [0, 0.4]])


def each(rng, low, high, *shape):
    return rng.uniform(low, high, (TRACKS, *shape))


def covariances(rng, size, rank=None):
    return np.array([random_covariance(rng, size, rank) / 3 for _ in range(TRACKS)])


# Each gives the filter's arguments, and the keywords that have a value per track.
TRANSITIONS = {
    "shared": lambda rng: ({"F": CV.F(0.1)}, {}),
    "dt": lambda rng: ({"F": CV.F}, {"dt": np.maximum(each(rng, -0.05, 0.3), 0)}),
    "arrays": lambda rng: ({}, {"F": CV.F(0.1) + each(rng, -0.1, 0.1, N, N)}),
    "control": lambda rng: ({"F": CV.F(0.1), "B": G}, {"u": each(rng, -1, 1, 2)}),
    "gains": lambda rng: (
        {"F": CV.F(0.1), "B": kb.trace(lambda mass: G / mass)},
        {"u": each(rng, -1, 1, 2), "mass": each(rng, 1, 2)},
    ),
    "function": lambda rng: (
        {"f": kb.trace(lambda x, wind: CV.F(0.1) @ x + wind.sum(axis=0) * np.sin(x))},
        {"wind": each(rng, 0, 0.1, 2, N)},
    ),
}
PROCESS_NOISES = {
    "shared": lambda rng: ({"Q": CV.Q(0.1)}, {}),
    "numbers": lambda rng: ({}, {"Q": each(rng, 0.01, 0.2)}),
    "diagonals": lambda rng: ({}, {"Q": each(rng, 0.01, 0.2, N)}),
    "singular": lambda rng: ({}, {"Q": covariances(rng, N, 2)}),
    "input": lambda rng: ({"Q": kb.trace(lambda q: G * q @ G.T)}, {"q": each(rng, 0.1, 1)}),
    "state": lambda rng: ({"Q": kb.trace(lambda x: 0.02 + 0.1 * x**2)}, {}),
    "full_state": lambda rng: ({"Q": kb.trace(lambda x: CV.Q(0.1) + np.outer(x, x) / 9)}, {}),
}
SENSORS = {
    "shared": lambda rng: ({"H": H}, {}),
    "arrays": lambda rng: ({}, {"H": H + each(rng, -0.2, 0.2, M, N)}),
    "function": lambda rng: (
        {"h": kb.trace(lambda x, bias: H @ x + bias * x[1:] ** 2)},
        {"bias": each(rng, 0, 0.1)},
    ),
}
SENSOR_NOISES = {
    "shared": lambda rng: ({"R": 0.3}, {}),
    "full": lambda rng: ({"R": FULL}, {}),
    "diagonals": lambda rng: ({}, {"R": each(rng, 0.1, 1, M)}),
    "matrices": lambda rng: ({}, {"R": covariances(rng, M)}),
    "some_singular": lambda rng: (
        {},
        {"R": covariances(rng, M, 2) + (each(rng, 0, 1, 1, 1) > 0.3) * FULL},
    ),
    "state": lambda rng: ({"R": kb.trace(lambda x: 0.1 + x[0] ** 2)}, {}),
    "full_state": lambda rng: ({"R": kb.trace(lambda x: FULL * (0.5 + x[1] ** 2))}, {}),
}
# Each gives the constraints of some rows of the tracks. None reads the first state but the last.
FAR = np.array([np.inf, 0, 0, 0])
LIMITS = {
    "none": lambda own: [],
    "shared": lambda own: [kb.Bounds(-0.6 - FAR, 0.7 + FAR)],
    "bounds": lambda own: [kb.Bounds(-0.6 - FAR, own + FAR), kb.Bounds(-own[..., ::-1] - FAR)],
    "rows": lambda own: [kb.Inequality([[0, 1, 1, 0], [0, -1, 0, 2]], own[..., :2])],
    "equality": lambda own: [kb.Equality([0, 1, 1, -1], 0.1), kb.Bounds(-0.6 - FAR, 0.7 + FAR)],
    "equalities": lambda own: [
        kb.Equality(
            [[0, 0, 0, 2], [0, 1, -1, 0], [0, 2, -2, 0]], own[..., [0, 1, 1]] * [1, 0.2, 0.4]
        ),
        kb.Inequality([0, 1, 0, 0], own[..., 2:3]),
    ],
    "sector": lambda own: [kb.Bounds(-own, own)],
}
OPTIONS = {
    "none": {},
    "angle": {"space": kb.Angle(0)},
    "not_fed_back": {"method": kb.Projection(feedback=False)},
    "identity": {"method": kb.Projection("identity")},
    "midpoint": {"linearize": "midpoint"},
    "gate": {"gate": 0.95},
}
PARTS = {"F": TRANSITIONS, "Q": PROCESS_NOISES, "H": SENSORS, "R": SENSOR_NOISES}
AXES = PARTS | {"limits": LIMITS, "option": OPTIONS}


@pytest.mark.parametrize(
    "choice", cover(AXES, lambda _: True, 0), ids=lambda c: "-".join(c.values())
)
def test_each_track_gets_what_its_own_filter_would(rng, choice):
    arguments, own = {"P": 0.3, **OPTIONS[choice["option"]]}, {}
    for part, forms in PARTS.items():
        stored, per_track = forms[choice[part]](rng)
        arguments, own = arguments | stored, own | per_track
    limits, starts = each(rng, 0.3, 1, N), each(rng, -0.3, 0.3, N)
    Z = rng.normal(size=(TRACKS, STEPS, M))
    Z[rng.random(Z.shape) < 0.1] = np.nan
    if choice["option"] == "angle":
        starts[:, 0] += 3
        Z[:, :, 0] += 3

    def keywords(rows):
        mark = kb.per_track if isinstance(rows, slice) else kb.fixed
        given = {name: mark(values[rows]) for name, values in own.items()}
        return given | {"constraints": LIMITS[choice["limits"]](limits[rows])}

    bank = kb.FilterBank(kb.ExtendedKalmanFilter(**arguments, x=starts[0]), x=starts)
    result = bank.run(Z, **keywords(slice(None)))
    nis, predicted = bank.nis, bank.predict(**without_sensor(keywords(slice(None))))
    for row in range(TRACKS):
        kf = kb.ExtendedKalmanFilter(**arguments, x=starts[row])
        alone = kf.run(Z[row], **keywords(row))
        for name in ("x", "P", "nis", "log_likelihood"):
            assert_close(getattr(result, name)[row], getattr(alone, name), 1e-8)
        assert_array_equal(result.status[row], alone.status)
        assert_array_equal(result.active[row], alone.active)
        assert_array_equal(nis[row], result.nis[row, -1])
        assert_close(predicted[row], kf.predict(**without_sensor(keywords(row))), 1e-8)
        assert_close(bank.P[row], kf.P, 1e-8)
        if choice["option"] != "angle":
            assert_feasible(result.x[row], keywords(row)["constraints"])


def without_sensor(keywords):
    return {name: value for name, value in keywords.items() if name not in ("H", "R", "bias")}


@pytest.mark.parametrize("noise", ["along", "full", "none"])
@pytest.mark.parametrize("origin", [0, 5e6])
@pytest.mark.parametrize("heading", [np.pi / 3, np.pi / 2, 0])
def test_a_fleet_on_a_road_is_the_filter_along_it(rng, heading, origin, noise):
    """In the distance along the road, and so without any equality."""
    along = np.array([np.cos(heading), np.sin(heading)])
    basis, across = np.kron(np.eye(2), along).T, np.kron(np.eye(2), [-along[1], along[0]])
    line = kb.models.constant_velocity(axes=1, q=0 if noise == "none" else 1)
    Q = CV.Q(1) if noise == "full" else basis @ line.Q(1) @ basis.T
    offsets = origin + each(rng, -50, 50)[:, None] * np.r_[across[0, :2], 0, 0]
    offsets[:, 2:] = 0
    road = kb.Equality(across, kb.per_track(offsets @ across.T))
    Z = rng.normal(size=(TRACKS, 1000, 2)) + np.arange(1000)[:, None] * along
    kf = kb.KalmanFilter(F=CV.F(1), Q=Q, H=CV.H, R=1, x=np.zeros(4), P=4)
    out = kb.FilterBank(kf, x=offsets).run(Z + offsets[:, None, :2], constraints=road)
    reduced = kb.KalmanFilter(F=line.F(1), Q=line.Q(1), H=line.H, R=1, x=[0, 0], P=4)
    expected = kb.FilterBank(reduced, x=np.zeros((TRACKS, 2))).run(Z @ along[:, None])
    assert np.abs(out.x - offsets[:, None] - expected.x @ basis.T).max() < 1e-5
    assert np.abs(out.P - basis @ expected.P @ basis.T).max() < 1e-9
    assert not out.status.any()


def test_a_heading_crosses_the_cut_and_ends_in_its_range():
    kf = kb.KalmanFilter(
        F=[[1, 1], [0, 1]], H=[1, 0], Q=1e-4, R=0.01, x=[0, 0], P=1, space=kb.Angle(0)
    )
    bank = kb.FilterBank(kf, x=[[3.0, 0.3], [-3.0, -0.3], [0, -np.pi]])
    assert_close(bank.predict()[:, 0], np.array([3.3 - 2 * np.pi, 2 * np.pi - 3.3, np.pi]))
    x = bank.update([[3.3], [-3.3], [-np.pi]])
    assert_close(x[:, 0], np.array([3.3 - 2 * np.pi, 2 * np.pi - 3.3, np.pi]))
    assert (bank.nis < 1e-20).all()


@pytest.mark.parametrize("faulty", [[0], [5], [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]])
@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("R", [[1, 2], [2, 1]], kb.Status.INVALID_INPUT),
        ("R", [[1, 0.5], [0, 1]], kb.Status.INVALID_INPUT),
        ("R", [[0, 0.1], [0.1, 1]], kb.Status.INVALID_INPUT),
        ("R", [[-1, 0], [0, 1]], kb.Status.INVALID_INPUT),
        ("R", [[1, 0], [0, np.nan]], kb.Status.INVALID_INPUT),
        ("dt", -0.1, kb.Status.INVALID_INPUT),
        ("dt", np.inf, kb.Status.INVALID_INPUT),
        ("upper", -2, kb.Status.INFEASIBLE),
    ],
)
def test_a_faulty_value_costs_only_its_own_track(rng, faulty, name, value, reason):
    kf = kb.KalmanFilter(**CV._asdict(), x=np.zeros(4), P=1)
    bank, healthy = (kb.FilterBank(kf, x=np.zeros((TRACKS, 4))) for _ in range(2))
    own = {"R": covariances(rng, 2), "dt": each(rng, 0, 1), "upper": each(rng, 0.5, 1, 4)}
    Z = rng.normal(size=(TRACKS, 2))
    Z[faulty, 1] = np.nan  # a fault must not hide behind a missing entry

    def step(which):
        limits = [kb.Bounds(lower=-1), kb.Bounds(upper=own["upper"])]
        return which.step(Z, R=own["R"], dt=own["dt"], constraints=limits)

    expected = step(healthy)
    own[name][faulty], expected[faulty] = value, 0
    with pytest.warns(kb.TrackWarning, match=f"{len(faulty)} of {TRACKS}"):
        assert_close(step(bank), expected)
    assert (bank.status[faulty] == reason).all()
    assert np.isnan(bank.nis[faulty]).all()


def test_noise_that_the_state_makes_negative_fails_that_track():
    kf = kb.KalmanFilter(F=1, H=1, Q=kb.trace(lambda x: x[0]), R=1, x=1, P=1)
    bank = kb.FilterBank(kf, x=[[2.0], [-2.0]])
    with pytest.warns(kb.TrackWarning, match="id 1"):
        bank.predict()
    assert bank.P.ravel().tolist() == [3, 1]
