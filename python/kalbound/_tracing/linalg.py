"""`solve`, `inv` and `det`, by elimination whose pivots are chosen when the trace is evaluated."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from .frames import may_be_caught
from .symbols import Symbol, as_numbers, as_objects, as_traceable, has_symbols, refuse, select

MAX_SOLVE = 12
MAX_DETERMINANT = 8  # its minors double with each row

Rows = list[list[Any]]


def solve(a: Any, b: Any) -> Any:
    right = as_objects(b)
    if isinstance(b, np.matrix) or right.ndim not in (1, 2):
        refuse([a, b], "np.linalg.solve is traced with an array b of one or two axes: reshape it")
    rows = _square_rows(a, MAX_SOLVE, b)
    n = len(rows)
    if len(right) != n:
        raise ValueError(f"solve needs b with {n} rows, got shape {right.shape}")
    rows = [row + own for row, own in zip(rows, _rows(right.reshape(n, -1)), strict=True)]
    _eliminate(rows)
    _raise_if_singular(rows)
    for k in reversed(range(n)):
        rows[k][n:] = [entry / rows[k][k] for entry in rows[k][n:]]
        for row in rows[:k]:
            row[n:] = _less(row[n:], row[k], rows[k][n:])
    return as_traceable(as_objects([row[n:] for row in rows]).reshape(right.shape))


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(a) if np.ndim(a) else 0))


def det(a: Any) -> Any:
    rows = _square_rows(a, MAX_DETERMINANT)
    by_minors = _expand(rows)
    if len(rows) < 3:
        return by_minors
    sign = _eliminate(rows)
    pivots = [row[k] for k, row in enumerate(rows)]
    # Elimination is the more accurate, but it divides by every pivot but the last.
    return select(_has_zero(pivots[:-1]), by_minors, functools.reduce(operator.mul, pivots, sign))


def _rows(matrix: Any) -> Rows:
    entries = as_numbers(matrix).tolist()
    return [[v if isinstance(v, Symbol) else np.float64(v) for v in row] for row in entries]


def _square_rows(a: Any, limit: int, b: Any = None) -> Rows:
    matrix = as_objects(a)
    if matrix.ndim > 2:
        refuse([a, b], "a stack of matrices cannot be traced in np.linalg: write a loop over them")
    if matrix.ndim < 2 or matrix.shape[0] != matrix.shape[1]:
        raise np.linalg.LinAlgError(f"the matrix must be square, got shape {matrix.shape}")
    if len(matrix) > limit and has_symbols(matrix):
        refuse(a, f"this can be traced up to {limit} by {limit}: write it in smaller blocks")
    return _rows(matrix)


def _is_zero(entry: Any) -> bool:
    return not isinstance(entry, Symbol) and bool(entry == 0)


def _has_zero(pivots: list[Any]) -> Any:
    return functools.reduce(operator.or_, (pivot == 0 for pivot in pivots), False)


def _less(row: list[Any], factor: Any, other: list[Any]) -> list[Any]:
    if _is_zero(factor):
        return row
    return [a if _is_zero(b) else a - factor * b for a, b in zip(row, other, strict=True)]


def _eliminate(rows: Rows) -> Any:
    """Make the rows upper triangular, and return the sign of their permutation."""
    sign: Any = 1.0
    for k, top in enumerate(rows):
        for row in rows[k + 1 :]:
            is_larger = not _is_zero(row[k]) and abs(row[k]) > abs(top[k])
            sign = select(is_larger, -1.0, 1.0) * sign
            for j in range(k, len(top)):
                a, b = top[j], row[j]
                if not (_is_zero(a) and _is_zero(b)):
                    top[j], row[j] = select(is_larger, b, a), select(is_larger, a, b)
        for row in rows[k + 1 :]:
            if not _is_zero(row[k]):
                row[k + 1 :] = _less(row[k + 1 :], row[k] / top[k], top[k + 1 :])
    return sign


def _raise_if_singular(rows: Rows) -> None:
    """Raise as NumPy does, if that is certain or may be caught. Otherwise 1 / 0 says it."""
    is_singular = _has_zero([row[k] for k, row in enumerate(rows)])
    if (not isinstance(is_singular, Symbol) or may_be_caught()) and is_singular:
        raise np.linalg.LinAlgError("Singular matrix")


def _expand(rows: Rows) -> Any:
    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        total: Any = np.float64(0 if columns else 1)
        for i, column in enumerate(columns):
            entry = rows[-len(columns)][column]
            if not _is_zero(entry):
                term = entry * minor(columns[:i] + columns[i + 1 :])
                total = total - term if i % 2 else total + term
        return total

    return minor(tuple(range(len(rows))))
