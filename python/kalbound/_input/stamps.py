"""Time stamps as people have them. Dates become whole nanoseconds, so that no digit is lost."""

from __future__ import annotations

import datetime
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import as_float64, is_gap, is_sequence
from .durations import DURATIONS

_NAIVE_EPOCH = datetime.datetime(1970, 1, 1)
_AWARE_EPOCH = _NAIVE_EPOCH.replace(tzinfo=datetime.timezone.utc)
_MICROSECOND = datetime.timedelta(microseconds=1)
_DATES = (datetime.date, np.datetime64)


class Stamps(NamedTuple):
    """Float64 seconds, or int64 nanoseconds since 1970."""

    counts: NDArray[Any]
    # Whether they had a time zone. NumPy's dates do not say, and go with either kind.
    has_zone: bool | None = None

    @property
    def are_dates(self) -> bool:
        return self.counts.dtype.kind == "i"


def _check_present(is_missing: NDArray[np.bool_], name: str) -> None:
    for row in np.flatnonzero(is_missing)[:1]:
        place = f" at row {row}" if is_missing.ndim else ""
        raise ValueError(f"{name} must be a finite time, but is missing or infinite{place}")


def _from_datetime64(dates: NDArray[Any], name: str) -> NDArray[np.int64]:
    _check_present(np.isnat(dates), name)
    fault = ValueError(f"{name} must be in the years 1678 to 2261, and in whole nanoseconds")
    try:
        exact = dates.astype("datetime64[ns]")
    except OverflowError:
        raise fault from None
    if (exact.astype(dates.dtype) != dates).any():
        raise fault
    return exact.astype(np.int64)


def _as_datetime64(date: Any) -> np.datetime64:
    if hasattr(date, "to_datetime64"):  # pandas' has nanoseconds
        return np.datetime64(date.to_datetime64())
    if isinstance(date, datetime.datetime):
        epoch = _NAIVE_EPOCH if date.utcoffset() is None else _AWARE_EPOCH
        return np.datetime64((date - epoch) // _MICROSECOND, "us")
    return np.datetime64(date)


def _from_objects(entries: list[Any], shape: tuple[int, ...], name: str) -> Stamps:
    _check_present(np.reshape([is_gap(entry) for entry in entries], shape), name)
    if not all(isinstance(entry, _DATES) for entry in entries):
        raise TypeError(f"{name} mixes dates with other values")
    zones = {e.utcoffset() is not None for e in entries if isinstance(e, datetime.datetime)}
    if len(zones) > 1:
        raise TypeError(f"{name} mixes dates that have a time zone with dates that have none")
    dates = np.array([_as_datetime64(entry) for entry in entries]).reshape(shape)
    return Stamps(_from_datetime64(dates, name), zones.pop() if zones else None)


def as_stamps(value: Any, name: str) -> Stamps:
    """Convert one stamp, or a sequence of them. A timedelta is its seconds."""
    if isinstance(value, _DATES):
        return _from_objects([value], (), name)
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:  # pandas'
        return Stamps(_from_datetime64(np.asarray(value, f"M8[{value.dtype.unit}]"), name), True)
    array = np.array(value, dtype=object) if is_sequence(value) else np.asarray(value)
    if array.dtype.kind == "M":
        is_pandas = hasattr(value, "dt") or hasattr(value, "tz")
        has_zone = False if is_pandas and not hasattr(value, "dims") else None
        return Stamps(_from_datetime64(array, name), has_zone)
    entries = array.ravel().tolist() if array.dtype.kind == "O" else []
    if any(isinstance(entry, _DATES) for entry in entries):
        return _from_objects(entries, array.shape, name)
    if array.dtype.kind in "US" or any(isinstance(entry, str) for entry in entries):
        raise TypeError(f"{name} holds text: parse it first, as with pandas.to_datetime")
    seconds = as_float64(value, name, True)
    _check_present(~np.isfinite(seconds), name)
    return Stamps(seconds)


class Clock:
    """The kind of time of a first stamp, which all later ones must share."""

    def __init__(self, first: Any) -> None:
        self.first = first
        start = self._single(as_stamps(first, "time"))
        self.has_dates, self.has_zone = start.are_dates, start.has_zone
        self.start = self.read(first)

    @staticmethod
    def _single(stamps: Stamps) -> Stamps:
        if stamps.counts.ndim > 0:
            raise ValueError(f"time must be one time stamp, got shape {stamps.counts.shape}")
        return stamps

    def check(self, stamps: Stamps, name: str) -> NDArray[Any]:
        """Return their counts, if they are of this clock."""
        if stamps.counts.size == 0:
            return stamps.counts.astype(np.int64 if self.has_dates else np.float64)
        if stamps.are_dates != self.has_dates:
            kind = "dates" if self.has_dates else "seconds"
            raise TypeError(f"{name} must be in {kind}, as the first time stamp is: {self.first!r}")
        if {stamps.has_zone, self.has_zone} == {False, True}:
            raise TypeError(
                f"{name} must have {'a' if self.has_zone else 'no'} time zone, as the first time "
                f"stamp has{'' if self.has_zone else ' none'}: {self.first!r}"
            )
        return stamps.counts

    def read(self, value: Any) -> tuple[int, float]:
        """Return the extension's Stamp."""
        if not self.has_dates and type(value) is int:
            return 0, float(value)
        count = self.check(self._single(as_stamps(value, "time")), "time")
        return (int(count), 0.0) if self.has_dates else (0, float(count))

    def native(self, like: Any = None) -> tuple[Any, ...]:
        """Return what the extension needs to read stamps by itself, those `like` this one too."""
        if not self.has_dates:
            return True, None, None, None
        has_zone = self.has_zone
        if has_zone is None and isinstance(like, datetime.datetime):
            has_zone = like.tzinfo is not None
        timestamp = next((type(t) for t in (like, self.first) if hasattr(t, "to_datetime64")), None)
        return False, _AWARE_EPOCH if has_zone else _NAIVE_EPOCH, np.datetime64, timestamp

    @property
    def zone(self) -> datetime.tzinfo | None:
        return getattr(self.first, "tzinfo", None)

    def write(self, nanoseconds: int, seconds: float) -> Any:
        """Return a stamp of the first one's type, if that can hold it."""
        if not self.has_dates:
            return seconds
        if hasattr(self.first, "to_datetime64"):
            return type(self.first)(nanoseconds, tz=self.zone)
        if not isinstance(self.first, datetime.datetime) or nanoseconds % 1000:
            return np.datetime64(nanoseconds, "ns")
        elapsed = nanoseconds // 1000 * _MICROSECOND
        if self.has_zone:
            return (_AWARE_EPOCH + elapsed).astimezone(self.zone)
        return _NAIVE_EPOCH + elapsed


def as_delay(value: Any, name: str) -> float:
    """Return seconds, which may be infinite."""
    if not isinstance(value, DURATIONS) and (isinstance(value, bool) or np.ndim(value) > 0):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, got {value!r}")
    seconds = float(as_float64(value, name))
    if math.isnan(seconds) or seconds < 0:
        raise ValueError(f"{name} must not be negative or NaN, got {value!r}")
    return seconds
