"""Records a NumPy function as a list of operations, for the core to evaluate and differentiate."""

from . import rules as rules  # they register themselves
from .symbols import time_step
from .traced import Traced, trace

__all__ = ["Traced", "time_step", "trace"]
