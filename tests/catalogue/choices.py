"""The filters, the options and the other things that vary, and which of them go together."""

from typing import NamedTuple

import numpy as np

import kalbound as kb


class Kind(NamedTuple):
    """A filter, and how it is given the model's functions."""

    cls: type
    functions: str  # "matrices", "traced", "callbacks" with Jacobians, or "differenced"
    arguments: dict = {}  # noqa: RUF012
    in_bank: bool = False
    scales: tuple = ()  # of Q, in interacting models
    is_optimal: bool = True  # as for an option

    @property
    def is_slow(self):
        return self.functions in ("callbacks", "differenced")


KINDS = {
    "linear": Kind(kb.KalmanFilter, "matrices"),
    "extended": Kind(kb.ExtendedKalmanFilter, "callbacks"),
    "differenced": Kind(kb.ExtendedKalmanFilter, "differenced"),
    "traced": Kind(kb.ExtendedKalmanFilter, "traced"),
    "iterated": Kind(kb.ExtendedKalmanFilter, "traced", {"iterations": 3}),
    "midpoint": Kind(
        kb.ExtendedKalmanFilter, "traced", {"linearize": "midpoint"}, is_optimal=False
    ),
    "unscented": Kind(kb.UnscentedKalmanFilter, "traced"),
    "feasible_points": Kind(
        kb.UnscentedKalmanFilter, "traced", {"feasible_points": True}, is_optimal=False
    ),
    "bank": Kind(kb.ExtendedKalmanFilter, "traced", in_bank=True),
}
# It is combined by itself, with fewer options.
INTERACTING = {
    "interacting": Kind(kb.ExtendedKalmanFilter, "traced", scales=(0.7, 1.4), is_optimal=False)
}


class Option(NamedTuple):
    """The filter's arguments, given the size of a unit of each state, and what they promise."""

    arguments: object = lambda _units: {}
    is_optimal: bool = True  # on equalities it is the filter in reduced coordinates
    minds_P: bool = True  # it projects in P's metric
    has_units: bool = False  # its result depends on them
    is_exact: bool = True  # its states meet curved constraints
    variance: float | None = None  # of soft constraints, as a fraction of a usual guess's
    feeds_back: bool = True
    smooths: bool = False
    takes_inequalities: bool = True
    suits: object = lambda _model: True


def method(method, **promises):
    return Option(lambda _units: {"method": method}, **promises)


def weighted(units):
    size = len(units)
    return {"method": kb.Projection((np.eye(size) + 0.2) * np.outer(units, units))}


OPTIONS = {
    "covariance": Option(),
    "identity": method(kb.Projection("identity"), is_optimal=False, minds_P=False, has_units=True),
    "matrix": Option(weighted, is_optimal=False, minds_P=False),
    "not_fed_back": method(kb.Projection(feedback=False), is_optimal=False, feeds_back=False),
    "anytime": method(kb.Projection(max_iterations=2), suits=lambda model: not model.is_curved),
    "linearized_once": method(
        kb.Projection(relinearize=False), is_exact=False, suits=lambda model: model.is_curved
    ),
    "restricted_gain": Option(
        lambda _units: {"method": kb.RestrictedGain(), "prediction": "project"},
        is_optimal=False,
        minds_P=False,
        has_units=True,
    ),
    "truncation": method(kb.Truncation(), is_optimal=False, feeds_back=False),
    "truncation_fed_back": method(kb.Truncation(feedback=True)),
    "projected_prediction": Option(lambda _units: {"prediction": "project"}),
    "projected_transition": Option(
        lambda _units: {"prediction": "transition"},
        is_optimal=False,
        takes_inequalities=False,
        suits=lambda model: not model.has_limits,
    ),
    "look_ahead": Option(
        lambda _units: {"look_ahead": 2}, is_optimal=False, suits=lambda model: not model.move
    ),
    "gate": Option(lambda _units: {"gate": 1 - 1e-9}),
    "soft": Option(is_optimal=False, is_exact=False, variance=0.1),
    "smooth": Option(smooths=True),
}
# It takes only some kinds of filter, and so is combined by itself.
HORIZON = {"horizon": method(kb.MovingHorizon(4))}

FORMS = {"covariance": False, "square_root": True}
# One `run`; the same with gaps; or a prediction and then two updates, each with half of z.
SCHEDULES = ("run", "gaps", "updates")
ORIGINS = {"zero": (0, 0), "utm": (5e5, 5.4e6), "ecef": (4.2e6, -4.7e6)}
UNITS = {"same": (1,), "millimetres": (1e-3,), "mixed": (1e3, 1e-4, 1, 1e6, 1e-2)}
