"""Filters that a user can write without a library: unrolled in Numba, or as NumPy's products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .workloads import Array, Workload


@numba.njit(fastmath={"contract"}, error_model="numpy")  # type: ignore[untyped-decorator]
def _unrolled(zs: Array, dt: float, Q: Array, r: float, xs: Array, Ps: Array) -> None:
    """Two positions, then two velocities, from x = 0 and P = I.

    It skips the zeros of F, Q, H and R and half of P, and takes the positions one at a time.
    """
    q_pp, q_pv, q_vv = Q[0, 0], Q[0, 2], Q[2, 2]
    x0 = x1 = x2 = x3 = 0.0
    p00 = p11 = p22 = p33 = 1.0
    p01 = p02 = p03 = p12 = p13 = p23 = 0.0
    for t in range(len(zs)):
        x0 += dt * x2
        x1 += dt * x3
        a02, a03, a12, a13 = p02 + dt * p22, p03 + dt * p23, p12 + dt * p23, p13 + dt * p33
        p00 = p00 + dt * p02 + dt * a02 + q_pp
        p01 = p01 + dt * p12 + dt * a03
        p11 = p11 + dt * p13 + dt * a13 + q_pp
        p02, p03, p12, p13 = a02 + q_pv, a03, a12, a13 + q_pv
        p22 += q_vv
        p33 += q_vv
        if not np.isnan(zs[t, 0]):
            inverse, v = 1 / (p00 + r), zs[t, 0] - x0
            k0, k1, k2, k3 = p00 * inverse, p01 * inverse, p02 * inverse, p03 * inverse
            x0, x1, x2, x3 = x0 + k0 * v, x1 + k1 * v, x2 + k2 * v, x3 + k3 * v
            p11, p12, p13 = p11 - k1 * p01, p12 - k1 * p02, p13 - k1 * p03
            p22, p23, p33 = p22 - k2 * p02, p23 - k2 * p03, p33 - k3 * p03
            p00, p01, p02, p03 = k0 * r, k1 * r, k2 * r, k3 * r

            inverse, v = 1 / (p11 + r), zs[t, 1] - x1
            k0, k1, k2, k3 = p01 * inverse, p11 * inverse, p12 * inverse, p13 * inverse
            x0, x1, x2, x3 = x0 + k0 * v, x1 + k1 * v, x2 + k2 * v, x3 + k3 * v
            p00, p02, p03 = p00 - k0 * p01, p02 - k0 * p12, p03 - k0 * p13
            p22, p23, p33 = p22 - k2 * p12, p23 - k2 * p13, p33 - k3 * p13
            p01, p11, p12, p13 = k0 * r, k1 * r, k2 * r, k3 * r
        x, P = xs[t], Ps[t]
        x[0], x[1], x[2], x[3] = x0, x1, x2, x3
        P[0, 0], P[0, 1], P[0, 2], P[0, 3] = p00, p01, p02, p03
        P[1, 0], P[1, 1], P[1, 2], P[1, 3] = p01, p11, p12, p13
        P[2, 0], P[2, 1], P[2, 2], P[2, 3] = p02, p12, p22, p23
        P[3, 0], P[3, 1], P[3, 2], P[3, 3] = p03, p13, p23, p33


def numba_corridor(workload: Workload) -> tuple[Array, Array]:
    """Return every x and P of the free corridor with n = 4."""
    model, steps = workload.model, len(workload.zs)
    # NumPy asks for large pages, and Numba's own allocator does not.
    xs, Ps = np.empty((steps, 4)), np.empty((steps, 4, 4))
    _unrolled(workload.zs, model["F"][0, 2], model["Q"], model["R"][0, 0], xs, Ps)
    return xs, Ps


def numpy_textbook(workload: Workload) -> Callable[[Array], Any]:
    """The short form of the covariance update, which is the cheapest."""
    F, H, Q, R, x, P = (workload.model[name] for name in "FHQRxP")

    def step(z: Array) -> Any:
        nonlocal x, P
        x, P = F @ x, F @ P @ F.T + Q
        PHt = P @ H.T
        K = PHt @ np.linalg.inv(H @ PHt + R)
        x, P = x + K @ (z - H @ x), P - K @ (H @ P)
        return x

    return step
