"""The log-likelihood of the sequences, as a function of the search's blocks."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.errors import NumericalError, blame
from ..._base.results import RunResult
from ..._base.values import Array
from ..._input.marks import fixed
from .chart import Blocks
from .sequences import Sequence
from .unknowns import Model

# The search holds the terms once for each parameter, so beyond this many they are pooled.
_MAX_TERMS = 20_000


class Likelihood:
    """`excess` has, for each sequence, how much more than once each step's NIS counts."""

    def __init__(
        self,
        model: Model,
        sequences: list[Sequence],
        note: Callable[[float], None],
        excess: list[Array] | None = None,
    ) -> None:
        self.model, self.sequences, self.note, self.excess = model, sequences, note, excess
        self.failure: str | None = None  # the last one
        self._pool = -(-sum(len(sequence.zs) for sequence in sequences) // _MAX_TERMS)

    @functools.cached_property
    def _count(self) -> int:
        return sum(int(sequence.counts.sum()) for sequence in self.sequences)

    def runs(self, blocks: Blocks, *keep: str, is_gated: bool = False) -> Iterator[RunResult]:
        trial, inputs = self.model.trial(blocks, is_gated)
        marked = {name: fixed(value) if np.ndim(value) else value for name, value in inputs.items()}
        for index, (zs, keywords) in enumerate(self.sequences):
            kf = copy.copy(trial) if index + 1 < len(self.sequences) else trial
            try:
                yield kf.run(zs, keep=keep, **(keywords | marked))
            except Exception as error:
                if len(self.sequences) > 1:
                    blame(error, f"sequence {index}")
                raise

    def terms(self, blocks: Blocks) -> Array:
        """Return the log-likelihood step by step."""
        parts = []
        keep = ("log_likelihood",) if self.excess is None else ("log_likelihood", "nis")
        for index, out in enumerate(self.runs(blocks, *keep)):
            own = out.log_likelihood
            if self.excess is not None:
                own -= self.excess[index] * np.where(np.isnan(out.nis), 0, out.nis) / 2
            if self._pool > 1:
                own = np.add.reduceat(own, np.arange(0, len(own), self._pool))
            parts.append(own)
        terms: Array = np.concatenate(parts)
        total = float(terms.sum())
        if not np.isfinite(total):
            raise NumericalError(f"the log-likelihood is {total}")
        self.note(total)
        return terms

    def balance(self, blocks: Blocks) -> tuple[float, float]:
        """Return the factor on all noise that makes the mean NIS right, and the log-likelihood.

        That is exact for a linear filter that has forgotten its start, and else a guess.
        """
        try:
            runs = list(self.runs(blocks, "log_likelihood", "nis"))
        except MemoryError:
            raise
        except Exception:
            return 1.0, -math.inf
        total = sum(float(out.log_likelihood.sum()) for out in runs)
        nis = sum(float(np.nansum(out.nis)) for out in runs)
        if not 0 < nis < math.inf:
            return 1.0, -math.inf
        self.note(total)
        factor = nis / self._count
        return factor, total + (nis - self._count * (1 + math.log(factor))) / 2

    def __call__(self, blocks: Blocks) -> Array | None:
        """Return the terms, or None where the filter or a user's function refuses the values."""
        try:
            return self.terms(blocks)
        except MemoryError:
            raise
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}"
            return None
