"""`fit`: the noise, and inputs of the model's functions, by maximum likelihood."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from .._base.errors import NumericalError, blame, warn
from .._base.extras import import_extra
from .._base.results import _Record
from .._filter.base import Filter
from .fitting.chart import Blocks, Point, Surface, replaced
from .fitting.likelihood import Likelihood
from .fitting.outliers import without_outliers
from .fitting.restarts import maximize_widely, other_starts
from .fitting.search import Outcome, Unbounded, signs_of
from .fitting.sequences import as_sequences, looks_like_many
from .fitting.unknowns import Model

_AnyFilter = TypeVar("_AnyFilter", bound=Filter)


class FitResult(_Record, Generic[_AnyFilter]):
    """The result of `fit`.

    filter: a copy of the given filter, at the same estimate, with all that was learned built in.
        Learned inputs are defaults of its functions, which a call can still override.
    log_likelihood: that filter's on the measurements, summed over all steps and sequences.
    parameters: under the names in `learn`: the factor for "scale", the matrix for "diagonal" and
        "full", and the value of an input.
    converged: whether a new search from there found nothing better, and no slope is left.
    """

    filter: _AnyFilter
    log_likelihood: float
    parameters: dict[str, Any]
    converged: bool


def fit(
    kf: _AnyFilter, zs: Any, /, *, learn: Mapping[str, Any], progress: bool = False, **keywords: Any
) -> FitResult[_AnyFilter]:
    """Find the values under which the measurements are most likely. `kf` is left as it is.

        found = kb.fit(kf, zs, learn=dict(Q="scale", R="diagonal"), dt=0.1)

    zs: as for `run`, or `kb.per_track(sequences)` for many, which all start from the filter's x
        and P. A keyword in `kb.per_track` then has an entry for each sequence.
    learn: for Q and R, "scale", "diagonal" or "full", starting from the filter's own. A function
        has only a scale. For an input of the filter's functions, its start, as in dict(q=1.0).
        For the noise of an input, dict(input_noise=dict(u="diagonal")).
    progress: count the runs, and show the best log-likelihood so far.

    The other keywords go to `run`. It needs SciPy: install "kalbound[fit]".

    The maximum is a local one. There is a warning if the search does not converge, or if the
    measurements do not determine a parameter. With a gate, the fit is to the measurements that
    pass it. Where constraints are active, the likelihood is that of the constrained filter's
    Gaussian predictions: it tunes that filter, and need not give the true noise.
    """
    if not isinstance(kf, Filter):
        raise TypeError(f"fit needs a filter, such as a KalmanFilter, got {type(kf).__name__}")
    if "keep" in keywords:
        raise TypeError("fit() got an unexpected keyword argument 'keep'")
    import_extra("scipy.optimize", "fit", "kb.fit")
    with _counter(progress) as note:
        try:
            sequences = as_sequences(zs, keywords, kf._sizes)
            model = Model(kf, learn, sequences)
            likelihood = Likelihood(model, sequences, note)
            start = _start(likelihood)
            if model.find_covariances(likelihood, start.blocks):
                start = _start(likelihood)
        except ValueError as error:
            if looks_like_many(zs):
                blame(error, "zs is read as one sequence, and kb.per_track(zs) as many")
            raise
        outcome = _search(likelihood, start)
        runs = likelihood.runs(outcome.blocks, "log_likelihood", is_gated=True)
        total = sum(float(out.log_likelihood.sum()) for out in runs)
    _warn_of(outcome, likelihood)
    return FitResult(
        filter=model.finished(outcome.blocks),
        log_likelihood=total,
        parameters=model.parameters(outcome.blocks),
        converged=outcome.problem is None,
    )


def _start(likelihood: Likelihood) -> Point:
    """A failure here is the caller's to see, unless it comes of a start that is far off."""
    model = likelihood.model
    try:
        terms = likelihood.terms(model.start)
    except NumericalError:
        filled = [
            own if own.any() or owner.is_input else np.eye(len(own))
            for own, owner in zip(model.start, model.owners, strict=True)
        ]
        for point in other_starts(Surface(likelihood, []), filled, model.groups):
            return point
        raise
    return Point(model.start, terms, float(terms.sum()))


def _search(likelihood: Likelihood, start: Point) -> Outcome:
    model = likelihood.model
    with np.errstate(all="ignore"):  # trials may overflow
        signs = signs_of(likelihood, start.blocks, [own.form == "numbers" for own in model.owners])
        surface, likelihood.failure = Surface(likelihood, signs), None
        try:
            outcome = maximize_widely(
                surface, start, model.groups, model.is_linear, likelihood.balance
            )
            if model.gate is not None:
                outcome = without_outliers(likelihood, signs, outcome)
        except Unbounded as stop:
            outcome, likelihood.failure = stop.outcome, None
        return outcome._replace(blocks=_with_first_signs(surface, model.start, outcome.blocks))


def _with_first_signs(surface: Surface, start: Blocks, blocks: Blocks) -> Blocks:
    """An input that is only ever squared, such as a deviation, gets the sign of its start."""
    for index, sign in enumerate(surface.signs):
        if sign == 0 and (blocks[index].item() < 0) != (start[index].item() < 0):
            mirrored = replaced(blocks, index, -blocks[index])
            if surface.at(mirrored).value == surface.at(blocks).value:
                blocks = mirrored
    return blocks


def _warn_of(outcome: Outcome, likelihood: Likelihood) -> None:
    if outcome.problem:
        failure = f". A trial failed with {likelihood.failure}" if likelihood.failure else ""
        warn(f"fit did not converge, and returns its best values: {outcome.problem}{failure}")
    elif outcome.undetermined:
        labels = dict.fromkeys(likelihood.model.owners[i].label for i in outcome.undetermined)
        warn(
            f"the measurements do not determine all of {' and '.join(labels)}: "
            "other values are just as likely. Learn less, or measure more"
        )


@contextlib.contextmanager
def _counter(progress: bool) -> Iterator[Callable[[float], None]]:
    """Yield the function that is told each log-likelihood."""
    if not progress:
        yield lambda _value: None
        return
    best = -math.inf
    with import_extra("tqdm.auto", "progress", "progress=True").tqdm(unit=" runs") as bar:

        def note(value: float) -> None:
            nonlocal best
            best = max(best, value)
            bar.set_postfix_str(f"log-likelihood {best:.3f}", refresh=False)
            bar.update()

        yield note
