"""The most probable trajectory within bounds as one sparse QP for PIQP, for long runs."""

import numpy as np
import piqp
from scipy import sparse

from .projection import root_of, rows_of


def trajectory_by_piqp(zs, *, x, P, F, H, Q, R, constraints):
    """For hard linear constraints and no gaps. The unknowns are states, then unit noises."""
    steps, n, rows = len(zs), len(x), rows_of(constraints, len(x))
    noises = sparse.block_diag([root_of(P)] + [root_of(Q)] * steps)
    later = sparse.eye(steps, steps + 1, 1)

    def on_states(matrix):
        block = sparse.kron(later, matrix)
        return sparse.hstack([block, sparse.csc_matrix((block.shape[0], noises.shape[1]))], "csc")

    whitener = np.linalg.inv(np.linalg.cholesky(R))
    sensor = on_states(whitener @ H)
    weights = sparse.diags(np.repeat([0.0, 1.0], noises.shape))
    motion = sparse.eye((steps + 1) * n) - sparse.kron(sparse.eye(steps + 1, k=-1), F)
    equalities, limits = rows.equalities, rows.inequalities
    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_duality_gap_abs = 1e-10, 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-14
    solver.setup(
        (weights + sensor.T @ sensor).tocsc(),
        -sensor.T @ (zs @ whitener.T).ravel(),
        sparse.vstack([sparse.hstack([motion, -noises]), on_states(equalities.M)], "csc"),
        np.r_[x, np.zeros(steps * n), np.tile(equalities.upper, steps)],
        on_states(limits.M),
        np.tile(limits.lower, steps),
        np.tile(limits.upper, steps),
    )
    assert solver.solve() == piqp.PIQP_SOLVED
    return np.array(solver.result.x[n : (steps + 1) * n]).reshape(steps, n)
