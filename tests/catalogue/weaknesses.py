"""Where a method, computed rightly, is a poor estimator. docs/methods.md warns of each.

These cases must still be feasible, with a valid P. They are not scored against the truth.
"""

from .choices import HORIZON, OPTIONS
from .models import ALL_MODELS


def weakness(choice):
    model, option = ALL_MODELS[choice["model"]], (OPTIONS | HORIZON)[choice["option"]]
    is_quiet = choice["noise"] in ("tiny", "zero")
    if not option.minds_P and (model.has_limits or model.move):
        return "a fixed weight moves the state against P's correlations"
    if choice["kind"] == "feasible_points" and model.has_limits:
        return "projected points count the same limit at every step"
    if choice["option"] == "truncation_fed_back" and model.has_limits:
        return "it counts the same limit at every step"
    if choice["kind"] == "midpoint" and callable(model.transition) and is_quiet:
        return "the midpoint's F is not the derivative of f, and only noise covers the difference"
    return None
