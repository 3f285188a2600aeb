"""Tells the user's code from the libraries', on the stack and in tracebacks."""

from __future__ import annotations

import dis
import functools
import sys
from collections.abc import Iterator
from types import CodeType, FrameType, MethodType, TracebackType
from typing import Any, NamedTuple

_LIBRARIES = {"numpy", "scipy", "kalbound", *sys.stdlib_module_names}


class Place(NamedTuple):
    file: str
    line: int


def package_of(module: Any) -> str:
    return str(module).partition(".")[0]


def is_library(module: Any) -> bool:
    """Say whether the module of this name holds no models. The ready-made ones are models."""
    return package_of(module) in _LIBRARIES and module != "kalbound.models"


def is_users(frame: FrameType) -> bool:
    return not is_library(frame.f_globals.get("__name__"))


def users_frames() -> Iterator[FrameType]:
    """Yield the frames of the traced function and its helpers, from the innermost."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__") != f"{__package__}.arguments":
        if is_users(frame):
            yield frame
        frame = frame.f_back


def current_place() -> Place | None:
    return next((Place(f.f_code.co_filename, f.f_lineno) for f in users_frames()), None)


def code_of(function: Any) -> CodeType | None:
    while isinstance(function, (functools.partial, MethodType)):
        function = function.__func__ if isinstance(function, MethodType) else function.func
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code if isinstance(code, CodeType) else None


def instructions_of(code: CodeType) -> Iterator[tuple[dis.Instruction, Place]]:
    starts = dict(dis.findlinestarts(code))
    line = code.co_firstlineno
    for instruction in dis.get_instructions(code):
        line = starts.get(instruction.offset) or line
        yield instruction, Place(code.co_filename, line)


def steps_of(error: BaseException) -> list[TracebackType]:
    steps, step = [], error.__traceback__
    while step:
        steps.append(step)
        step = step.tb_next
    return steps


@functools.lru_cache(maxsize=256)
def _has_handler(code: CodeType) -> bool:
    return dis.opmap["POP_EXCEPT"] in code.co_code[::2]


def may_be_caught() -> bool:
    """Say whether the traced function might catch an exception raised now."""
    return any(_has_handler(frame.f_code) for frame in users_frames())


def is_deliberate(error: BaseException) -> bool:
    """Say whether the function would raise it on numbers too, and not only on traced values."""
    last = steps_of(error)[-1]
    frame = last.tb_frame
    if not is_users(frame):  # our stand-ins raise what the originals do
        return frame.f_code.co_name in ("_raise_if_singular", "_raise_if_outside")
    is_statement = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    context = error.__context__
    is_callers = context is None or not any(s.tb_frame is frame for s in steps_of(context))
    return is_statement and (is_callers or (context is not None and is_deliberate(context)))
