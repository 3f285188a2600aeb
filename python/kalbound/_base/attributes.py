"""The attributes that users put on our objects: keeping them, and noticing misspelt ones."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Container
from types import FrameType, MemberDescriptorType
from typing import Any

# One letter from a setting, but likelier to be the user's own.
_ORDINARY_WORDS = ("iteration", "predictions", "linearized", "alphas")


def slots_of(kind: type) -> dict[str, Any]:
    return {
        name: member
        for base in reversed(kind.__mro__)
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
    }


def attributes_of(instance: object, ours: Container[str]) -> dict[str, Any]:
    """Return what its dict and its slots hold, other than `ours`."""
    found = dict(getattr(instance, "__dict__", {}))
    for name, slot in slots_of(type(instance)).items():
        with contextlib.suppress(AttributeError):  # never assigned
            found[name] = slot.__get__(instance)
    return {name: value for name, value in found.items() if name not in ours}


def restore_attributes(instance: object, attributes: dict[str, Any]) -> None:
    slots = slots_of(type(instance)) if attributes else {}
    for name, value in attributes.items():
        if name in slots:
            slots[name].__set__(instance, value)
        else:
            vars(instance)[name] = value


def _is_one_slip(typed: str, real: str) -> bool:
    """Whether a letter was added, dropped, changed, or swapped with the next."""
    while typed and real and typed[0] == real[0]:
        typed, real = typed[1:], real[1:]
    is_swap = typed[:2] == real[:2][::-1] and typed[2:] == real[2:]
    return is_swap or typed[1:] in (real, real[1:]) or typed == real[1:]


@functools.lru_cache(maxsize=256)
def near_miss(kind: type, name: str) -> str | None:
    """Return the property of ours that `name`, which the class lacks, looks like a slip for."""
    declared = (vars(base).get("__annotations__", ()) for base in kind.__mro__)
    if hasattr(kind, name) or any(name in names for names in declared):
        return None
    typed = name.lower()
    may_be_slip = typed[-1:].isalpha() and typed not in _ORDINARY_WORDS
    for base in kind.__mro__:
        for real, member in vars(base).items() if base.__module__.startswith("kalbound") else ():
            if not isinstance(member, property) or real == "report":  # which is no setting
                continue
            is_long = len(real) >= 5  # short names are nearly all one letter apart
            if typed == real.lower() or (may_be_slip and is_long and _is_one_slip(typed, real)):
                return real
    return None


def is_method_of(instance: object, frame: FrameType) -> bool:
    code = frame.f_code
    return code.co_varnames[: code.co_argcount][:1] == ("self",) and (
        frame.f_locals.get("self") is instance
    )
