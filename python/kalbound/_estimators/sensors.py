"""A Fusion's sensors: from the keywords of an update to a model that the extension keeps ready."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._filter.base import Filter
from .._filter.settings import model_settings, normalized
from .._input.arrays import as_angles, as_float64, is_gap
from .._input.inputs import as_input, kept_input
from .._model.callbacks import Callback
from .._model.constraints import callbacks_of
from .keywords import copied_keyword

_OF_SENSOR = ("H", "R", "h", "angles", "constraints")
_OF_FILTER = ("F", "B", "Q", "f", "input_noise")
_FROM_STAMP = frozenset(("dt", "time"))

Names = frozenset[str] | None  # None for any


class Channel(NamedTuple):
    """As the extension reads it."""

    settings: dict[str, Any]
    inputs: dict[str, Any]
    takes_time: bool
    needs_dt: bool
    step_takes: Names
    update_takes: Names


def _copy_plain(name: str, value: Any) -> Any:
    """A Python function's input need not be numbers."""
    if name in ("H", "R"):
        return as_float64(value, name).copy()
    return kept_input(as_input(value, name, False)[0])


def kept_keyword(name: str, value: Any) -> Any:
    return copied_keyword(name, value, _copy_plain)


def held_input(name: str, value: Any) -> Any:
    """Return a copy of an input, or None if it is missing.

    It is checked now: once it is in force, no step could get past a faulty one.
    """
    kept = None if is_gap(value) else kept_keyword(name, value)
    if isinstance(kept, (float, np.ndarray)) and np.asarray(kept).dtype.kind == "f":
        if np.isnan(kept).all() and np.size(kept) > 0:
            return None
        if not np.isfinite(kept).all():
            raise ValueError(f"{name} must be finite, or missing as a whole, got {value}")
    return kept


def as_sensors(sensors: Any) -> dict[Hashable, dict[str, Any]]:
    """Return a copy."""
    if not isinstance(sensors, Mapping):
        raise TypeError(f"sensors must be like dict(gps=dict(H=H, R=R)), got {sensors!r}")
    result = {}
    for name, keywords in sensors.items():
        if keywords is not None and not isinstance(keywords, Mapping):
            raise TypeError(
                f"sensors[{name!r}] must be a dict of an update's keywords, such as "
                f"dict(H=H, R=R), got {type(keywords).__name__}"
            )
        given = {key: value for key, value in (keywords or {}).items() if value is not None}
        result[name] = {key: kept_keyword(key, value) for key, value in given.items()}
    return result


def _callbacks(settings: dict[str, Any], parts: str) -> list[Callback]:
    return [settings[part] for part in parts if isinstance(settings[part], Callback)]


def _names_of(callbacks: list[Callback]) -> Names:
    found = [(callback.of_state or callback).all_names for callback in callbacks]
    return None if None in found else frozenset(name for names in found for name in names or ())


def _sensor_size(kf: Filter) -> int:
    H, R = kf._settings["H"], kf._settings["R"]
    if isinstance(H, np.ndarray):
        return len(H) if H.ndim == 2 else 1
    return len(R) if isinstance(R, np.ndarray) and R.ndim > 0 else -1


def make_channel(kf: Filter, keywords: dict[str, Any]) -> Channel:
    """Lay the keywords over the filter's arguments, as an update would."""
    for name in keywords:
        if name in _OF_FILTER or name in _FROM_STAMP or (name == "h" and "h" not in kf._arguments):
            raise TypeError(f"a sensor of a {type(kf).__name__} cannot have {name}")
    own = {name: value for name, value in keywords.items() if name in _OF_SENSOR}
    if "h" in own:
        own.setdefault("H", None)
    elif "H" in own and "h" in kf._arguments and not callable(own["H"]):
        own["h"] = None
    arguments = normalized({**kf._arguments, **own})
    if "H" in own and "R" in own:
        model_settings({**arguments, "angles": as_angles(own.get("angles"))}, kf._size, True)
    settings = model_settings(arguments, kf._size, checks_sensor=False)
    if "H" in own and "angles" not in own:
        settings["angles_size"] = _sensor_size(kf)

    callbacks = _callbacks(settings, "FBQHR") + callbacks_of(arguments["constraints"])
    takes = step_takes = _names_of(callbacks)
    if takes is not None and settings["B"] is not None:
        step_takes = takes | {"u"}
    inputs = {name: value for name, value in keywords.items() if name not in _OF_SENSOR}
    for name in inputs:
        if step_takes is not None and name not in step_takes and name != "ahead":
            raise TypeError(f"{name} is no keyword of an update: no model function takes it")
    takes_time = any("time" in (callback.all_names or ()) for callback in callbacks)
    needs_dt = any("dt" in callback.required for callback in _callbacks(settings, "HR"))
    update_takes = step_takes if kf.look_ahead else takes
    return Channel(settings, inputs, takes_time, needs_dt, step_takes, update_takes)


def check_motion(kf: Filter) -> None:
    names = _names_of(_callbacks(kf._settings, "FBQ"))
    if names is not None and "dt" not in names:
        raise TypeError(
            "a Fusion predicts by the time between its samples, so F, f or Q must be a function "
            "that takes dt, as those of kb.models are"
        )


def holdable(channels: list[Channel]) -> Names:
    """Return the names of the inputs that any of them takes."""
    found = [channel.step_takes for channel in channels]
    return None if None in found else frozenset().union(*(names or () for names in found))
