"""Which inputs a user's function takes."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np


class Signature(NamedTuple):
    names: tuple[str, ...]  # of every parameter; the first is the state's, if it takes one
    required: tuple[str, ...]
    takes_any: bool = False
    is_first_positional: bool = True


_STATE_ONLY = Signature(("x",), ("x",))


def signature_of(function: Callable[..., Any]) -> Signature:
    # A function may be given anew to every call, and `inspect` takes longer than many steps.
    if type(function) is FunctionType and not function.__dict__ and not function.__kwdefaults__:
        return _of_code(function.__code__, len(function.__defaults__ or ()))
    return _inspect(function)


@functools.lru_cache(maxsize=256)
def _of_code(code: CodeType, defaults: int) -> Signature:
    positional = code.co_varnames[: code.co_argcount]
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    optional = positional[len(positional) - defaults :]
    has_star = bool(code.co_flags & inspect.CO_VARARGS)
    return _assemble(
        names,
        tuple(name for name in names if name not in optional),
        bool(code.co_flags & inspect.CO_VARKEYWORDS),
        bool(positional),
        has_star,
    )


def _inspect(function: Callable[..., Any]) -> Signature:
    if isinstance(function, np.ufunc):
        return _STATE_ONLY
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a builtin
        return _STATE_ONLY
    kinds = {parameter.kind for parameter in parameters}
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return _assemble(
        tuple(p.name for p in named),
        tuple(p.name for p in named if p.default is p.empty),
        inspect.Parameter.VAR_KEYWORD in kinds,
        any(p.kind != p.KEYWORD_ONLY for p in named),
        inspect.Parameter.VAR_POSITIONAL in kinds,
    )


def _assemble(
    names: tuple[str, ...],
    required: tuple[str, ...],
    takes_any: bool,
    has_positional: bool,
    has_star: bool,
) -> Signature:
    if has_star and not has_positional:  # the state goes to *args
        return Signature(("*", *names), required, takes_any)
    return Signature(names, required, takes_any, has_positional)
