"""The most probable feasible trajectory: the core's smoother, one sparse QP, and iteration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InfeasibleError, NumericalError
from .._base.results import RunResult, Status
from .._base.values import Array
from .._model.callbacks import is_of_state
from .._model.constraints import (
    Bounds,
    Constraint,
    Inequality,
    NonlinearEquality,
    as_constraints,
    callbacks_of,
)
from .._native import core
from .outputs import OUTPUTS, Sizes, allocate, as_sequence, check_memory, tracked
from .trajectory_qp import Chain, deviations_of, most_probable

_MAX_ITERATIONS = 200
# On the largest change of a state in one iteration, in its own standard deviations.
_CONVERGED = 1e-7
_GOOD_ENOUGH = 1e-5  # once they no longer shrink
_COARSEST = 1e-2  # the same, where the last digits of a state are that large beside its deviation


class Subject(NamedTuple):
    """What the smoother needs of a filter."""

    core: core.FilterCore
    arguments: dict[str, Any]
    sizes: Sizes
    # The filter's own estimates for these measurements and keywords. It does not advance.
    filtered: Callable[[Array, dict[str, Any]], Array]


class _Problem:
    def __init__(self, kf: Subject, zs: Array, keywords: dict[str, Any]) -> None:
        steps, n = len(zs), kf.sizes[1]
        check_memory((steps,), kf.sizes, ("x", "x", "P", "P", "P"))
        self.kf, self.zs, self.keywords = kf, zs, keywords
        self.outputs = allocate((steps,), kf.sizes, ("nis", "log_likelihood", "status", "active"))
        self.chain = Chain(np.empty((steps + 1, n)), *(np.empty((steps + 1, n, n)) for _ in "PJB"))
        # In a space, the trajectory is in coordinates about these states.
        self.anchors = np.empty((steps + 1, kf.sizes[0])) if kf.arguments["space"] else None

    def solve(self, about: Array | None) -> Array:
        """Return the optimum, with the starting state, of the problem linearised about `about`."""
        with tracked({}, len(self.zs)) as note:
            rows = self.kf.core._smooth(
                self.zs, self.keywords, self.outputs, (*self.chain, self.anchors), about, note
            )
        trajectory, self.outputs["active"] = most_probable(self.chain, **rows)
        return trajectory

    def iterate(self) -> Array:
        """Gauss-Newton from the filter's own estimates, damped where it overshoots."""
        about = np.vstack([self.kf.core._get_x(), self.kf.filtered(self.zs, self.keywords)])
        if self.anchors is not None:
            self.anchors[:] = about
            self.anchors[0] = self.kf.core._save()[0][0]  # what the filter carries
            about = self.kf.core._coordinates(about, self.anchors)
        damping, earlier = 1.0, None
        for _ in range(_MAX_ITERATIONS):
            target = self.solve(about)
            deviations = deviations_of(self.chain.P)
            step = (target - about) / (deviations + 1e-7 * np.abs(target))
            size = np.abs(step).max()
            noise = np.clip(1e-12 * np.abs(target / deviations).max(), _GOOD_ENOUGH, _COARSEST)
            if size < _CONVERGED or (earlier is not None and np.abs(earlier).max() <= size < noise):
                return target
            if earlier is not None:  # Aitken's estimate of the damping that ends an oscillation
                change = step - earlier
                damping *= -float(np.vdot(earlier, change) / (np.vdot(change, change) + 1e-300))
                damping = min(max(damping, 0.02), 1.0) if damping > 0 else 1.0
            about, earlier = about + damping * (target - about), step
        self.outputs["status"] |= np.uint16(Status.NOT_CONVERGED)
        return about


def smooth(kf: Subject, zs: Any, keep: tuple[str, ...], keywords: dict[str, Any]) -> RunResult:
    measurements = as_sequence(zs, "zs", 1, kf.sizes, tuple(OUTPUTS))
    given = keywords.get("constraints")
    constraints = kf.arguments["constraints"] if given is None else as_constraints(given)
    outputs = _within_idle_limits(kf, measurements, keywords, constraints) or _most_probable(
        kf, measurements, {**keywords, "constraints": None if given is None else constraints}
    )
    return RunResult(**{name: outputs[name] for name in keep})


def _within_idle_limits(
    kf: Subject, zs: Array, keywords: dict[str, Any], constraints: tuple[Constraint, ...]
) -> dict[str, Any] | None:
    """Return the answer without the linear limits, if there is a curve and it meets them anyway.

    A limit that a curve only touches would cut the curve's tangents, on which the iteration works.
    """
    others = [
        c for c in constraints if not isinstance(c, (Bounds, Inequality)) or c.variance is not None
    ]
    has_curve = any(isinstance(c, NonlinearEquality) for c in others)
    if len(others) == len(constraints) or not has_curve or kf.arguments["space"]:
        return None
    try:
        with np.errstate(all="ignore"):
            outputs = _most_probable(kf, zs, {**keywords, "constraints": others})
        free = outputs["x"].copy()
        kf.core._settle(
            zs, {**keywords, "constraints": constraints}, outputs["x"], outputs["P"], None, None
        )
    except Exception:  # the limits may be what keeps the model within its domain
        return None
    allowed = _CONVERGED * deviations_of(outputs["P"]) + 1e-12 * np.abs(free)
    return outputs if (np.abs(outputs["x"] - free) <= allowed).all() else None


def _most_probable(kf: Subject, zs: Array, keywords: dict[str, Any]) -> dict[str, Any]:
    problem = _Problem(kf, zs, keywords)
    given = {**kf.arguments, **{k: v for k, v in keywords.items() if v is not None}}
    constraints = as_constraints(given["constraints"])
    is_nonlinear = (
        given.get("f")
        or given.get("h")
        or callbacks_of(constraints)
        or kf.arguments["space"]
        or ("x" not in given and any(is_of_state(given.get(name)) for name in "QR"))
    )
    try:
        x = (problem.iterate() if constraints and is_nonlinear else problem.solve(None))[1:]
    except InfeasibleError as error:
        if hasattr(error, "step") or not (callbacks_of(constraints) or kf.arguments["space"]):
            raise
        raise NumericalError(
            "the smoother found no trajectory on the constraints' tangents: perhaps the model "
            "allows none, a limit touches a curved constraint without crossing it, or the filter "
            "has jumped the gap between an angle's limits"
        ) from error
    P = problem.chain.P[1:]
    states = None if problem.anchors is None else problem.anchors[1:]
    if constraints or states is not None:  # the QP's answer is feasible only to its tolerance
        with tracked({}, len(x)) as note:
            kf.core._settle(problem.zs, keywords, x, P, states, note)
    return {**problem.outputs, "x": x if states is None else states, "P": P}
