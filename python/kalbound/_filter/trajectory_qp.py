"""The smoother's sparse QP, handed to PIQP. cpp/src/estimators/smoother.hpp has the chain.

The unknowns are each state's departure from the smoothed mean, in its own standard deviations, and
the chain's noises w. So the QP has the same scale whatever the units, and minimises |w|^2.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InfeasibleError, NumericalError, import_extra
from .._base.values import Array

# In standard deviations of a row: a smaller violation is left to the final projection.
_NEGLIGIBLE = 1e-9
_RESTS_ON = 1e-6
# A limit this many times farther than the worst violation is left out until it is reached.
_FAR = 100.0


class Chain(NamedTuple):
    mean: Array
    P: Array
    J: Array
    B: Array


class Program(NamedTuple):
    """Minimise sum(weights * v**2) / 2 subject to A v = 0 and lower <= G v <= upper."""

    weights: Array
    A: Any
    G: Any
    lower: Array
    upper: Array


def deviations_of(P: Array) -> Array:
    """Return each state's standard deviation, or 1 where it has none."""
    deviations = np.sqrt(np.einsum("tii->ti", P))
    return np.where(deviations > 0, deviations, 1.0)


def most_probable(
    chain: Chain, states: NDArray[np.intp], limits: Array, coefficients: Array
) -> tuple[Array, NDArray[np.int32]]:
    """Return the trajectory, and for each step the number of rows that it rests on.

    Row i is limits[i, 0] <= coefficients[i] @ x[states[i]] <= limits[i, 1], with the variance
    limits[i, 2].
    """
    deviations = deviations_of(chain.P)
    terms = coefficients * chain.mean[states]
    rows = coefficients * deviations[states]
    scale = np.sqrt((rows**2).sum(axis=1) + limits[:, 2])
    scale[scale == 0] = 1.0
    lower, upper = (limits[:, :2].T - terms.sum(axis=1)) / scale
    rounding = _NEGLIGIBLE + 1e-14 * np.abs(terms).sum(axis=1) / scale
    if ((lower <= rounding) & (upper >= -rounding)).all():
        return chain.mean.copy(), np.zeros(len(chain.mean) - 1, np.int32)

    softness = np.sqrt(limits[:, 2]) / scale
    program = _assemble(chain, deviations, states, rows / scale[:, None], softness, lower, upper)
    solution = _solve_with_near_limits(program)
    values = program.G @ solution
    rests = (values > upper - _RESTS_ON) | (values < lower + _RESTS_ON)
    active = np.bincount(states[rests] - 1, minlength=len(chain.mean) - 1).astype(np.int32)
    return chain.mean + deviations * solution[: deviations.size].reshape(deviations.shape), active


def _assemble(
    chain: Chain,
    deviations: Array,
    states: NDArray[np.intp],
    rows: Array,
    softness: Array,
    lower: Array,
    upper: Array,
) -> Program:
    sparse = import_extra("scipy.sparse", "smooth", "smoothing with inequalities")
    count, n = deviations.shape
    size = count * n

    def block_rows(blocks: Array, columns: NDArray[np.intp]) -> Any:
        shape = (len(blocks) * blocks.shape[1], size)
        matrix = sparse.bsr_matrix((blocks, columns, np.arange(len(blocks) + 1)), shape).tocsc()
        matrix.eliminate_zeros()
        return matrix

    own = np.arange(count)
    later = np.minimum(own + 1, count - 1)
    gains = block_rows(chain.J * deviations[later, None, :] / deviations[:, :, None], later)
    noises = block_rows(chain.B.transpose(0, 2, 1) / deviations[:, :, None], own)
    noises = noises[:, np.diff(noises.indptr) > 0]
    slacks = sparse.diags(softness, format="csc")[:, softness > 0]
    A = [sparse.identity(size) - gains, -noises, sparse.csc_matrix((size, slacks.shape[1]))]
    G = [
        block_rows(rows[:, None, :], states),
        sparse.csc_matrix((len(rows), noises.shape[1])),
        -slacks,
    ]
    weights = np.r_[np.zeros(size), np.ones(noises.shape[1] + slacks.shape[1])]
    return Program(weights, sparse.hstack(A, "csc"), sparse.hstack(G, "csc"), lower, upper)


def _solve_with_near_limits(program: Program) -> Array:
    """An interior-point method stalls on a limit that is very far away."""
    far = _FAR * max(program.lower.max(), -program.upper.min(), 1.0)
    has_lower, has_upper = program.lower > -far, program.upper < far
    while True:
        rows = has_lower | has_upper
        lower = np.where(has_lower, program.lower, -np.inf)[rows]
        upper = np.where(has_upper, program.upper, np.inf)[rows]
        solution = _solve(program._replace(G=program.G[rows], lower=lower, upper=upper))
        values = program.G @ solution
        below, above = ~has_lower & (values < program.lower), ~has_upper & (values > program.upper)
        if not (below | above).any():
            return solution
        has_lower, has_upper = has_lower | below, has_upper | above


def _solve(program: Program) -> Array:
    piqp = import_extra("piqp", "smooth", "smoothing with inequalities")
    sparse = import_extra("scipy.sparse", "smooth", "smoothing with inequalities")
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel = 1e-10, 1e-12
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-12, 1e-14
    solver.setup(
        sparse.diags(program.weights, format="csc"),
        np.zeros(len(program.weights)),
        program.A,
        np.zeros(program.A.shape[0]),
        program.G,
        program.lower,
        program.upper,
    )
    status = solver.solve()
    if status == piqp.PIQP_PRIMAL_INFEASIBLE:
        raise InfeasibleError("no trajectory that the model allows meets the constraints")
    if status != piqp.PIQP_SOLVED:
        raise NumericalError(
            f"the smoother's QP was not solved ({status.name}): perhaps no trajectory that the "
            "model allows meets the constraints"
        )
    return np.array(solver.result.x)
