"""Laws that hold on real models, for every pair of a filter, an option and a way to use them.

KALBOUND_SEED=1 draws other combinations and other noise.
"""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from catalogue import reduced
from catalogue.case import (
    AXES,
    BLOCK_AXES,
    DENSE_AXES,
    HORIZON_AXES,
    INTERACTING_AXES,
    Case,
    is_possible,
    is_slow,
)
from catalogue.model import jacobians
from catalogue.pairwise import cover
from catalogue.weaknesses import weakness

SEED = int(os.environ.get("KALBOUND_SEED", "0"))
CHOICES = [
    choice
    for axes in (AXES, HORIZON_AXES, INTERACTING_AXES, BLOCK_AXES, DENSE_AXES)
    for choice in cover(axes, is_possible, SEED)
]
# Neighbours share a process, and so a simulated run.
CHOICES.sort(key=lambda choice: (choice["model"], choice["noise"]))
SETTLED = slice(20, None, 5)  # the steps that are scored against the truth
EXPECTED_FLAGS = kb.Status.NO_MEASUREMENT | kb.Status.NO_GAIN | kb.Status.ITERATION_LIMIT

# The mean NEES per direction. With little or no noise the error hardly changes, so a whole run is
# about one draw of a chi-square variable.
NEES_BANDS = {"full": (0.5, 1.7), "low_rank": (0.2, 3), "tiny": (0, 6), "zero": (0, 6)}


def variances(P):
    return np.einsum("tii->ti", P)


def largest_deviations(case, P):
    """Each step's largest standard deviation, in the units of each state."""
    natural = np.full(case.model.n, case.model.deviation)
    return (np.sqrt(variances(P)) / natural).max(axis=1, keepdims=True) * natural


def assert_feasible(case, frame, written):
    model = case.model
    if case.option.variance:
        return
    assert (written >= frame.to(np.full(model.n, model.lower))).all()
    assert (written <= frame.to(np.full(model.n, model.upper))).all()
    x = frame.back(written.T)
    for rows, is_equality in ((model.equality, True), (model.inequality, False)):
        if rows is None or (rows.is_curved and not case.option.is_exact):
            continue
        excess = rows.value(x).T - rows.limit
        slopes = np.abs(jacobians(rows.value, x.T))
        scale = np.einsum("tij,tj->ti", slopes, np.abs(written * frame.units))
        assert (
            (np.abs(excess) if is_equality else excess) <= 1e-9 * (scale + np.abs(rows.limit))
        ).all()


def assert_semidefinite(case, P):
    """As correlations. A variance that is passing through zero has the others' rounding."""
    assert_array_equal(P, P.transpose(0, 2, 1))
    deviations = np.maximum(np.sqrt(variances(P)), 1e-2 * largest_deviations(case, P)) + 1e-150
    assert np.linalg.eigvalsh(P / deviations[:, :, None] / deviations[:, None, :]).min() > -1e-9


def along_the_set(case, result):
    """Return the errors and covariances in the directions that the equalities leave."""
    tangents = case.model.tangents(result.x[SETTLED])
    errors = np.einsum("tij,ti->tj", tangents, (result.x - case.truth)[SETTLED])
    return errors, tangents.transpose(0, 2, 1) @ result.P[SETTLED] @ tangents


def assert_not_collapsed(case, result, free):
    """In no direction is P a hundredth of the free filter's, given the equalities once."""
    natural = np.outer(*2 * [np.full(case.model.n, case.model.deviation)])
    P, free_P = result.P[SETTLED], free.P[SETTLED]
    given = reduced.given_the_rows(free_P, case.model.normals(result.x[SETTLED]))
    least = np.linalg.eigvalsh((P - given / 100) / natural)[:, 0]
    assert (least > -variances((1e-4 * P + 1e-12 * free_P) / natural).sum(axis=1)).all()


def mean_nees(errors, P):
    """A direction does not count once its variance has decayed below what P can hold."""
    deviations = np.sqrt(variances(P)) + 1e-150
    values, vectors = np.linalg.eigh(P / deviations[:, :, None] / deviations[:, None, :])
    whitened = np.einsum("tij,ti->tj", vectors, errors / deviations)
    return np.mean(whitened[values > 1e-9] ** 2 / values[values > 1e-9])


def rms_error(case, result):
    return np.sqrt(np.mean(((result.x - case.truth)[20:] / case.model.deviation) ** 2))


def largest_difference(case, result, other):
    """Of the means and of the covariances, in the largest deviation of each step."""
    deviations = largest_deviations(case, result.P)
    covariances = (other.P - result.P) / deviations[:, :, None] / deviations[:, None, :]
    return max(np.abs((other.x - result.x) / deviations).max(), np.abs(covariances).max())


def check_validity(case, frame, result):
    assert_feasible(case, frame, result.written)
    assert_semidefinite(case, result.P)


def check_consistency(case, result):
    free = case.free()
    errors, P = along_the_set(case, result)
    assert not (result.status & ~np.uint16(EXPECTED_FLAGS)).any()
    if case.choice["noise"] != "low_rank":  # there each step's rows may rightly leave no noise
        assert_not_collapsed(case, result, free)
    noise = case.choice["noise"]
    if noise == "low_rank" and np.shape(case.model.G)[1] <= len(case.model.normals(case.model.x)):
        noise = "zero"  # the equalities leave none of it
    least, most = NEES_BANDS[noise]
    if not case.option.is_optimal or case.model.has_limits or case.model.move:
        least = 0  # these know more than P shows
    # Without feedback the filter is the free one, whose own linearisation may have misled it.
    if case.option.feeds_back or mean_nees(*along_the_set(case, free)) < most:
        assert least < mean_nees(errors, P) < most
    assert rms_error(case, result) < 2 * rms_error(case, free)


def check_reduced_coordinates(case, result):
    if not case.option.is_optimal or not case.kind.is_optimal or case.model.has_limits:
        return
    if not case.model.equality.is_curved:
        # A differenced F is right to about 1e-8, and a thousand steps without noise add that up.
        limit = 1e-3 if case.kind.functions == "differenced" else 1e-4
        assert largest_difference(case, result, reduced.in_a_basis(case)) < limit
    elif case.model.chart and case.choice["noise"] != "low_rank" and not case.option.smooths:
        assert largest_difference(case, result, reduced.in_a_chart(case, result)) < 0.1


@pytest.mark.parametrize(
    "choice",
    [
        pytest.param(c, id="-".join(c.values()), marks=[pytest.mark.long] * is_slow(c))
        for c in CHOICES
    ],
)
def test_the_laws_hold(choice):
    case = Case(choice, SEED)
    result = case.run(case.own_frame)
    check_validity(case, case.own_frame, result)
    other = case.run(case.other_frame)
    check_validity(case, case.other_frame, other)
    if weakness(choice):
        return
    check_consistency(case, result)
    check_reduced_coordinates(case, result)
    # Far from the origin a state has about nine decimals, and the tightest deviations have five.
    assert largest_difference(case, result, other) < 1e-3
    assert_array_equal(other.status, result.status)


@pytest.mark.parametrize(
    "choice",
    [choice for axes in (BLOCK_AXES, DENSE_AXES) for choice in cover(axes, is_possible, SEED)],
    ids=lambda choice: "-".join(choice.values()),
)
def test_the_faster_paths_agree_with_the_general_one(choice):
    """The square-root form takes neither of them."""
    case, general = Case(choice, SEED), Case(choice | {"form": "square_root"}, SEED)
    result, expected = case.run(case.own_frame), general.run(general.own_frame)
    assert largest_difference(case, result, expected) < 1e-6
    assert_array_equal(result.status, expected.status)


def test_every_value_is_scored_against_the_truth():
    scored = [choice for choice in CHOICES if not weakness(choice)]
    for axis, values in AXES.items():
        assert {choice[axis] for choice in scored} >= set(values)
