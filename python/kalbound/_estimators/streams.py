"""The streams of a Fusion's run, and the order in which their samples are taken."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._filter.outputs import as_sequence, index_of
from .._input.inputs import as_input
from .._input.marks import Marked
from .._input.stamps import Clock, Stamps, as_stamps


class Stream(NamedTuple):
    name: Hashable
    times: Any  # as given
    stamps: Stamps
    native: tuple[Any, ...]


def _split(given: Any, label: str) -> tuple[Any, Any, Mapping[str, Any]]:
    if isinstance(given, (tuple, list)) and len(given) in (2, 3):
        keywords = given[2] if len(given) == 3 else {}
        if isinstance(keywords, Mapping):
            return given[0], given[1], keywords
    times = index_of(given)
    if times is None:
        raise TypeError(
            f"{label} must be (times, values), (times, values, keywords), or a pandas object or "
            f"xarray DataArray with the times as its first index, got {type(given).__name__}"
        )
    if type(times).__name__ == "RangeIndex" and times.name is None and len(times) > 0:
        raise ValueError(f"{label} has row numbers for its index: call set_index on its times")
    return times, given, {}


def _by_sample(value: Any, name: str, count: int, label: str) -> Any:
    rows = as_input(value.value if isinstance(value, Marked) else value, name, True)[0]
    length = len(rows) if isinstance(rows, list) or np.ndim(rows) > 0 else None
    if length != count:
        raise ValueError(
            f"{label} has {count} times, so {name} must have as many entries, got {length}"
        )
    return rows


def as_stream(name: Hashable, given: Any, channel: int) -> Stream:
    """Channel 0 is that of the inputs."""
    label = f"streams[{name!r}]"
    times, values, keywords = _split(given, label)
    stamps = as_stamps(times, f"the time of {label}")
    if stamps.counts.ndim != 1:
        raise ValueError(f"{label} must have one axis of times, got shape {stamps.counts.shape}")
    count = len(stamps.counts)
    varying, fixed = {}, {}
    for key, value in keywords.items():
        is_fixed = not value.has_steps if isinstance(value, Marked) else not np.iterable(value)
        if is_fixed or key in ("constraints", "angles"):
            fixed[key] = value.value if isinstance(value, Marked) else value
        else:
            varying[key] = _by_sample(value, key, count, label)
    if channel == 0:
        varying[str(name)] = _by_sample(values, str(name), count, label)
        return Stream(name, times, stamps, (0, None, varying, fixed))
    zs = as_sequence(values, label, 1, (0, 0), ())
    if len(zs) != count:
        raise ValueError(f"{label} has {count} times, but {len(zs)} measurements")
    return Stream(name, times, stamps, (channel, zs, varying, fixed))


def first_stamp(streams: list[Stream]) -> Any:
    """Return the earliest, as it was given, or None if there is none."""
    filled = [stream for stream in streams if len(stream.stamps.counts) > 0]
    if not filled:
        return None
    stream = min(filled, key=lambda own: own.stamps.counts.min())
    stamp = getattr(stream.times, "iloc", stream.times)[int(stream.stamps.counts.argmin())]
    return stamp.values[()] if hasattr(stamp, "dims") else stamp  # xarray's


def merge(streams: list[Stream], clock: Clock | None) -> tuple[NDArray[Any], ...]:
    """Return each sample's time, stream and row. Equal times keep the order given."""
    if clock is None or not streams:
        return np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64)
    counts = [clock.check(own.stamps, f"the time of streams[{own.name!r}]") for own in streams]
    lengths = np.array([len(own) for own in counts], np.int64)
    times = np.concatenate(counts)
    order = np.argsort(times, kind="stable").astype(np.int64, copy=False)
    sources = np.repeat(np.arange(len(streams), dtype=np.int64), lengths)[order]
    return times[order], sources, order - (np.cumsum(lengths) - lengths)[sources]
