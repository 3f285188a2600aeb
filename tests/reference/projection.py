"""Sections 3 and 4: the projection and the restricted gain."""

from typing import NamedTuple

import numpy as np

import kalbound as kb

from .qp import solve_qp


class Rows(NamedTuple):
    """lower <= M x <= upper. A row with a positive variance is soft."""

    M: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    variance: np.ndarray

    def where(self, mask):
        return Rows(*(part[mask] for part in self))

    def join(self, other):
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def equalities(self):
        return self.where(self.lower == self.upper)

    @property
    def inequalities(self):
        return self.where(self.lower < self.upper)

    @property
    def hard(self):
        return self.where(self.variance == 0)

    def excess(self, x):
        values = x @ self.M.T
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0)


def rows_of(constraints, n):
    """Return the rows that kalbound's linear constraints stand for."""
    rows = Rows(np.empty((0, n)), *np.empty((3, 0)))
    for constraint in constraints:
        if isinstance(constraint, kb.Bounds):
            M, lower, upper = np.eye(n), constraint.lower, constraint.upper
        elif isinstance(constraint, kb.Equality):
            M, lower, upper = np.atleast_2d(constraint.A), constraint.b, constraint.b
        else:
            M, lower, upper = np.atleast_2d(constraint.C), -np.inf, constraint.d
        variance = 0.0 if constraint.variance is None else constraint.variance
        rows = rows.join(Rows(M, *(np.full(len(M), part) for part in (lower, upper, variance))))
    return rows.where(np.isfinite(rows.lower) | np.isfinite(rows.upper))


def root_of(G):
    """Return B with G = B B', without the directions in which G has no variance."""
    values, vectors = np.linalg.eigh(G)
    kept = values > 1e-13 * values.max()
    return vectors[:, kept] * np.sqrt(values[kept])


def project(x, G, rows):
    """Return the feasible point nearest to x for W = G^-1, as x + B y with the least |y|.

    A soft row may be missed by s, at the cost s**2 / variance.
    """
    if not rows.excess(x).any():
        return x
    B = root_of(G)
    slacks = np.diag(np.sqrt(rows.variance))[:, rows.variance > 0]
    M = np.hstack([rows.M @ B, slacks])
    size, values = M.shape[1], rows.M @ x
    y = solve_qp(np.eye(size), np.zeros(size), M, rows.lower - values, rows.upper - values)
    return x + B @ y[: B.shape[1]]


def upsilon(G, rows):
    """Return G A' (A G A')^-1 for the equalities A, with the variance of soft ones added."""
    A, _, _, variance = rows.equalities
    return G @ A.T @ np.linalg.inv(A @ G @ A.T + np.diag(variance))


def project_covariance(P, G, rows):
    """Return (I - Υ A) P (I - Υ A)'. Inequalities never project the covariance."""
    A, _, _, variance = rows.equalities
    gain = upsilon(G, rows)
    complement = np.eye(len(P)) - gain @ A
    return complement @ P @ complement.T + gain @ np.diag(variance) @ gain.T


def restricted_gain(x, P, H, R, innovation, rows):
    """Section 4.2, literally: the gain K of least trace(P+) with x + K innovation feasible.

    The unknown is vec(K), by columns. x and P are the prediction's.
    """
    n, m = len(x), len(innovation)
    S = H @ P @ H.T + R
    values = rows.M @ x
    gain = solve_qp(
        2 * np.kron(S, np.eye(n)),
        -2 * (P @ H.T).ravel(order="F"),
        np.kron(innovation, rows.M),
        rows.lower - values,
        rows.upper - values,
    )
    return gain.reshape((n, m), order="F")
