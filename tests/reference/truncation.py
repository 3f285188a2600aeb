"""The moments of a Gaussian restricted to a polyhedron, by textbook expectation propagation."""

import numpy as np

from .projection import project_covariance, upsilon

NODES, WEIGHTS = np.polynomial.legendre.leggauss(80)


def standard_moments(lower, upper):
    """Of N(0, 1) between these limits, by quadrature. SciPy's truncnorm takes 100 times as long."""
    mode = np.clip(0, lower, upper)
    reach = np.sqrt(mode**2 + 80) - np.abs(mode)  # to where the density has fallen by exp(-40)
    start, end = np.maximum(lower - mode, -reach), np.minimum(upper - mode, reach)
    offsets = (start + end) / 2 + (end - start) / 2 * NODES[:, None]
    masses = WEIGHTS[:, None] * np.exp(-offsets * (offsets / 2 + mode))
    mean = np.average(offsets, 0, masses)
    return mode + mean, np.average((offsets - mean) ** 2, 0, masses)


def merge_parallel(C, lower, upper):
    """Rows along one direction are one interval, which can be truncated exactly."""
    lead = C[np.arange(len(C)), np.abs(C).argmax(axis=1), None]
    ends = np.sort(np.c_[lower, upper] / lead)
    directions, group = np.unique(C / lead, axis=0, return_inverse=True)
    members = [ends[group.ravel() == i] for i in range(len(directions))]
    return directions, *np.array([(own[:, 0].max(), own[:, 1].min()) for own in members]).T


def truncate(x, P, rows):
    A, b, _, _ = rows.equalities
    x, P = x - upsilon(P, rows) @ (A @ x - b), project_covariance(P, P, rows)
    C, lower, upper = merge_parallel(*rows.inequalities[:3])
    # Each row is replaced by a Gaussian factor exp(pull t - precision t**2 / 2) in t = c'x.
    precision, pull = np.zeros((2, len(C)))

    def posterior():
        gain = P @ C.T @ np.linalg.inv(np.eye(len(C)) + precision[:, None] * (C @ P @ C.T))
        return x + gain @ (pull - precision * (C @ x)), P - gain @ (precision[:, None] * C) @ P

    for _ in range(500):
        before = np.r_[precision, pull]
        mean, covariance = posterior()
        variance = np.einsum("ij,jk,ik->i", C, covariance, C)
        cavity_variance = 1 / (1 / variance - precision)
        cavity_mean = cavity_variance * (C @ mean / variance - pull)
        deviation = np.sqrt(cavity_variance)
        limits = (lower - cavity_mean) / deviation, (upper - cavity_mean) / deviation
        shift, share = standard_moments(*limits)
        first, second = cavity_mean + deviation * shift, cavity_variance * share
        # All rows at once, which needs damping.
        precision += 0.8 * (1 / second - 1 / cavity_variance - precision)
        pull += 0.8 * (first / second - cavity_mean / cavity_variance - pull)
        if np.allclose(np.r_[precision, pull], before, rtol=1e-9, atol=1e-9):
            return posterior()
    raise ArithmeticError("expectation propagation did not converge")
