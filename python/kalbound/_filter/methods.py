"""How an estimate is made to meet its constraints."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._base.values import Array, Value
from .._input.arrays import as_flag, as_integer
from .._native import core

# The order of Method::Kind in the core.
_PROJECTION, _RESTRICTED_GAIN, _TRUNCATION, _MOVING_HORIZON = range(4)
MAX_HORIZON = 10_000


def as_weight(weight: str | ArrayLike, name: str) -> str | Array:
    if not isinstance(weight, str):
        return core.frozen(weight, name, 0.0)
    if weight not in ("covariance", "identity"):
        raise ValueError(f"{name} must be 'covariance', 'identity' or a matrix, got {weight!r}")
    return weight


class Method(Value):
    """The base of the methods. They are immutable."""

    __slots__ = ("_native",)
    # (kind, weight or None for P^-1, feedback, relinearize, budget), which the extension reads.
    # A moving horizon adds its steps and iterations.
    _native: tuple[Any, ...]

    def _set(
        self, kind: int, weight: str | Array, feedback: bool, relinearize: bool, budget: int | None
    ) -> None:
        self._native = (
            kind,
            None if isinstance(weight, str) and weight == "covariance" else weight,
            as_flag(feedback, "feedback"),
            as_flag(relinearize, "relinearize"),
            0 if budget is None else as_integer(budget, "max_iterations", 1, 2**31 - 1),
        )

    @property
    def weight(self) -> str | Array:
        """W in the distance that is minimised: "covariance" for P^-1, "identity" or a matrix."""
        return "covariance" if self._native[1] is None else self._native[1]

    @property
    def feedback(self) -> bool:
        """Whether the filter goes on from the constrained estimate."""
        return bool(self._native[2])

    @property
    def relinearize(self) -> bool:
        """Whether nonlinear constraints are iterated until they hold."""
        return bool(self._native[3])

    @property
    def max_iterations(self) -> int | None:
        """The budget of the anytime solver, or None for the exact answer."""
        return self._native[4] or None


class Projection(Method):
    """The feasible state nearest to the estimate, in the distance (x - x̂)' W (x - x̂).

    weight: "covariance" for W = P^-1, which gives the most probable feasible state whatever the
        units; "identity"; or a positive definite matrix W.
    feedback: if False, the filter runs unconstrained and only reports constrained estimates.
    relinearize: if False, nonlinear constraints are linearised once, at the prediction, and hold
        only approximately.
    max_iterations: stop the solver after so many iterations, with a feasible estimate.
    """

    __slots__ = ()
    _fields = ("weight", "feedback", "relinearize", "max_iterations")

    def __init__(
        self,
        weight: str | ArrayLike = "covariance",
        *,
        feedback: bool = True,
        relinearize: bool = True,
        max_iterations: int | None = None,
    ) -> None:
        self._set(_PROJECTION, as_weight(weight, "weight"), feedback, relinearize, max_iterations)


class RestrictedGain(Method):
    """The gain of least mean square error among those whose update is feasible.

    The estimate is that of `Projection("identity")`. P grows by δδ'/NIS for a correction δ, which
    is large when the prediction is infeasible and the innovation small: `prediction="project"`
    prevents that. The arguments are those of `Projection`.
    """

    __slots__ = ()
    _fields = ("feedback", "relinearize", "max_iterations")

    def __init__(
        self, *, feedback: bool = True, relinearize: bool = True, max_iterations: int | None = None
    ) -> None:
        self._set(_RESTRICTED_GAIN, "identity", feedback, relinearize, max_iterations)


class Truncation(Method):
    """The mean and covariance of the Gaussian estimate, restricted to the feasible set.

    Exact for one row or one two-sided bound, and expectation propagation for several. It is not fed
    back by default: that would count the same constraint at every step, and grow overconfident.
    """

    __slots__ = ()
    _fields = ("feedback", "relinearize")

    def __init__(self, *, feedback: bool = False, relinearize: bool = True) -> None:
        self._set(_TRUNCATION, "covariance", feedback, relinearize, None)


class MovingHorizon(Method):
    """The end of the most probable feasible trajectory over the last steps.

    Unlike a projection, it remembers that the earlier states met the limits too. The filter's
    `window` has that trajectory. It is a method of the linear and extended filters.

    steps: the length of the window, at most 10,000. A step is a prediction with its updates.
    iterations: how often each call linearises a nonlinear model along the window. Old steps get
        their own inputs again, so f and h must depend on nothing else that changes.
    """

    __slots__ = ()
    _fields = ("steps", "iterations")

    def __init__(self, steps: int = 10, iterations: int = 1) -> None:
        self._set(_MOVING_HORIZON, "covariance", True, True, None)
        self._native += (
            as_integer(steps, "steps", 1, MAX_HORIZON),
            as_integer(iterations, "iterations", 1, 1000),
        )

    @property
    def steps(self) -> int:
        """The length of the window."""
        return int(self._native[5])

    @property
    def iterations(self) -> int:
        """How often each call linearises the window."""
        return int(self._native[6])


_DEFAULT = Projection()


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "method must be kb.Projection(), kb.RestrictedGain(), kb.Truncation() or "
            f"kb.MovingHorizon(), got {method!r}"
        )
    return method or _DEFAULT
