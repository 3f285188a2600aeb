"""The solvers on their own, for use with any other library."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._base.errors import InfeasibleError
from .._base.results import Constrained, QPResult, with_solution
from .._model.constraints import as_constraints
from .._native import core
from .methods import Method, MovingHorizon, as_method


def constrain(
    x: ArrayLike,
    P: ArrayLike,
    constraints: Any,
    method: Method | None = None,
    *,
    start: ArrayLike | None = None,
) -> Constrained:
    """Make any filter's estimate `x`, with covariance `P`, meet the constraints.

    `method` defaults to `Projection()`. `start` is an earlier feasible state, such as the last
    result: the anytime solver begins there, and nonlinear constraints fall back on it.
    """
    if isinstance(method, MovingHorizon):
        raise ValueError("MovingHorizon needs the earlier steps: give it to a filter")
    fields = core.constrain(x, P, as_constraints(constraints), as_method(method)._native, start)
    return Constrained(**with_solution(fields))


def solve_qp(
    P: ArrayLike,
    q: ArrayLike,
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
    C: ArrayLike | None = None,
    d: ArrayLike | None = None,
) -> QPResult:
    """Minimise x'Px/2 + q'x subject to A x = b and C x <= d, for a positive definite P.

    Rows may be redundant, repeated or zero. Raises `InfeasibleError` if no x satisfies them.
    """
    try:
        x, multipliers, equalities, active, iterations = core.solve_qp(P, q, A, b, C, d)
    except InfeasibleError as error:
        rows = ", ".join(f"row {row} of {'AC'[matrix]}" for matrix, row in error.rows)
        raise InfeasibleError(f"the constraints are infeasible: {rows}", error.rows) from None
    return QPResult(
        x=x,
        multipliers=multipliers,
        equality_multipliers=multipliers[:equalities],
        inequality_multipliers=multipliers[equalities:],
        active=active,
        iterations=iterations,
    )
