"""Refuses an array operation that would not fit on the tape, before any of it is recorded."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .symbols import symbols_in

_CONTRACTIONS = {"dot", "inner", "matmul", "matvec", "vecmat", "vecdot", "tensordot", "einsum"}
_PRODUCTS = {"outer", "kron"}
_SLIDING = {"convolve", "correlate"}


def foresee_entries(operands: Any, is_outer: bool = False) -> None:
    """Expect one operation for each entry of the result."""
    shapes = [np.shape(operand) for operand in operands]
    size = math.prod(map(math.prod, shapes) if is_outer else np.broadcast_shapes(*shapes))
    _reserve(operands, size)


def foresee_function(name: str, args: Any, options: dict[str, Any]) -> None:
    """Expect the multiplications and additions of a product of arrays."""
    if name in _PRODUCTS:
        foresee_entries(args[:2], is_outer=True)
    elif name in _SLIDING and len(args) >= 2:
        short, long = sorted(np.size(operand) for operand in args[:2])
        _reserve(args[:2], (2 * short - 1) * (long - short + 1))
    elif name in _CONTRACTIONS:
        operands = args[1:] if name == "einsum" else args[:2]
        if len(operands) == 2 and all(np.ndim(operand) > 0 for operand in operands):
            terms, summed = _count_terms(name, args, options)
            _reserve(operands, 2 * terms - terms // max(summed, 1))


def _count_terms(name: str, args: Any, options: dict[str, Any]) -> tuple[int, int]:
    """Return the number of products, and how many of them make one entry of the result."""
    if name == "einsum":
        if not isinstance(args[0], str) or "." in args[0]:
            return 0, 1
        labels = args[0].replace(" ", "").split("->")[0].replace(",", "")
        lengths = dict(zip(labels, np.shape(args[1]) + np.shape(args[2]), strict=False))
        return math.prod(lengths.values()), 1
    a, b = np.shape(args[0]), np.shape(args[1])
    if name == "tensordot":
        axes = args[2] if len(args) > 2 else options.get("axes", 2)
        chosen = range(-axes, 0) if np.ndim(axes) == 0 else np.atleast_1d(axes[0])
        summed = math.prod(a[axis] for axis in chosen)
    else:
        summed = a[-1]
    if name in ("dot", "inner", "tensordot"):
        return math.prod(a) * math.prod(b) // max(summed, 1), summed
    if name == "matmul" and len(a) > 1 and len(b) > 1:
        return math.prod(np.broadcast_shapes(a[:-2], b[:-2])) * a[-2] * summed * b[-1], summed
    return max(math.prod(a), math.prod(b)), summed


def _reserve(operands: Any, operations: int) -> None:
    # Small ones fail soon enough by themselves.
    for operand in operands if operations > 10_000 else ():
        symbols = symbols_in(operand)
        if symbols:  # plain numbers among them record nothing
            symbols[0].tape.require_room(operations * len(symbols) // np.size(operand))
