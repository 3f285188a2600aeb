"""The most probable feasible trajectory of a linear model, as one dense problem."""

import numpy as np
from scipy.linalg import block_diag

from .projection import Rows, project, rows_of


def most_probable_trajectory(zs, *, x, P, F, H, Q, R, constraints=()):
    steps, n = len(zs), len(x)
    # All the states are a linear function of the first one and the noises.
    maps, own = [], np.eye(n, (steps + 1) * n)
    for k in range(1, steps + 1):
        own = F @ own + np.eye(n, (steps + 1) * n, k * n)
        maps.append(own)
    M = np.vstack(maps)
    mean, covariance = M[:, :n] @ x, M @ block_diag(P, *[Q] * steps) @ M.T

    present = ~np.isnan(zs).ravel()
    sensor = np.kron(np.eye(steps), H)[present]
    noise = np.kron(np.eye(steps), R)[np.ix_(present, present)]
    gain = covariance @ sensor.T @ np.linalg.inv(sensor @ covariance @ sensor.T + noise)
    mean = mean + gain @ (zs.ravel()[present] - sensor @ mean)
    covariance = covariance - gain @ sensor @ covariance

    each = rows_of(constraints, n)
    rows = Rows(np.kron(np.eye(steps), each.M), *(np.tile(part, steps) for part in each[1:]))
    return project(mean, covariance, rows).reshape(steps, n)
