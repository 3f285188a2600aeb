"""Maps by brute force: every convex piece is a QP for PIQP, and the cheapest wins."""

import itertools

import numpy as np
import piqp

import kalbound as kb

from .filter import Filter, inverse_weight
from .projection import Rows, project_covariance, root_of


def capsule(start, end, half_width):
    """Return (normals, limits) of a segment's piece, whose ends have eight edges each."""
    heading = np.arctan2(*(end - start)[::-1])
    turns = np.r_[np.pi / 2, -np.pi / 2, (np.arange(16) + 0.5) * np.pi / 8]
    normals = np.column_stack([np.cos(heading + turns), np.sin(heading + turns)])
    depths = half_width * np.r_[1, 1, np.full(16, np.cos(np.pi / 16))]
    return normals, np.maximum(normals @ start, normals @ end) + depths


def polygon(corners):
    """The same for a convex polygon that runs anticlockwise."""
    corners = np.asarray(corners, float)
    edges = np.roll(corners, -1, axis=0) - corners
    normals = edges[:, ::-1] * [1, -1] / np.hypot(*edges.T)[:, None]
    return normals, (normals * corners).sum(axis=1)


def capsules(lines, half_width):
    """One for each segment. A repeated point has None."""
    pairs = [pair for line in lines for pair in itertools.pairwise(np.asarray(line, float))]
    return [capsule(a, b, half_width) if (a != b).any() else None for a, b in pairs]


def distance_to_lines(points, lines):
    starts, ends = (np.vstack([np.asarray(line)[cut] for line in lines]) for cut in np.s_[:-1, 1:])
    spans, offsets = ends - starts, np.asarray(points)[..., None, :] - starts
    shares = np.clip((offsets * spans).sum(-1) / np.maximum((spans**2).sum(-1), 1e-300), 0, 1)
    return np.linalg.norm(offsets - shares[..., None] * spans, axis=-1).min(axis=-1)


def rows_on(piece, n, position=(0, 1)):
    normals, limits = piece
    M = np.zeros((len(limits), n))
    M[:, list(position)] = normals
    return Rows(M, np.full(len(M), -np.inf), limits, np.zeros(len(M)))


def _nearest(x, B, rows):
    slacks = np.diag(np.sqrt(rows.variance))[:, rows.variance > 0]
    M, values = np.hstack([rows.M @ B, slacks]), rows.M @ x
    lengths = np.linalg.norm(M, axis=1) + 1e-300
    M, lower, upper = M / lengths[:, None], *((end - values) / lengths for end in rows[1:3])
    is_equality, size = lower == upper, M.shape[1]
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.setup(
        np.eye(size),
        np.zeros(size),
        np.asfortranarray(M[is_equality]),
        upper[is_equality],
        np.asfortranarray(M[~is_equality]),
        lower[~is_equality],
        upper[~is_equality],
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return np.inf, x
    y = np.array(solver.result.x)
    return y @ y, x + B @ y[: B.shape[1]]


def project_on_pieces(x, G, choices, others):
    """Return the costs and the points for each choice of Rows, with the other Rows."""
    B = root_of(G)
    found = [(np.inf, x) if rows is None else _nearest(x, B, rows.join(others)) for rows in choices]
    return np.array([cost for cost, _ in found]), np.array([point for _, point in found])


class CorridorFilter(Filter):
    """A projection, with one Corridor among its constraints."""

    def __init__(self, *, constraints, **arguments):
        (self.road,) = (c for c in constraints if isinstance(c, kb.Corridor))
        super().__init__(constraints=[c for c in constraints if c is not self.road], **arguments)

    def _constrain(self, free, _predicted, _linear, rows):
        x, P = free
        G = inverse_weight(self.method.weight, P)
        pieces = capsules(self.road.lines, self.road.half_width)
        choices = [rows_on(piece, len(x), self.road.position) for piece in pieces]
        costs, points = project_on_pieces(x, G, choices, rows)
        return points[costs.argmin()], project_covariance(P, G, self.rows)


def as_inequality(area, n):
    """Of a convex Area."""
    rows = rows_on(polygon(area.outline), n, area.position)
    return kb.Inequality(rows.M, rows.upper)
