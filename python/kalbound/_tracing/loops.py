"""Gives `while a > limit: a -= period`, which wraps an angle, a closed form.

No number of paths would end that loop. It is found in the source, and only if the source still
compiles to the code that is running. Otherwise it is left to be refused as any endless loop is.
"""

from __future__ import annotations

import ast
import functools
import linecache
import math
import numbers
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from .symbols import Symbol, select

# Taken one by one, as the loop does, so that a value at the limit lands on the same side.
_EXACT_TURNS = 3
# Whether the loop goes down, and whether it goes on at the limit.
_TESTS = {
    ast.Gt: (True, False),
    ast.GtE: (True, True),
    ast.Lt: (False, False),
    ast.LtE: (False, True),
}
_SWAPPED = {ast.Gt: ast.Lt, ast.GtE: ast.LtE, ast.Lt: ast.Gt, ast.LtE: ast.GtE}
_MAY_HAVE_EFFECTS = (ast.Call, ast.NamedExpr, ast.Await, ast.Yield, ast.YieldFrom)


def _can_wrap(value: Any, limit: Any, period: Any) -> bool:
    is_fixed = all(issubclass(type(v), numbers.Real) and math.isfinite(v) for v in (limit, period))
    return isinstance(value, Symbol) and is_fixed and period > 0


def _wrap(value: Any, limit: Any, period: Any, goes_down: bool, includes_limit: bool) -> Any:
    if not goes_down:
        return -_wrap(-value, -limit, period, True, includes_limit)
    for turn in range(_EXACT_TURNS + 1):
        turns = 1.0
        if turn == _EXACT_TURNS:
            excess = (value - limit) / period
            turns = np.floor(excess) + 1 if includes_limit else np.ceil(excess)
        goes_on = value >= limit if includes_limit else value > limit
        value = value - select(goes_on, turns * period, 0.0)
    return value


LOOP_BUILTINS = {"__can_wrap__": _can_wrap, "__wrap__": _wrap}


def with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_inner(constant)


def with_closed_loops(code: CodeType) -> CodeType:
    lines = linecache.getlines(code.co_filename)
    last = max(line or 0 for own in with_inner(code) for _, _, line in own.co_lines())
    if not any("while" in line for line in lines[code.co_firstlineno - 1 : last]):
        return code
    return _rewritten("".join(lines), code.co_filename).get(code, code)


@functools.lru_cache(maxsize=16)
def _rewritten(source: str, file: str) -> dict[CodeType, CodeType]:
    """Map each function of a file to its new code. The whole file decides scopes and names."""
    try:
        tree = ast.parse(source)
        # A notebook compiles each statement alone, which may give other code.
        parts = [tree, *(ast.Module([part], []) for part in tree.body if _has_loop(part))]
        before = [compile(part, file, "exec", dont_inherit=True) for part in parts]
        _Rewriter().visit(tree)
        after = [compile(part, file, "exec", dont_inherit=True) for part in parts]
    except (SyntaxError, ValueError):
        return {}
    return {
        a: b
        for old, new in zip(before, after, strict=True)
        for a, b in zip(with_inner(old), with_inner(new), strict=False)
        if _identity(a) == _identity(b)
    }


def _has_loop(node: ast.AST) -> bool:
    is_definition = isinstance(node, (ast.FunctionDef, ast.ClassDef))
    return is_definition and any(isinstance(part, ast.While) for part in ast.walk(node))


def _identity(code: CodeType) -> tuple[Any, ...]:
    return code.co_name, code.co_firstlineno, code.co_freevars


class _Rewriter(ast.NodeTransformer):
    def visit_While(self, loop: ast.While) -> ast.AST:
        self.generic_visit(loop)
        wrap = _as_wrap(loop)
        if wrap is None:
            return loop
        target, limit, period, *direction = wrap
        given = f"{target}, {limit}, {period}"
        choice: Any = ast.parse(
            f"if __can_wrap__({given}): {target} = __wrap__({given}, *{direction})"
        ).body[0]
        for node in ast.walk(choice):
            ast.copy_location(node, loop.test)
        choice.orelse = [loop]
        placed: ast.AST = ast.copy_location(choice, loop)
        return placed


def _as_wrap(loop: ast.While) -> tuple[str, str, str, bool, bool] | None:
    """Return the source of the value, limit and period, and the direction, if the loop wraps."""
    if loop.orelse or any(isinstance(node, _MAY_HAVE_EFFECTS) for node in ast.walk(loop)):
        return None
    match loop.body:
        case [ast.AugAssign(target, step, period)]:
            value = ast.unparse(target)
        case [ast.Assign([written], ast.BinOp(read, step, period))]:
            value = ast.unparse(written)
            if ast.unparse(read) != value:
                return None
        case _:
            return None
    match loop.test:
        case ast.Compare(left, [test], [right]) if type(test) in _TESTS:
            sides, kind = [ast.unparse(left), ast.unparse(right)], type(test)
        case _:
            return None
    if sides[0] != value:
        sides, kind = sides[::-1], _SWAPPED[kind]
    goes_down, includes_limit = _TESTS[kind]
    if sides[0] != value or not isinstance(step, ast.Sub if goes_down else ast.Add):
        return None
    return value, sides[1], ast.unparse(period), goes_down, includes_limit
