"""Kalman filtering whose estimates obey what is known about the state.

Start with `KalmanFilter` and `Bounds`. Ready-made models are in `kalbound.models`, and pictures in
`kalbound.plot`.
"""

from typing import TYPE_CHECKING

from . import models
from ._base.errors import InfeasibleError, NumericalError, TraceError, TrackWarning
from ._base.results import ActiveRow, Constrained, QPResult, Report, RunResult, Status
from ._estimators.bank import FilterBank
from ._estimators.fit import FitResult, fit
from ._estimators.fusion import Fusion
from ._estimators.interacting import InteractingModels
from ._filter.kinds import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from ._filter.methods import MovingHorizon, Projection, RestrictedGain, Truncation
from ._filter.solvers import constrain, solve_qp
from ._input.marks import fixed, per_detection, per_step, per_track
from ._model.constraints import Bounds, Equality, Inequality, NonlinearEquality, NonlinearInequality
from ._model.maps import Area, Corridor
from ._model.spaces import Angle, Quaternion
from ._native import instruction_set
from ._tracing import Traced, trace

if TYPE_CHECKING:
    from . import plot as plot

__version__ = "0.1.0"

__all__ = [
    "ActiveRow",
    "Angle",
    "Area",
    "Bounds",
    "Constrained",
    "Corridor",
    "Equality",
    "ExtendedKalmanFilter",
    "FilterBank",
    "FitResult",
    "Fusion",
    "Inequality",
    "InfeasibleError",
    "InteractingModels",
    "KalmanFilter",
    "MovingHorizon",
    "NonlinearEquality",
    "NonlinearInequality",
    "NumericalError",
    "Projection",
    "QPResult",
    "Quaternion",
    "Report",
    "RestrictedGain",
    "RunResult",
    "Status",
    "TraceError",
    "Traced",
    "TrackWarning",
    "Truncation",
    "UnscentedKalmanFilter",
    "constrain",
    "fit",
    "fixed",
    "instruction_set",
    "models",
    "per_detection",
    "per_step",
    "per_track",
    "solve_qp",
    "trace",
]

# Pickles then name the public path, and private modules stay free to move.
for _name in __all__:
    if _name != "models":
        globals()[_name].__module__ = __name__


def __getattr__(name: str) -> object:
    # On first use, because Matplotlib is optional and slow to import.
    if name == "plot":
        import importlib

        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
