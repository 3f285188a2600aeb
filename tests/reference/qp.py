"""Every QP of the reference goes to OSQP."""

import numpy as np
import osqp
from scipy import sparse


def solve_qp(P, q, M, lower, upper):
    """Minimise x'Px/2 + q'x subject to lower <= M x <= upper."""
    lengths = np.linalg.norm(M, axis=1)
    M, lower, upper = M / lengths[:, None], lower / lengths, upper / lengths
    # On nearly parallel rows ADMM stalls at some step sizes, and converges at others.
    for rho in (None, 1.0, 30.0, 1e3):
        solver = osqp.OSQP()
        solver.setup(
            sparse.csc_matrix(np.triu(P)),
            q,
            sparse.csc_matrix(M),
            lower,
            upper,
            eps_abs=1e-11,
            eps_rel=1e-11,
            eps_prim_inf=1e-12,
            max_iter=200_000,
            verbose=False,
            **({} if rho is None else {"rho": rho, "adaptive_rho": False}),
        )
        result = solver.solve(raise_error=False)
        if result.info.status == "solved":
            break
    assert result.info.status == "solved"
    return result.x
