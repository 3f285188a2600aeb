"""The measurements of a fit: one sequence or many, each with its own keywords."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from ..._base.values import Array
from ..._filter.outputs import Sizes, as_sequence
from ..._input.arrays import evaluated, is_sequence
from ..._input.marks import Marked, per_step


class Sequence(NamedTuple):
    zs: Array  # (T, m)
    keywords: dict[str, Any]

    @property
    def counts(self) -> Any:
        """How many entries each step has measured."""
        return np.count_nonzero(~np.isnan(self.zs), axis=1)


def as_sequences(zs: Any, keywords: dict[str, Any], sizes: Sizes) -> list[Sequence]:
    """Only the mark makes many: a shape cannot, as (N, T) and (T, m) look alike."""
    is_many = isinstance(zs, Marked) and zs.has_tracks
    members = _members(zs.value, "zs") if is_many else [zs]
    sequences = []
    for index, member in enumerate(members):
        measurements = _as_rows(member, f"zs[{index}]" if is_many else "zs", sizes)
        own = {name: _share(value, name, index, len(members)) for name, value in keywords.items()}
        sequences.append(Sequence(measurements, own))
    if not any(sequence.counts.any() for sequence in sequences):
        raise ValueError("zs holds no measurement to learn from")
    return sequences


def looks_like_many(zs: Any) -> bool:
    """Whether a fault may come from many sequences that lack their mark."""
    try:
        shape = np.shape(zs)
    except ValueError:  # of different lengths, or one with gaps
        return len({len(member) for member in zs if isinstance(member, Sized)}) > 1
    return len(shape) > 2 or (len(shape) == 2 and shape[1] > shape[0])


def _as_rows(zs: Any, name: str, sizes: Sizes) -> Array:
    array = as_sequence(zs, name, 1, sizes, ("log_likelihood",))
    if sum(length > 1 for length in array.shape[1:]) > 1:
        raise ValueError(f"{name} must have shape (T, m), got {array.shape}")
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def _members(value: Any, name: str) -> list[Any]:
    if hasattr(value, "columns"):
        raise TypeError(
            f"{name} is per track, but a DataFrame's first axis is usually time. Pass a list, such "
            "as [frame[column] for column in frame]"
        )
    members = value if is_sequence(value) else evaluated(value)
    if isinstance(members, (str, Mapping)) or not np.iterable(members):
        raise TypeError(f"{name} is per track, so it must have an entry for each sequence")
    return list(members)


def _share(value: Any, name: str, index: int, count: int) -> Any:
    """Return what one sequence gets of a keyword."""
    if name == "input_noise" and isinstance(value, Mapping):
        return {key: _share(own, f"{name}[{key!r}]", index, count) for key, own in value.items()}
    if not (isinstance(value, Marked) and value.has_tracks):
        return value
    given = value.value
    members = given if isinstance(given, (list, tuple, np.ndarray)) else _members(given, name)
    if len(members) != count:
        raise ValueError(f"{name} has {len(members)} tracks, but zs has {count}")
    return per_step(members[index]) if value.has_steps else members[index]
