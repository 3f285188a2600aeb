"""What an entry of the catalogue says, and the world that it describes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

STEPS = 1000
NOISES = ("full", "low_rank", "tiny", "zero")
STARTS = ("tight", "usual", "wide")


class Rows(NamedTuple):
    """rows(x) = limit or rows(x) <= limit, for a matrix or a function."""

    rows: object
    limit: object

    @property
    def is_curved(self):
        return callable(self.rows)

    def value(self, x):
        """For one state, or for one in each column."""
        return np.asarray(self.rows(x)) if self.is_curved else np.asarray(self.rows) @ x


class Chart(NamedTuple):
    """Coordinates y on a curved set: the state at y, y near a state, and the next y."""

    state: Callable
    coordinates: Callable
    advance: Callable


def jacobian(function, x):
    """By a complex step, which is exact and owes nothing to kalbound's own derivatives."""
    return np.imag(function(np.asarray(x)[:, None] + 1e-100j * np.eye(len(x)))) * 1e100


def jacobians(function, states):
    """The same at each row of `states`, in one call."""
    count, n = states.shape
    columns = (states[:, None] + 1e-100j * np.eye(n)).reshape(-1, n).T
    return np.imag(function(columns)).reshape(-1, count, n).transpose(1, 0, 2) * 1e100


def least_move(A, b, cutoff=1e-15):
    return np.linalg.lstsq(A, np.atleast_1d(b), cutoff)[0]


@dataclass(frozen=True, eq=False)
class Model:
    """Functions take a state or columns of states, real or complex, and can be traced."""

    x: list  # the true start
    transition: object  # F, or f(x)
    sensor: object  # H, one H for each step, or h(x)
    sensor_deviation: object
    deviation: object  # of a usual starting guess
    noise: object  # the deviations of a full, diagonal Q
    G: object  # of the rank-deficient Q = G G'
    equality: Rows | None = None
    inequality: Rows | None = None
    lower: object = -np.inf
    upper: object = np.inf
    positions: tuple = ()  # the states that a change of origin moves
    widest: float = 1e5  # a wide start's deviation, as a multiple of the usual one
    noises: tuple = NOISES  # those under which the model can hold
    chart: Chart | None = None
    move: Callable | None = None  # the truth's own step, where the filter's model is a rough one

    @property
    def n(self):
        return len(self.x)

    @property
    def is_linear(self):
        return not callable(self.transition) and not callable(self.sensor)

    @property
    def is_curved(self):
        return any(rows is not None and rows.is_curved for rows in (self.equality, self.inequality))

    @property
    def has_limits(self):
        return self.inequality is not None or np.isfinite(np.r_[self.lower, self.upper]).any()

    def Q(self, noise):
        if noise == "low_rank":
            return np.asarray(self.G) @ np.transpose(self.G)
        scale = {"full": 1, "tiny": 1e-4, "zero": 0}[noise]
        return np.diag(np.full(self.n, scale * np.asarray(self.noise)) ** 2)

    def f(self, x):
        return self.transition(x) if callable(self.transition) else self.transition @ x

    def normals(self, x):
        """At one state, or at each row."""
        if not self.equality:
            return np.empty((*np.shape(x)[:-1], 0, self.n))
        return (jacobian if np.ndim(x) == 1 else jacobians)(self.equality.value, x)

    def tangents(self, x):
        """An orthonormal basis, in columns, of the directions that the equalities leave."""
        if not self.equality:
            return np.broadcast_to(np.eye(self.n), (*np.shape(x), self.n))
        normals = self.normals(x)
        return np.linalg.svd(normals)[2][..., normals.shape[-2] :, :].swapaxes(-1, -2)

    def _admit(self, x, before):
        """Return x on the equalities and within the limits, or else the state before it."""
        for _ in range(0 if not self.equality else 3 if self.equality.is_curved else 1):
            x = x - least_move(self.normals(x), self.equality.value(x) - self.equality.limit)
        inside = np.clip(x, self.lower, self.upper)
        if self.equality and (inside != x).any():
            return before
        if self.inequality and (self.inequality.value(inside) > self.inequality.limit).any():
            return before
        return inside

    def simulate(self, noise, rng):
        """Return the states and measurements. The noise is Q's, given that the equalities hold."""
        values, vectors = np.linalg.eigh(self.Q(noise))
        root = vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))
        x, states = np.array(self.x, float), []
        for _ in range(STEPS):
            if self.move:
                x = self.move(x, rng)
            else:
                predicted, draw = self.f(x), rng.normal(size=self.n)
                if self.equality:
                    across = self.normals(predicted) @ root
                    draw -= least_move(across, across @ draw, 1e-9)
                x = self._admit(predicted + root @ draw, predicted)
            states.append(x)
        states = np.array(states)
        if callable(self.sensor):
            zs = self.sensor(states.T).T
        else:
            zs = (self.sensor @ states[:, :, None])[:, :, 0]
        return states, zs + self.sensor_deviation * rng.normal(size=zs.shape)
