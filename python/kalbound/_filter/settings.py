"""From a filter's arguments to what the extension is given."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._input.arrays import as_angles, as_choice, as_flag, as_integer, as_number
from .._model.callbacks import FUNCTION_OF, Callback, as_input_noise, make_part
from .._model.constraints import as_constraints, callbacks_of
from .._model.spaces import as_space, quaternions_in
from .._native import core
from .methods import Projection, as_method, as_weight

MATRICES = ("F", "B", "Q", "H", "R")
MAX_LOOK_AHEAD = 1000

# What a filter that does not take the argument gets.
_DEFAULTS = {
    "f": None,
    "h": None,
    "linearize": "estimate",
    "iterations": 1,
    "alpha": 1.0,
    "beta": 2.0,
    "kappa": 0.0,
    "feasible_points": False,
}


def normalized(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with arrays copied and frozen: what the filter keeps and stores."""
    result = dict(arguments)
    for name in MATRICES:
        if result[name] is not None and not callable(result[name]):
            result[name] = core.frozen(result[name], name, 0.0)
    result["constraints"] = as_constraints(result["constraints"])
    result["angles"] = as_angles(result["angles"])
    result["space"] = as_space(result["space"])
    if "f" not in result and quaternions_in(result["space"]):
        raise TypeError("a Quaternion needs ExtendedKalmanFilter or UnscentedKalmanFilter")
    if result["input_noise"] is not None:
        result["input_noise"] = {
            name: core.frozen(covariance, f'input_noise["{name}"]', 0.0)
            for name, covariance in as_input_noise(result["input_noise"]).items()
        }
    result["method"] = as_method(result["method"])
    if result["prediction_weight"] is not None:
        result["prediction_weight"] = as_weight(result["prediction_weight"], "prediction_weight")
    return result


def model_settings(arguments: dict[str, Any], n: int, checks_sensor: bool) -> dict[str, Any]:
    """Return what the extension's Settings are read from.

    Unless it `checks_sensor`, H and R may disagree: they are assigned one after the other.
    """
    settings = {"constraints": arguments["constraints"], "angles": arguments["angles"]}
    settings["input_noise"] = arguments["input_noise"] or {}
    for name in MATRICES:
        settings[name] = make_part(arguments.get(FUNCTION_OF.get(name, "")), arguments[name], name)
    callbacks = [value for value in settings.values() if isinstance(value, Callback)]
    for callback in callbacks + callbacks_of(arguments["constraints"]):
        callback.prepare(n)
    H, R = settings["H"], settings["R"]
    if checks_sensor and isinstance(H, np.ndarray) and H.shape[-1:] == (n,):
        m = H.shape[0] if H.ndim == 2 else 1
        if isinstance(R, np.ndarray) and R.ndim in (1, 2) and R.shape[0] != m:
            raise ValueError(f"R must have shape ({m}, {m}), as H has {m} rows, got {R.shape}")
        if max(settings["angles"], default=-1) >= m:
            raise ValueError(f"angles holds {max(settings['angles'])}, but H has {m} rows")
    return settings


def core_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the core's Options."""
    given = {**_DEFAULTS, **arguments}
    method, weight = given["method"], given["prediction_weight"]
    if weight is not None and given["prediction"] is None:
        raise ValueError('prediction_weight needs prediction="project" or "transition"')
    for_prediction = Projection(
        method.weight if weight is None else weight,
        relinearize=method.relinearize,
        max_iterations=method.max_iterations,
    )
    gate = 0.0 if given["gate"] is None else as_number(given["gate"], "gate")
    if given["gate"] is not None and not 0 < gate < 1:
        raise ValueError(f"gate must be a probability between 0 and 1, such as 0.999, got {gate}")
    linearization = as_choice(given["linearize"], "linearize", ("estimate", "midpoint"))
    return {
        "method": method._native,
        "prediction_method": for_prediction._native,
        "prediction": as_choice(given["prediction"], "prediction", (None, "project", "transition")),
        "look_ahead": as_integer(given["look_ahead"], "look_ahead", 0, MAX_LOOK_AHEAD),
        "linearization": 2 if "alpha" in arguments else linearization,
        "iterations": as_integer(given["iterations"], "iterations", 1, 1000),
        "gate": gate,
        "space": [part._native for part in given["space"]],
        "is_nonlinear": "f" in arguments,
        **{name: as_number(given[name], name) for name in ("alpha", "beta", "kappa")},
        **{name: as_flag(given[name], name) for name in ("feasible_points", "square_root")},
    }
