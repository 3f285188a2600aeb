"""Chooses the build of the extension that suits this processor."""

import importlib
import os
from typing import TYPE_CHECKING


def _choose() -> str:
    if os.environ.get("KALBOUND_PORTABLE", "0") not in ("", "0"):
        return "_core"
    try:
        cpu = importlib.import_module("._cpu", __package__)
    except ModuleNotFoundError:  # built for x86-64 only
        return "_core"
    return "_core_avx2" if cpu.HAS_AVX2 else "_core"


_MODULE = _choose()

if TYPE_CHECKING:
    from . import _core as core
else:
    core = importlib.import_module("." + _MODULE, __package__)

__all__ = ["core", "instruction_set"]


def instruction_set() -> str:
    """Return "avx2" or "portable": the build of the kernels that is in use.

    Set the environment variable KALBOUND_PORTABLE=1 before the import to force the portable one.
    """
    return "avx2" if _MODULE == "_core_avx2" else "portable"
