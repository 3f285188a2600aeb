"""Fitting a filter that has a gate.

A gated measurement costs nothing, so a search with the gate on would shrink the noise until all are
gated. Instead it runs without the gate, on the measurements that the gate let through at the last
optimum, until those no longer matter. They lack their tails, so their NIS counts 1 / E[NIS / m]
times, where the mean is that of a chi-square variable within the gate.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.extras import import_extra
from ..._base.results import Status
from .chart import Surface
from .likelihood import Likelihood
from .search import Outcome, maximize

_MAX_PASSES = 30
_FIRST_GATE = 0.9
_LOST = 20  # gated measurements at the end of a sequence
_SETTLED = 0.02  # what a pass may gain: that is a fifth of a standard error


def without_outliers(whole: Likelihood, signs: list[int], outcome: Outcome) -> Outcome:
    """Go on from the fit to all measurements."""
    gate = whole.model.gate
    assert gate is not None
    rejected = _suspects(whole, outcome)
    outcome, _ = _refit(whole, signs, outcome, rejected, _FIRST_GATE)
    seen = set()
    for _ in range(_MAX_PASSES):
        runs = whole.runs(outcome.blocks, "status", is_gated=True)
        rejected = [(out.status & Status.GATED) != 0 for out in runs]
        key = np.flatnonzero(np.concatenate(rejected)).tobytes()
        if key in seen:  # the same again, or a few on the gate's edge that come and go
            break
        seen.add(key)
        outcome, gain = _refit(whole, signs, outcome, rejected, gate)
        if gain < _SETTLED:
            break
    else:
        return outcome._replace(problem="the gate keeps changing which measurements it rejects")
    return outcome._replace(problem=_lockout(whole, rejected, gate) or outcome.problem)


def _lockout(whole: Likelihood, rejected: list[Any], gate: float) -> str | None:
    """Tell if the filter has lost the track: what the gate rejects then are no outliers."""
    pairs = zip(rejected, whole.sequences, strict=True)
    measured = [own[sequence.counts > 0] for own, sequence in pairs]
    if (share := np.concatenate(measured).mean()) > 1 - gate / 2:
        return (
            f"the gate rejects {share:.0%} of the measurements. "
            "If the first is an outlier, which a wide P lets through, mark it as missing"
        )
    passed = (np.flatnonzero(np.r_[True, ~own, True]) for own in measured)
    if (longest := max(np.diff(own).max() - 1 for own in passed)) >= _LOST:
        return f"the gate rejects {longest} measurements in a row, as if the track were lost"
    return None


def _special() -> Any:
    return import_extra("scipy.special", "fit", "kb.fit")


def _suspects(whole: Likelihood, outcome: Outcome) -> list[Any]:
    """Outliers may have widened the noise enough to pass the gate, so judge by the median NIS."""
    quantile = _special().chdtri  # of the upper tail
    nis = [out.nis for out in whole.runs(outcome.blocks, "nis")]
    counts = [np.maximum(sequence.counts, 1) for sequence in whole.sequences]
    typical = np.nanmedian(np.concatenate(nis) / quantile(np.concatenate(counts), 0.5))
    limits = [typical * quantile(own, 1 - _FIRST_GATE) for own in counts]
    return [own > limit for own, limit in zip(nis, limits, strict=True)]


def _refit(
    whole: Likelihood, signs: list[int], outcome: Outcome, rejected: list[Any], gate: float
) -> tuple[Outcome, float]:
    """Also return what that has gained."""
    special, kept, excess = _special(), [], []
    for sequence, own in zip(whole.sequences, rejected, strict=True):
        kept.append(sequence._replace(zs=np.where(own[:, None], np.nan, sequence.zs)))
        degrees = np.arange(1, sequence.zs.shape[1] + 1)
        weights = gate / special.chdtr(degrees + 2, special.chdtri(degrees, 1 - gate))
        excess.append(np.append(0, weights - 1)[sequence.counts])
    surface = Surface(Likelihood(whole.model, kept, whole.note, excess), signs)
    start = surface.at(outcome.blocks)
    if not np.isfinite(start.value):
        return outcome._replace(problem="the filter fails without the gated measurements"), 0.0
    outcome = maximize(surface, start)
    return outcome, outcome.value - start.value
