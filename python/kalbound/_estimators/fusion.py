"""Sensors at their own rates, whose samples may arrive late."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._base.attributes import attributes_of, restore_attributes
from .._base.errors import blame
from .._base.frames import Labels
from .._base.results import Report, RunResult
from .._base.storage import FORMAT, opened
from .._base.values import Array, reduce_with_state
from .._filter.base import Filter, quaternions_of
from .._filter.outputs import allocate, as_keep, tracked
from .._input.stamps import Clock, as_delay
from .._native import core
from .sensors import as_sensors, check_motion, holdable, make_channel
from .streams import as_stream, first_stamp, merge

_OWN_ATTRIBUTES = (
    *("_pattern", "_sensors", "_max_delay", "_clock", "_stored_report"),
    *("_channels", "_numbers", "_inputs"),
)


class Fusion(core.FusionCore):
    """A copy of the filter `kf`, fed by named sensors with time stamps.

    sensors: each name with the keywords of its update, such as `dict(gps=dict(H=H, R=25))`. What
        a sensor leaves out is the filter's own.
    time: that of the filter's estimate: seconds, a `datetime`, a `datetime64` or a pandas stamp.
        By default, that of the first sample.
    max_delay: how late a sample may be, in seconds or as a timedelta. It then gives exactly what
        it would have given in order. An older one is skipped.

    The model's functions get `dt`, the seconds since the sample before.
    """

    def __init__(
        self,
        kf: Filter,
        sensors: Mapping[Any, Mapping[str, Any] | None],
        *,
        time: Any = None,
        max_delay: Any = 0.0,
    ) -> None:
        if "_pattern" in vars(self):
            raise TypeError("this Fusion has been initialised already")
        if not isinstance(kf, Filter):
            raise TypeError(f"kf must be a filter such as kb.KalmanFilter, got {type(kf).__name__}")
        check_motion(kf)
        self._open(copy.copy(kf), as_sensors(sensors), as_delay(max_delay, "max_delay"))
        self._stored_report = kf.report
        self._start(time)

    def _open(self, kf: Filter, sensors: dict[Hashable, dict[str, Any]], max_delay: float) -> None:
        # The extension borrows from these, so they live exactly as long as it uses them.
        self._channels = [make_channel(kf, {})]
        for name, keywords in sensors.items():
            try:
                self._channels.append(make_channel(kf, keywords))
                core.check_channel(kf, self._channels[-1])
            except (TypeError, ValueError) as error:
                blame(error, f"sensors[{name!r}]")
                raise
        self._numbers = {name: number + 1 for number, name in enumerate(sensors)}
        self._inputs = holdable(self._channels)
        core.FusionCore.__init__(self, kf, self._channels, self._numbers, self._inputs, max_delay)
        self._pattern, self._sensors, self._max_delay = kf, sensors, max_delay

    def _start(self, time: Any) -> None:
        clock = None if time is None else Clock(time)
        native, start = (clock.native(), clock.start) if clock else (None, (0, 0.0))
        self._start_clock(native, *start)
        self._clock = clock

    @contextlib.contextmanager
    def _started(self, time: Any) -> Iterator[None]:
        """Start the clock if it has not been, unless the first sample then fails."""
        is_new = self._clock is None
        if is_new:
            self._start(time)
        try:
            yield
        except BaseException as error:
            if is_new and getattr(error, "step", 0) == 0:
                self._start(None)
            raise

    # The extension calls these two.
    def _start_with(self, verb: str, time: Any, given: list[Any], keywords: dict[str, Any]) -> Any:
        with self._started(time):
            return getattr(core.FusionCore, verb)(self, *given, **keywords)

    def _stamp(self, time: Any) -> tuple[int, float]:
        assert self._clock is not None
        stamp = self._clock.read(time)
        if self._clock.has_dates:
            self._learn_stamps(self._clock.native(time))
        return stamp

    @property
    def x(self) -> Array:
        """The newest estimate, which is feasible."""
        return self._get_x()

    @property
    def P(self) -> Array:
        """Its covariance."""
        return self._get_P()

    @property
    def time(self) -> Any:
        """Its time: seconds, or a date like the first stamp. None until there has been one."""
        return self._clock and self._clock.write(*self._get_time())

    @property
    def max_delay(self) -> float:
        """How late a sample may be, in seconds."""
        return self._max_delay

    @property
    def skipped(self) -> int:
        """How many samples have come too late."""
        return self._get_skipped()

    @property
    def report(self) -> Report:
        """On the last sample given, at its own time. A skipped one has `Status.TOO_LATE`."""
        return self._get_report() or copy.deepcopy(self._stored_report)

    @property
    def filter(self) -> Filter:
        """A copy of the filter, at the newest estimate."""
        return self._filter_at(True)

    def _filter_at(self, is_newest: bool) -> Filter:
        kf = copy.copy(self._pattern)
        self._export(kf, is_newest)
        return kf

    def run(
        self,
        streams: Mapping[Any, Any],
        *,
        keep: str | Iterable[str] | None = None,
        progress: bool = False,
    ) -> RunResult:
        """Take all samples of the streams in the order of time, in one native loop.

        Each sensor's or input's name maps to `(times, values)`, or to a pandas object with the
        times as its index. `(times, values, dict(R=R))` adds keywords, with an entry for each
        sample unless they are `kb.fixed`. Samples with equal times are taken in the streams' order.

        The result has a row for each sample, with its `time` and its `source`. `keep` and
        `progress` are a filter's, and so is what happens if a sample fails.
        """
        names = as_keep(keep)
        if not isinstance(streams, Mapping):
            raise TypeError(f"streams must be like dict(gps=(times, zs)), got {type(streams)}")
        found = [as_stream(name, given, self._channel_of(name)) for name, given in streams.items()]
        with self._started(first_stamp(found)):
            times, sources, rows = merge(found, self._clock)
            outputs = allocate(times.shape, self._pattern._sizes, names)
            outputs["time"] = times.view("datetime64[ns]") if times.dtype.kind == "i" else times
            outputs["source"] = np.fromiter(streams, object, len(found))[sources]
            with tracked(outputs, len(times), progress) as note:
                self._run([own.native for own in found], sources, rows, times, outputs, note)
        labels = Labels(
            quaternions_of(self._pattern), zone=self._clock.zone if self._clock else None
        )
        return RunResult(**outputs)._labelled(labels)

    def _channel_of(self, name: Any) -> int:
        is_input = isinstance(name, str) and (self._inputs is None or name in self._inputs)
        if name not in self._numbers and not is_input:
            raise ValueError(
                f"streams[{name!r}] is neither one of the sensors {list(self._numbers)}, nor an "
                "input that a model function takes"
            )
        return self._numbers.get(name, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "filters": (self._filter_at(False), self._filter_at(True)),
            "sensors": self._sensors,
            "max_delay": self._max_delay,
            "start": self._clock and self._clock.first,
            "samples": self._save(),
            "skipped": self.skipped,
            "report": self.report,
            "attributes": attributes_of(self, _OWN_ATTRIBUTES),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_pattern" in vars(self):
            raise TypeError("a stored state can only be opened in a new Fusion")
        with opened(state, "fusion") as stored:
            oldest, newest = stored["filters"]
            self._open(oldest, as_sensors(stored["sensors"]), stored["max_delay"])
            self._start(stored["start"])
            self._restore(stored["samples"], newest, stored["skipped"])
            self._stored_report = stored["report"]
            restore_attributes(self, stored["attributes"])

    def __repr__(self) -> str:
        if "_pattern" not in vars(self):
            return f"<uninitialised {type(self).__name__}>"
        return f"<{type(self).__name__} of {list(self._numbers)} at {self.time}, {self._pattern!r}>"
