"""The NIS of a run, beside the chi-square bands that a tuned filter keeps it in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import import_extra
from .._base.results import RunResult
from .._base.values import Array
from .._input.arrays import as_float64


class Banded(NamedTuple):
    """Each is per degree of freedom, so a tuned filter's values have a mean of one."""

    values: Array
    lower: Array
    upper: Array


def degrees_of(result: RunResult, measurements: Any, degrees: Any) -> Array:
    """Return each step's degrees of freedom, or zero for one that has no NIS to show."""
    if not isinstance(result, RunResult):
        raise TypeError(f"result must be that of a run, got {type(result).__name__}")
    if result.nis is None or np.ndim(result.nis) != 1:
        raise ValueError("result must hold nis of shape (T,): one filter's run, with nis kept")
    if np.isnan(result.nis).all():
        raise ValueError("result has no step with a measurement, and so no NIS to draw")
    if (measurements is None) == (degrees is None):
        raise TypeError("the band needs either the measurements, or their size as degrees=")
    if measurements is not None:
        is_measured = ~np.isnan(np.atleast_1d(as_float64(measurements, "measurements", True)))
        degrees = is_measured.sum(axis=tuple(range(1, is_measured.ndim)))
    elif isinstance(degrees, Mapping):
        if result.source is None or not set(degrees) <= set(result.source):
            raise ValueError(f"degrees names {list(degrees)}: those must be a Fusion's sources")
        degrees = [degrees.get(source, 0) for source in result.source]
    counts = as_float64(degrees, "degrees")
    if counts.shape not in ((), result.nis.shape):
        raise ValueError(f"result has {len(result.nis)} steps, but got {len(counts)} for its band")
    if (counts < 0).any() or (counts % 1 != 0).any() or not counts.any():
        raise ValueError("degrees must be the number of entries that a step has measured")
    return np.where(np.isnan(result.nis), 0, counts)


def banded(nis: Array, degrees: Array, probability: float) -> Banded:
    """All three are NaN without degrees."""
    if not 0 < probability < 1:
        raise ValueError(f"probability must be between 0 and 1, such as 0.95, got {probability}")
    quantile = import_extra("scipy.special", "plot", "kalbound.plot.nis").chdtri  # of the top tail
    distinct, places = np.unique(degrees, return_inverse=True)
    counts = np.where(distinct > 0, distinct, np.nan)
    ends = [quantile(counts, (1 + side * probability) / 2) / counts for side in (1, -1)]
    return Banded(nis / counts[places], *(end[places] for end in ends))


def moving_sums(values: Array, window: int) -> Array:
    """Return one sum for each full window. A cumulative sum would lose them after a huge value."""
    return np.convolve(values, np.ones(window), "valid") if len(values) >= window else values[:0]
