"""Records a NumPy function as a list of operations, for the core to evaluate and differentiate."""

from ._symbols import time_step
from ._traced import Traced, trace

__all__ = ["Traced", "time_step", "trace"]
