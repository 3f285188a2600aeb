"""The most probable feasible trajectory: the core's smoother, one sparse QP, and iteration."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import Array
from ._constraints import as_constraints, callbacks_of
from ._outputs import OUTPUTS, allocate, as_sequence, check_memory, tracked
from ._results import RunResult, Status
from ._trajectory_qp import Chain, deviations_of, most_probable

if TYPE_CHECKING:
    from ._filter import Filter

_MAX_ITERATIONS = 200
# On the largest change of a state in one iteration, in its own standard deviations.
_CONVERGED = 1e-7
_GOOD_ENOUGH = 1e-4  # once rounding keeps the changes from shrinking


class _Problem:
    def __init__(self, kf: Filter, zs: Array, keywords: dict[str, Any]) -> None:
        steps, n = len(zs), kf._size
        check_memory((steps,), n, ("x", "x", "P", "P", "P"))
        self.kf, self.zs, self.keywords = kf, zs, keywords
        self.outputs = allocate((steps,), n, ("nis", "log_likelihood", "status", "active"))
        self.chain = Chain(np.empty((steps + 1, n)), *(np.empty((steps + 1, n, n)) for _ in "PJB"))

    def solve(self, about: Array | None) -> Array:
        """Return the optimum, with the starting state, of the problem linearised about `about`."""
        with tracked({}, len(self.zs)) as note:
            rows = self.kf._smooth(self.zs, self.keywords, self.outputs, self.chain, about, note)
        trajectory, self.outputs["active"] = most_probable(self.chain, **rows)
        return trajectory

    def iterate(self) -> Array:
        """Gauss-Newton from the filter's own estimates, damped where it overshoots."""
        filtered = copy.copy(self.kf).run(self.zs, keep="x", **self.keywords).x
        about = np.vstack([self.kf.x, filtered])
        damping, earlier = 1.0, None
        for _ in range(_MAX_ITERATIONS):
            target = self.solve(about)
            step = (target - about) / (deviations_of(self.chain.P) + 1e-7 * np.abs(target))
            size = np.abs(step).max()
            if size < _CONVERGED or (earlier is not None and _is_at_noise(size, earlier)):
                return target
            if earlier is not None:  # Aitken's estimate of the damping that ends an oscillation
                change = step - earlier
                damping *= -float(np.vdot(earlier, change) / (np.vdot(change, change) + 1e-300))
                damping = min(max(damping, 0.02), 1.0) if damping > 0 else 1.0
            about, earlier = about + damping * (target - about), step
        self.outputs["status"] |= np.uint16(Status.NOT_CONVERGED)
        return about


def _is_at_noise(size: float, earlier: Array) -> bool:
    return bool(np.abs(earlier).max() <= size < _GOOD_ENOUGH)


def smooth(kf: Filter, zs: Any, keep: tuple[str, ...], keywords: dict[str, Any]) -> RunResult:
    problem = _Problem(kf, as_sequence(zs, "zs", 1, kf._size, tuple(OUTPUTS)), keywords)
    given = {**kf._arguments, **{k: v for k, v in keywords.items() if v is not None}}
    constraints = as_constraints(given["constraints"])
    is_nonlinear = given.get("f") or given.get("h") or callbacks_of(constraints)
    x = (problem.iterate() if constraints and is_nonlinear else problem.solve(None))[1:]
    P = problem.chain.P[1:]
    if constraints:  # the QP's answer is feasible only to the solver's tolerance
        with tracked({}, len(x)) as note:
            kf._settle(problem.zs, keywords, x, P, note)
    outputs = {**problem.outputs, "x": x, "P": P}
    return RunResult(**{name: outputs[name] for name in keep})
