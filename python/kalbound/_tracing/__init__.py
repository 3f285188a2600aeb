"""Records a NumPy function as a list of operations, for the core to evaluate and differentiate."""

from .symbols import time_step
from .traced import Traced, trace

__all__ = ["Traced", "time_step", "trace"]
