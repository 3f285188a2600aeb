"""The active-set solver: public problems, and problems built backwards from their optimum."""

from typing import NamedTuple

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kalbound as kb
import reference
from support import PUBLIC_DATA, assert_close, needs_data, random_covariance

PROBLEMS = sorted(PUBLIC_DATA.glob("qp/*/*.npz"))
seeds = st.integers(0, 2**32 - 1)


@needs_data("qp")
def test_all_public_problems_are_found():
    assert len(PROBLEMS) == 83


@needs_data("qp")
@pytest.mark.parametrize("path", PROBLEMS, ids=lambda path: path.stem)
@pytest.mark.parametrize("variant", ["plain", "rescaled", "repeated"])
def test_public_problem(path, variant, rng):
    data = dict(np.load(path))
    for matrix, limit in ("Ab", "Cd"):
        rows = np.arange(len(data[limit]))
        if variant == "repeated":
            rows = rng.permutation(np.tile(rows, 2))
        scale = 10 ** rng.uniform(-6, 6, len(rows)) if variant != "plain" else np.ones(len(rows))
        data[matrix], data[limit] = data[matrix][rows] * scale[:, None], data[limit][rows] * scale
    out = kb.solve_qp(*(data[name] for name in "PqAbCd"))
    assert np.abs(out.x - data["x"]).max() <= 1e-6 * max(np.abs(data["x"]).max(), 1e-9)
    terms = [data["P"] @ out.x, data["q"], np.vstack([data["A"], data["C"]]).T @ out.multipliers]
    assert np.abs(sum(terms)).max() <= 1e-6 * np.abs(terms).max()
    assert (out.inequality_multipliers >= 0).all()


class Built(NamedTuple):
    optimum: np.ndarray
    free: np.ndarray
    P: np.ndarray
    A: np.ndarray
    C: np.ndarray
    d: np.ndarray


def build(rng, n, singular=False):
    """A projection whose answer is known. Many rows meet at it, and some of those repeat."""
    rank = rng.integers(1, n + 1) if singular else n
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0][:, :rank]
    P = basis * 10 ** rng.uniform(-2, 2, rank) @ basis.T
    optimum = rng.normal(size=n)
    A = rng.normal(size=(rng.integers(0, rank // 2 + 1), n))
    A = np.vstack([A, rng.integers(-2, 3, (rng.integers(0, 2), len(A))) @ A])
    C = rng.normal(size=(rng.integers(1, 3 * n + 1), n)) * (rng.random(n) < 0.8)
    C = np.vstack([C, np.eye(n)[rng.random(n) < 0.3], C[: rng.integers(0, 3)], np.zeros((1, n))])
    tight = rng.random(len(C)) < rng.random()
    multipliers = tight * (rng.random(len(C)) < 0.7) * rng.random(len(C))
    d = C @ optimum + ~tight * rng.random(len(C))
    free = optimum + P @ (C.T @ multipliers + A.T @ rng.normal(size=len(A)))
    return Built(optimum, free, (P + P.T) / 2, A, C, d)


@given(seeds, st.integers(1, 20), st.booleans(), st.booleans())
def test_a_projection_finds_the_known_optimum(seed, n, singular, badly_scaled):
    rng = np.random.default_rng(seed)
    optimum, free, P, A, C, d = build(rng, n, singular)
    unit = 10 ** (badly_scaled * rng.uniform(-8, 8, n))
    size = 10 ** (badly_scaled * rng.uniform(-8, 8, len(C)))
    constraints = [
        kb.Inequality(size[:, None] * C / unit, size * d),
        kb.Equality(A / unit, A @ optimum),
    ]
    out = kb.constrain(free * unit, P * np.outer(unit, unit), constraints)
    assert np.abs(out.x / unit - optimum).max() < 1e-7 * (1 + np.abs(free).max())


@given(seeds, st.integers(1, 20))
def test_the_solution_meets_the_kkt_conditions(seed, n):
    optimum, free, P, A, C, d = build(np.random.default_rng(seed), n)
    W = np.linalg.inv(P)
    out = kb.solve_qp(W, -W @ free, A, A @ optimum, C, d)
    y, z = out.equality_multipliers, out.inequality_multipliers
    terms = [W @ out.x, -W @ free, A.T @ y, C.T @ z]
    assert np.abs(sum(terms)).max() <= 1e-8 * np.abs(terms).max()
    slack = (d - C @ out.x) / (1 + np.abs(free).max())
    assert (z >= 0).all()
    assert slack.min() > -1e-9
    assert np.abs(slack[z > 0]).max(initial=0) < 1e-9
    assert set(np.flatnonzero(z)) <= set(out.active)


@given(seeds, st.integers(1, 12), st.booleans())
def test_an_empty_set_is_reported_with_rows_that_conflict(seed, n, singular):
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    _, free, P, _, C, d = build(rng, n, singular)
    weights = rng.random(len(C)) * (rng.random(len(C)) < 0.5)
    C, d = np.vstack([C, -weights @ C]), np.r_[d, -weights @ d - 10 ** rng.uniform(-3, 1)]
    with pytest.raises(kb.InfeasibleError) as caught:
        kb.constrain(free, P, kb.Inequality(C, d))
    rows = [row for _, row in caught.value.rows]
    assert linprog(np.zeros(n), C[rows], d[rows], bounds=(None, None)).status == 2


@given(seeds, st.integers(2, 8))
def test_outside_the_range_of_the_covariance_the_answer_is_the_limit(seed, n):
    rng = np.random.default_rng(seed)
    P = random_covariance(rng, n, rank=rng.integers(1, n))
    x = 3 * rng.normal(size=n)
    C = rng.normal(size=(n, n))
    constraints = [kb.Bounds(-1, 1), kb.Inequality(C, rng.random(n))]
    out = kb.constrain(x, P, constraints)
    # As ε falls, the move outside the range of P becomes the least possible.
    values, vectors = np.linalg.eigh(P)
    null = vectors[:, values < 1e-12]
    nearly = kb.constrain(x, P + 1e-10 * values[values > 1e-12].min() * np.eye(n), constraints)
    assert np.linalg.norm((out.x - x) @ null) <= np.linalg.norm((nearly.x - x) @ null) + 1e-6
    assert np.abs(out.x - nearly.x).max() < 1e-3
    assert bool(out.status & kb.Status.OUTSIDE_RANGE) == (np.abs((out.x - x) @ null).max() > 1e-9)


def test_a_state_known_exactly_moves_only_if_it_must():
    out = kb.constrain([2, 2], np.diag([1.0, 0]), kb.Inequality([1, 1], 1))
    assert (out.x.tolist(), out.status) == ([-1, 2], kb.Status.OK)
    out = kb.constrain([2, 2], np.diag([1.0, 0]), [kb.Inequality([1, 1], 1), kb.Bounds(0)])
    assert_close(out.x, [0, 1])
    assert out.status == kb.Status.OUTSIDE_RANGE


def test_conflicting_rows_are_named():
    constraints = [kb.Bounds(0, 1), kb.Inequality([1, 0], 5), kb.Equality([1, 1], 3)]
    with pytest.raises(kb.InfeasibleError, match=r"constraints\[2\] row 0") as caught:
        kb.constrain([0, 0], 1, constraints)
    assert caught.value.rows == ((0, 0), (0, 1), (2, 0))
    with pytest.raises(kb.InfeasibleError, match="row 0 of A, row 1 of C"):
        kb.solve_qp(np.eye(2), [0, 0], [1, 0], 1, [[0, 1], [1, 0]], [1, 0])


@pytest.mark.parametrize(
    ("P", "fault"), [([[1, 2], [2, 1]], "definite"), ([[1, 0.5], [0, 1]], "symmetric")]
)
def test_a_problem_that_is_not_strictly_convex_is_refused(P, fault):
    with pytest.raises(ValueError, match=fault):
        kb.solve_qp(P, [1, 1])


@given(seeds, st.integers(2, 8), st.sampled_from(["covariance", "identity"]))
def test_the_anytime_solver_is_feasible_and_no_worse_with_each_iteration(seed, n, weight):
    rng = np.random.default_rng(seed)
    x, P = 3 * rng.normal(size=n), random_covariance(rng, n)
    constraints = [kb.Bounds(-1, 1), kb.Inequality(rng.normal(size=(n, n)), rng.random(n))]
    rows = reference.rows_of(constraints, n)
    W = np.linalg.inv(P) if weight == "covariance" else np.eye(n)
    earlier = None
    for budget in range(1, 100):
        method = kb.Projection(weight, max_iterations=budget)
        out = kb.constrain(x, P, constraints, method, start=np.zeros(n))
        assert rows.excess(out.x).max() < 1e-12
        assert out.iterations <= budget
        if earlier is not None:
            assert (out.x - x) @ W @ (out.x - x) <= (earlier - x) @ W @ (earlier - x) * (1 + 1e-12)
        if not out.status & kb.Status.ITERATION_LIMIT:
            break
        if earlier is not None:  # the safety term
            assert_close(out.P, P + np.outer(out.x - earlier, out.x - earlier))
        earlier = out.x
    assert_close(out.x, kb.constrain(x, P, constraints, kb.Projection(weight)).x)
    assert_close(out.P, P, 0)


def test_the_restricted_gain_has_an_anytime_mode_too(rng):
    arguments = {"x": np.zeros(6), "P": random_covariance(rng, 6), "H": np.eye(6), "R": 0.1}
    constraints = [kb.Bounds(-1, 1), kb.Inequality(rng.normal(size=(6, 6)), np.full(6, 0.3))]
    z = 4 * rng.normal(size=6)
    hurried, patient, exact = (
        kb.KalmanFilter(
            **arguments, constraints=constraints, method=kb.RestrictedGain(max_iterations=budget)
        )
        for budget in (1, 100, None)
    )
    assert reference.rows_of(constraints, 6).excess(hurried.update(z)).max() < 1e-12
    assert hurried.report.status == kb.Status.ITERATION_LIMIT
    assert_close(patient.update(z), exact.update(z))
    assert_close(patient.P, exact.P)


def assert_exact_on_its_active_set(P, q, A, b, C, d):
    """A solve in 40 digits on the reported rows is feasible, has the right signs, and agrees."""
    out = kb.solve_qp(P, q, A, b, C, d)
    active = list(out.active)
    rows, limits = np.vstack([A, C[active]]), np.r_[b, d[active]]
    K = np.block([[P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    with mpmath.workdps(40):
        exact = mpmath.lu_solve(K.tolist(), np.r_[-q, limits].tolist())
    x, y, z = np.split(np.array(exact.tolist(), float).ravel(), [len(q), len(q) + len(b)])
    assert (C @ x - d).max() < 1e-12
    assert (z >= 0).all()
    assert_close(out.x, x, 1e-8)
    assert_close(np.r_[out.equality_multipliers, out.inequality_multipliers[active]], np.r_[y, z])


@pytest.mark.parametrize("damping", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("general_rows", [0, 3])
def test_a_nearly_singular_objective(damping, general_rows, rng):
    for _ in range(12):
        J = rng.normal(size=(12, 14))
        A = rng.normal(size=(general_rows, 14))
        C = np.vstack([np.eye(14), -np.eye(14), rng.normal(size=(2 * general_rows, 14))])
        P, q = J.T @ J + damping * np.eye(14), rng.normal(size=14) * rng.choice([1, 0.03])
        b = A @ rng.uniform(-1e-3, 1e-3, 14)
        assert_exact_on_its_active_set(P, q, A, b, C, np.full(len(C), 0.01))


def test_a_nearly_singular_objective_on_an_empty_set(rng):
    J = rng.normal(size=(2, 4))
    with pytest.raises(kb.InfeasibleError):
        kb.solve_qp(J.T @ J + 1e-9 * np.eye(4), np.ones(4), C=[J[0], -J[0]], d=[1, -2])
