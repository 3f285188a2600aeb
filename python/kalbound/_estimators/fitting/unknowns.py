"""What `learn` asks for: as blocks for the search, and as the parts of a filter."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.values import Array
from ..._filter.base import Filter
from ..._filter.settings import MATRICES
from ..._input.arrays import as_choice, read_only
from ..._input.marks import Marked
from ..._model.variants import constraint_with_defaults, functions_of, scaled, takes, with_defaults
from ..._native import core
from .chart import Blocks, Terms
from .sequences import Sequence

_FORMS = ("scale", "diagonal", "full")
_PARTS = (*MATRICES, "f", "h")
_NOT_INPUTS = (*_PARTS, "x", "P", "angles", "constraints", "ahead", "keep", "progress")


class Unknown(NamedTuple):
    """One entry of `learn`. Each block is a covariance, or a number as a 1 by 1 matrix."""

    name: str
    form: str  # one of _FORMS, or "numbers"
    start: Any
    is_input_noise: bool = False
    is_input: bool = False

    @property
    def label(self) -> str:
        return f'input_noise["{self.name}"]' if self.is_input_noise else self.name

    def blocks(self) -> list[Array]:
        if self.form == "full":
            return [self.start]
        if self.form == "scale":
            return [np.ones((1, 1))]
        entries = np.diag(self.start) if self.form == "diagonal" else self.start
        return list(np.reshape(entries, (-1, 1, 1)))

    def parameter(self, blocks: Blocks) -> Any:
        if self.form == "full":
            return blocks[0]
        entries = np.ravel(blocks)
        if self.form == "diagonal":
            return np.diag(entries)
        is_number = self.form == "scale" or self.start.ndim == 0
        return float(entries[0]) if is_number else read_only(entries.reshape(self.start.shape))

    def covariance(self, parameter: Any) -> Any:
        if self.form != "scale":
            return parameter
        return scaled(self.start, parameter) if callable(self.start) else parameter * self.start


class Model:
    """A filter with unknowns. This alone knows where in a filter they go."""

    def __init__(self, kf: Filter, learn: Any, sequences: list[Sequence]) -> None:
        """A covariance that is learned moves from the sequences' keywords into the filter."""
        if not isinstance(learn, Mapping) or not all(isinstance(name, str) for name in learn):
            raise TypeError(f'learn must be like dict(Q="scale", R="diagonal"), got {learn!r}')
        self._pattern = copy.copy(kf)
        self.gate: float | None = kf.gate
        if self.gate is not None:
            self._pattern.gate = None
        bends = (getattr(kf, "f", None), getattr(kf, "h", None), kf.constraints)
        self.is_linear = not any(bends) and not _is_passed(sequences, "f", "h", "constraints")
        self.unknowns: list[Unknown] = []
        for name, wish in learn.items():
            if name in ("Q", "R"):
                self.unknowns.append(self._noise(name, wish, sequences))
            elif name == "input_noise":
                self.unknowns += self._input_noises(wish, sequences)
            else:
                self.unknowns.append(self._input(name, wish, sequences))
        self._arrange()
        if not self.start:
            raise ValueError('learn names nothing: try learn=dict(Q="scale", R="diagonal")')

    def _arrange(self) -> None:
        self.start = [block for unknown in self.unknowns for block in unknown.blocks()]
        self.owners = [unknown for unknown in self.unknowns for _ in unknown.blocks()]
        places = itertools.count()
        self.groups = [[next(places) for _ in unknown.blocks()] for unknown in self.unknowns]

    def find_covariances(self, terms: Terms, blocks: Blocks) -> bool:
        """Learn in full each input that the model takes only as a symmetric matrix.

        Return whether there is one. The blocks then have a new order.
        """

        def accepts(group: list[int], M: Array) -> bool:
            entries = M.reshape(-1, 1, 1)
            return terms([*blocks[: group[0]], *entries, *blocks[group[-1] + 1 :]]) is not None

        def is_covariance(unknown: Unknown, group: list[int]) -> bool:
            M = unknown.start
            if not unknown.is_input or M.ndim != 2 or len(M) < 2 or not np.array_equal(M, M.T):
                return False
            if not (np.diag(M) > 0).all():
                return False
            skewed = np.diag(np.diag(M))
            skewed[0, 1] = np.sqrt(M[0, 0] * M[1, 1]) / 2
            return accepts(group, (skewed + skewed.T) / 2) and not accepts(group, skewed)

        found = list(map(is_covariance, self.unknowns, self.groups))
        for position in np.flatnonzero(found):
            self.unknowns[position] = self.unknowns[position]._replace(form="full")
        self._arrange()
        return any(found)

    def _noise(self, name: str, form: Any, sequences: list[Sequence]) -> Unknown:
        given = [sequence.keywords.pop(name, None) for sequence in sequences]
        if any(own is not None for own in given):
            setattr(self._pattern, name, _one_value(name, given, sequences))
        start = getattr(self._pattern, name)
        if start is None:
            raise TypeError(f"{name} needs a start to be learned from: give it to the filter")
        sizes = {self._pattern._sizes[1]}
        if name == "R":
            sizes = {sequence.zs.shape[1] for sequence in sequences if sequence.counts.any()}
        if len(sizes) > 1 and form != "scale":
            raise ValueError(f"R can only be scaled, as the measurements have the sizes {sizes}")
        return _covariance(Unknown(name, form, start), max(sizes))

    def _input_noises(self, forms: Any, sequences: list[Sequence]) -> Iterator[Unknown]:
        if not isinstance(forms, Mapping):
            raise TypeError(f'learn["input_noise"] must be like dict(u="diagonal"), got {forms!r}')
        starts = self._pattern._arguments["input_noise"] or {}
        for name, form in forms.items():
            unknown = Unknown(name, form, starts.get(name), True)
            if _is_passed(sequences, "input_noise"):
                raise TypeError(f"to learn {unknown.label}, give it to the filter and not to fit")
            if name not in starts:
                raise TypeError(f"{unknown.label} needs a start: give it to the filter")
            if form != "scale" and unknown.start.ndim == 0:
                raise ValueError(
                    f"a number does not tell the size of {unknown.label}: "
                    'give the filter a variance for each entry, or learn its "scale"'
                )
            yield _covariance(unknown, len(np.atleast_1d(unknown.start)))

    def _input(self, name: str, start: Any, sequences: list[Sequence]) -> Unknown:
        arguments = self._pattern._arguments
        functions = [arguments[part] for part in _PARTS if callable(arguments.get(part))]
        functions += itertools.chain(*map(functions_of, self._pattern.constraints))
        if name in _NOT_INPUTS or not any(takes(function, name) for function in functions):
            raise ValueError(
                f"learn names {name!r}, which is not Q, R or input_noise, "
                "nor an input of a function that the filter itself holds"
            )
        if isinstance(start, str) or start is None:
            raise TypeError(f"learn needs a start for the input {name}, as in dict({name}=1.0)")
        if _is_passed(sequences, name):
            raise TypeError(f"{name} is both learned and passed: give its start in learn alone")
        if name in (arguments["input_noise"] or {}) or (name == "u" and arguments["B"] is not None):
            raise ValueError(f"{name} cannot be learned, as input_noise or B needs it in each call")
        return Unknown(
            name, "numbers", core.frozen(start, f"the start of {name}", 0.0), is_input=True
        )

    def _values(self, blocks: Blocks) -> Iterator[tuple[Unknown, Any]]:
        for unknown, group in zip(self.unknowns, self.groups, strict=True):
            yield unknown, unknown.parameter([blocks[index] for index in group])

    def parameters(self, blocks: Blocks) -> dict[str, Any]:
        """Return them in the layout of `learn`."""
        found: dict[str, Any] = {}
        for unknown, value in self._values(blocks):
            place = found.setdefault("input_noise", {}) if unknown.is_input_noise else found
            place[unknown.name] = value
        return found

    def trial(self, blocks: Blocks, is_gated: bool) -> tuple[Filter, dict[str, Any]]:
        """Return a new filter, and the inputs to pass to it."""
        kf, inputs = copy.copy(self._pattern), {}
        if is_gated and self.gate is not None:
            kf.gate = self.gate
        for unknown, value in self._values(blocks):
            if unknown.is_input:
                inputs[unknown.name] = value
            elif unknown.is_input_noise:
                noises = kf._arguments["input_noise"] | {unknown.name: unknown.covariance(value)}
                kf._assign("input_noise", noises)
            else:
                setattr(kf, unknown.name, unknown.covariance(value))
        return kf, inputs

    def finished(self, blocks: Blocks) -> Filter:
        """Return a filter with its gate, whose functions have the inputs as defaults."""
        kf, given = self.trial(blocks, is_gated=True)
        inputs = {name: np.asarray(value) for name, value in given.items()}
        for part in _PARTS:
            if callable(function := kf._arguments.get(part)):
                setattr(kf, part, with_defaults(function, inputs))
        constraints = [constraint_with_defaults(own, inputs) for own in kf.constraints]
        if constraints != list(kf.constraints):
            kf.constraints = constraints
        return kf


def _is_passed(sequences: list[Sequence], *names: str) -> bool:
    return any(own.keywords.get(name) is not None for own in sequences for name in names)


def _one_value(name: str, given: list[Any], sequences: list[Sequence]) -> Any:
    """Return a call's Q or R, if a filter can hold it."""
    first = given[0]
    if isinstance(first, Marked):
        varies, value = first.has_steps, first.value
    else:
        lengths = {(len(sequence.zs),) for sequence in sequences}
        varies, value = not callable(first) and np.shape(first)[:1] in lengths, first
    if varies or any(own is not first for own in given):
        raise ValueError(
            f"{name} cannot be learned if it is passed per step or per track. To scale it, give "
            f"the filter {name}=kb.trace(lambda given: given), and pass given= instead"
        )
    return value


def _covariance(unknown: Unknown, size: int) -> Unknown:
    """Check its form, and give its start in full where the form needs that."""
    label, start = unknown.label, unknown.start
    as_choice(unknown.form, f"what to learn of {label}", _FORMS)
    if unknown.form == "scale":
        if not callable(start) and not start.any():
            raise ValueError(f'{label} is zero at any scale: give it a start, or learn "diagonal"')
        return unknown
    if callable(start):
        raise ValueError(
            f'{label} is a function, so it has no "{unknown.form}" to learn: learn its "scale", '
            "or inputs that it takes, as in learn=dict(q=[1.0, 1.0])"
        )
    if start.size not in (size, size * size) and start.ndim > 0:
        raise ValueError(f"{label} must have shape ({size}, {size}), got {start.shape}")
    is_full = start.shape == (size, size)
    return unknown._replace(start=start if is_full else np.eye(size) * start.ravel())
