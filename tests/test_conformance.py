"""The promises, for every kind of filter with every method."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
import reference
from reference.maps import CorridorFilter, as_inequality, distance_to_lines
from support import (
    assert_close,
    assert_covariance,
    assert_feasible,
    assert_same_state,
    random_constraints,
    random_covariance,
    random_measurements,
    random_model,
)

N, M = 4, 3
RNG = np.random.default_rng(1)
MODEL = random_model(RNG, N, M)
CONSTRAINTS = random_constraints(RNG, N)
ZS = random_measurements(RNG, 16, M)
SOFT = [kb.Equality([1, -1, 0, 0], 0.2, variance=0.3), kb.Inequality([0, 1, 1, 0], 0, variance=0.1)]
ROAD = kb.Corridor([[[-1, -0.2], [0.1, 0], [0.2, 0.6]], [[-0.5, 1], [0.3, -1]]], 0.05, (2, 0))
YARD = kb.Area([[-0.2, -0.3], [0.4, -0.2], [0.3, 0.2], [-0.3, 0.25]])


def f(x):
    return MODEL["F"] @ x + 0.1 * np.sin(x)


def h(x):
    return MODEL["H"] @ x + 0.2 * x[:M] ** 2


def f_jacobian(x):
    return MODEL["F"] + 0.1 * np.diag(np.cos(x))


def h_jacobian(x):
    return MODEL["H"] + 0.4 * np.eye(M, N) * x


def Q_of(x):
    return MODEL["Q"] * (1 + np.sin(x[0]) ** 2)


def R_of(x):
    return MODEL["R"] * (1 + np.cos(x[1]) ** 2)


TIMED_Q = kb.trace(lambda dt: dt * MODEL["Q"])
CALLBACKS = {"f": f, "h": h, "F": f_jacobian, "H": h_jacobian}
TRACED = {"f": kb.trace(f), "h": kb.trace(h), "F": None, "H": None}
UNSCENTED = {**CALLBACKS, "sigma_points": (1.0, 2.0, 0.0)}

# The class, its own arguments, and those of the reference.
KINDS = {
    "linear": (kb.KalmanFilter, {}, {}),
    "square_root": (kb.KalmanFilter, {"square_root": True}, {}),
    "extended": (kb.ExtendedKalmanFilter, CALLBACKS, CALLBACKS),
    "traced": (kb.ExtendedKalmanFilter, TRACED, CALLBACKS),
    "iterated": (
        kb.ExtendedKalmanFilter,
        {**TRACED, "iterations": 3, "linearize": "midpoint", "square_root": True},
        {**CALLBACKS, "iterations": 3, "linearize": "midpoint"},
    ),
    "unscented": (kb.UnscentedKalmanFilter, TRACED, UNSCENTED),
    # Away from the cut, an angle is a number like any other.
    "vehicle": (
        kb.ExtendedKalmanFilter,
        {**TRACED, "Q": kb.trace(Q_of), "R": kb.trace(R_of), "space": kb.Angle(3)},
        {**CALLBACKS, "Q": Q_of, "R": R_of},
    ),
}
OPTIONS = {
    "free": {"constraints": []},
    "covariance": {},
    "identity": {"method": kb.Projection("identity")},
    "matrix": {"method": kb.Projection(random_covariance(RNG, N))},
    "not_fed_back": {"method": kb.Projection(feedback=False)},
    "anytime": {"method": kb.Projection(max_iterations=100)},
    "restricted_gain": {"method": kb.RestrictedGain()},
    "truncation": {"method": kb.Truncation()},
    "truncation_fed_back": {"method": kb.Truncation(feedback=True)},
    "soft": {"constraints": CONSTRAINTS + SOFT},
    "gate": {"gate": 0.9},
    "projected_prediction": {"prediction": "project", "constraints": CONSTRAINTS[:2]},
    "road": {"constraints": [*CONSTRAINTS, ROAD]},
    "truncated_yard": {"constraints": [YARD], "method": kb.Truncation()},
    "yard_horizon": {"constraints": [YARD], "method": kb.MovingHorizon(3)},
    "horizon": {"method": kb.MovingHorizon(4)},
    "plain_horizon": {
        "method": kb.MovingHorizon(4),
        "constraints": CONSTRAINTS[:2],
        "R": np.diag([1, 0.5, 2]),
    },
    "soft_gated_horizon": {
        "method": kb.MovingHorizon(3),
        "constraints": CONSTRAINTS + SOFT,
        "gate": 0.9,
    },
}


class Case:
    def __init__(self, kind, options):
        self.kind, self.has_window = kind, "horizon" in options
        self.arguments = {**MODEL, "constraints": CONSTRAINTS, **OPTIONS[options]}
        if kind == "unscented":  # the reference's Cholesky factor needs a definite P
            constraints = self.arguments["constraints"]
            self.arguments["constraints"] = [c for c in constraints if c is not CONSTRAINTS[2]]
        self.constraints = self.arguments["constraints"]

    def build(self, **changes):
        cls, own, _ = KINDS[self.kind]
        return cls(**{**self.arguments, **own, **changes})

    def reference(self):
        cls = reference.HorizonFilter if self.has_window else reference.Filter
        cls = CorridorFilter if ROAD in self.constraints else cls
        return cls(**{**self.arguments, "constraints": self.convex(), **KINDS[self.kind][2]})

    def convex(self):
        return [as_inequality(c, N) if c is YARD else c for c in self.constraints]

    def assert_feasible(self, x):
        assert_feasible(x, [c for c in self.convex() if c is not ROAD])
        if ROAD in self.constraints:
            assert distance_to_lines(x[[2, 0]], ROAD.lines) <= 0.05 + 1e-12


PAIRS = [(k, o) for k in KINDS for o in OPTIONS if k != "unscented" or "horizon" not in o]


@pytest.fixture(params=PAIRS, ids="-".join)
def case(request):
    return Case(*request.param)


def test_agrees_with_the_reference(case):
    if case.has_window and YARD in case.constraints and "f" in KINDS[case.kind][1]:
        # A map's new step is first linearised at a projection, so only the optima can agree.
        thorough = {"method": kb.MovingHorizon(3, iterations=200), "Q": MODEL["Q"], "R": MODEL["R"]}
        ours, by_rows = (case.build(**thorough, constraints=c) for c in ([YARD], case.convex()))
        assert_close(ours.run(ZS).x, by_rows.run(ZS).x, 1e-5)
        return
    is_iterated = case.has_window and case.kind == "iterated"  # test_horizon.py has that optimum
    kf, expected = case.build(**{"iterations": 1} if is_iterated else {}), case.reference()
    for z in ZS:
        assert_close(kf.step(z), expected.step(z), 1e-7)
        assert_close(kf.P, expected.P, 1e-7)
        if not np.isnan(z).all():
            assert kf.report.nis == pytest.approx(expected.nis, rel=1e-6)


def test_every_state_is_feasible_and_every_covariance_valid(case):
    kf = case.build(x=np.full(N, 3.0))
    case.assert_feasible(kf.x)
    for z in 3 * ZS:
        for x in (kf.predict(), kf.x, kf.update(z), kf.x, kf.step(z), kf.step(None)):
            case.assert_feasible(x)
        assert_covariance(kf.P)


def test_step_is_predict_then_update(case):
    kf, split = case.build(), case.build()
    for z in ZS:
        split.predict()
        assert_close(split.update(z), kf.step(z))
        assert_close(split.P, kf.P)


def test_run_is_a_loop_of_step_and_chunks_equal_the_whole(case):
    whole, chunked, stepped = case.build(), case.build(), case.build()
    out = whole.run(ZS)
    assert_array_equal(np.vstack([chunked.run(ZS[:5]).x, chunked.run(ZS[5:]).x]), out.x)
    for k, z in enumerate(ZS):
        assert_array_equal(stepped.step(z), out.x[k])
        assert_array_equal(stepped.P, out.P[k])
        report = stepped.report
        assert_array_equal(report.nis, out.nis[k])
        assert (report.log_likelihood, report.status) == (out.log_likelihood[k], out.status[k])
    assert_same_state(whole, stepped)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda kf: pickle.loads(pickle.dumps(kf))]
)
def test_a_copy_is_independent_and_continues_bit_for_bit(case, clone):
    kf = case.build()
    kf.run(ZS[:5])
    kf.predict()
    other = clone(kf)
    assert_same_state(other, kf)
    first = kf.run(ZS[5:])
    second = other.run(ZS[5:])
    assert_array_equal(first.x, second.x)
    assert_array_equal(first.P, second.P)


def test_a_failed_call_changes_nothing(case):
    kf, untouched = case.build(), case.build()
    nowhere = [kb.Inequality([[1, 0, 0, 0], [-1, 0, 0, 0]], [-1, -1])]
    for z in ZS[:6]:
        with pytest.raises(ValueError, match="infinity"):
            kf.step([0, np.inf, 0])
        with pytest.raises(kb.InfeasibleError):
            kf.step(z, constraints=nowhere)
        with pytest.raises(ValueError, match="Q"):
            kf.step(z, Q=-np.eye(N))
        assert_same_state(kf, untouched)
        assert_array_equal(kf.step(z), untouched.step(z))


def test_arrays_are_values(case):
    Q = MODEL["Q"].copy()
    kf, untouched = case.build(Q=Q), case.build(Q=MODEL["Q"])
    Q[:] = 0
    x, P = kf.step(ZS[0]), kf.P
    kept = x.copy(), P.copy()
    kf.step(ZS[1])[:] = 99
    kf.run(ZS[2:])
    untouched.run(ZS)
    assert_array_equal(x, kept[0])
    assert_array_equal(P, kept[1])
    assert_same_state(kf, untouched)
    for array in (kf.x, kf.P, kf.Q):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_late_samples_give_what_steps_in_order_give(case):
    fusion = kb.Fusion(case.build(Q=TIMED_Q), {"own": {}}, time=0, max_delay=3)
    for k in (1, 0, 4, 2, 3, 5, 8):
        fusion.add("own", ZS[k], time=k + 1)
    fusion = pickle.loads(pickle.dumps(fusion))
    for k in (7, 6):
        fusion.add("own", ZS[k], time=k + 1)
    kf = case.build(Q=TIMED_Q)
    kf.run(ZS[:9], dt=1)
    assert_same_state(fusion, kf)


def interacting(case):
    if case.has_window:
        with pytest.raises(ValueError, match="moving horizon"):
            kb.InteractingModels([case.build()], [[1]])
        return None
    filters = [case.build(), case.build(Q=5 * MODEL["Q"])]
    return kb.InteractingModels(filters, [[0.9, 0.1], [0.2, 0.8]])


def test_interacting_models_keep_the_promises(case):
    if (imm := interacting(case)) is None:
        return
    split, out = copy.copy(imm), copy.copy(imm).run(ZS)
    for k, z in enumerate(ZS):
        imm = pickle.loads(pickle.dumps(imm)) if k == 5 else imm
        with pytest.raises(ValueError, match="infinity"):
            imm.step([0, np.inf, 0])
        assert_array_equal(imm.step(z), out.x[k])
        assert_array_equal(imm.P, out.P[k])
        assert_array_equal(imm.probabilities, out.probabilities[k])
        assert (imm.report.log_likelihood, imm.report.status) == (
            out.log_likelihood[k],
            out.status[k],
        )
        for x in (split.predict(), imm.x, imm.filters[1].x):
            case.assert_feasible(x)
        assert_close(split.update(z), imm.x, 1e-7)
    assert_covariance(out.P)

    # Models that are all alike are one filter.
    alike = kb.InteractingModels([case.build()] * 2, imm.transition).run(ZS)
    alone = case.build().run(ZS)
    for name in ("x", "P", "nis", "log_likelihood"):
        assert_close(getattr(alike, name), getattr(alone, name), 1e-7)


def test_a_bank_gives_what_single_filters_give(case):
    if case.has_window and case.kind != "extended":
        with pytest.raises(ValueError, match="no window"):
            kb.FilterBank(case.build())
        return
    if case.kind == "extended":
        with pytest.raises(TypeError, match=r"kb\.trace"):
            kb.FilterBank(case.build())
        return
    rng = np.random.default_rng(2)
    starts = rng.normal(size=(11, N))
    Z = np.array([random_measurements(rng, 8, M) for _ in starts])
    out = kb.FilterBank(case.build(), x=starts).run(Z)
    for track, start in enumerate(starts):
        alone = case.build(x=start).run(Z[track])
        for name in ("x", "P", "nis", "log_likelihood"):
            assert_close(getattr(out, name)[track], getattr(alone, name))
        assert_array_equal(out.status[track], alone.status)
