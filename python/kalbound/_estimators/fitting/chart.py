"""Coordinates around a point, in which a step of one is about one standard error.

The norm of the change in the log-likelihood's terms says how many standard errors a move is, so
neither units nor the size of a start matter. A covariance is the square of a triangular factor:
it stays semidefinite, and an optimum at a variance of zero is an ordinary one. The same zero is a
saddle if the variance should grow, so a chart starts a little way off it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.values import Array

Blocks = list[Array]
Terms = Callable[[Blocks], "Array | None"]

_LIFT = 0.1  # the least variance that a chart starts from, in standard errors
_CHANGES = (1e-3, 2e-2, 0.4)  # least, wanted and most: above rounding, and about linear


class Point(NamedTuple):
    blocks: Blocks
    terms: Array
    value: float


class Surface(NamedTuple):
    """What is maximised. A block's sign is 1 if it is semidefinite, -1 if its negative is, or 0."""

    terms: Terms
    signs: list[int]

    def at(self, blocks: Blocks) -> Point:
        terms = self.terms(blocks)
        if terms is None:
            return Point(blocks, np.empty(0), -math.inf)
        return Point(blocks, terms, float(terms.sum()))


def best_of(*points: Point) -> Point:
    return max(points, key=lambda point: point.value)


def replaced(blocks: Blocks, index: int, block: Array) -> Blocks:
    return [*blocks[:index], block, *blocks[index + 1 :]]


class _Number(NamedTuple):
    centre: Array
    error: float
    size: int = 1
    is_weak: bool = False

    def at(self, steps: Array) -> Array:
        return self.centre + self.error * float(steps[0])


class _Square:
    """sign (V L)(V L)', where the steps add to the lower triangle of L, which starts diagonal."""

    def __init__(self, sign: int, axes: Array, variances: Array, errors: Array) -> None:
        is_inert = errors == 0
        units = np.where(is_inert, variances, errors)
        sizes = np.where(is_inert, 1, variances / np.where(is_inert, 1, errors))
        order = np.argsort(np.where(is_inert, 0, -sizes), kind="stable")  # only later ones mix in
        self.is_weak = bool(is_inert.any() or (sizes < _LIFT).any())
        self.sign, self.axes = sign, (axes * np.sqrt(units))[:, order]
        self.roots = np.sqrt(np.maximum(sizes, _LIFT))[order]
        self.rows, self.columns = np.tril_indices(len(order))
        self.units = np.where(self.rows == self.columns, 0.5, 0.7) / self.roots[self.columns]
        self.units[is_inert[order][self.columns]] = 0
        self.size = len(self.units)

    def at(self, steps: Array) -> Array:
        factor = np.diag(self.roots)
        factor[self.rows, self.columns] += self.units * steps
        root = self.axes @ factor
        square: Array = root @ root.T
        return self.sign * square


class Chart:
    def __init__(self, surface: Surface, point: Point) -> None:
        self.surface, self._point = surface, point
        self.is_blocked = False  # whether failures hid a parameter's effect
        self._parts = [self._part(index) for index in range(len(point.blocks))]
        sizes = [part.size for part in self._parts]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)  # the block of each coordinate
        self._cuts = np.cumsum(sizes)[:-1]
        self.is_weak = any(part.is_weak for part in self._parts)
        self.origin = self.at(np.zeros(len(self.owners))) if self.is_weak else point

    def at(self, steps: Array) -> Point:
        pieces = zip(self._parts, np.split(steps, self._cuts), strict=True)
        return self.surface.at([part.at(own) for part, own in pieces])

    def _part(self, index: int) -> _Number | _Square:
        block, sign = self._point.blocks[index], self.surface.signs[index]
        if sign == 0:
            size = abs(block.item())
            error = self._error(index, np.ones((1, 1)), size)
            return _Number(block, error, is_weak=not 0 < error < size)

        def errors_along(axes: Array, variances: Array) -> Array:
            pairs = zip(axes.T, variances, strict=True)
            return np.array([self._error(index, sign * np.outer(v, v), own) for v, own in pairs])

        axes, variances = np.eye(len(block)), sign * np.diag(block)
        errors = errors_along(axes, variances)
        if len(block) > 1:
            # Its own deviation is no unit for an entry that has all but vanished.
            units = np.sqrt(np.where(variances + errors > 0, variances + errors, 1))
            variances, vectors = np.linalg.eigh(block / np.outer(units, units))
            axes, variances = units[:, None] * vectors, np.maximum(variances, 0)
            errors = errors_along(axes, np.maximum(variances, 1e-6))
        return _Square(sign, axes, variances, errors)

    def _error(self, index: int, direction: Array, size: float) -> float:
        """Return the standard error along a direction, or zero if it has no effect."""
        blocks, terms, _ = self._point

        def change(step: float) -> float:
            moved = self.surface.terms(replaced(blocks, index, blocks[index] + step * direction))
            return math.inf if moved is None else float(np.linalg.norm(moved - terms))

        least, wanted, most = _CHANGES
        step = size * wanted / math.sqrt(len(terms)) or 1e-6
        below, above, has_failed = 0.0, math.inf, False
        for _ in range(24):
            found = change(step)
            if least <= found <= most:
                # A step far beyond the value may show nothing but the rounding that it causes.
                is_real = step <= size or 1.2 < change(2 * step) / found < 5
                return step / found if is_real else 0.0
            has_failed |= found == math.inf
            below, above = (step, above) if found < least else (below, step)
            step *= min(max(wanted / (found or 1e-300), 1e-4), 1e4)
            if not below < step < above:
                step = math.sqrt(below) * math.sqrt(above)
            if above < 2 * below:
                break
        self.is_blocked |= has_failed and below < size
        return 0.0
