"""The linear, extended and unscented filters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._model.callbacks import Function
from .base import Filter, argument
from .methods import Method

Matrix = ArrayLike | Function | None
Prediction = Literal["project", "transition"] | None


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name not in ("self", "x", "P")}


class KalmanFilter(Filter):
    """A Kalman filter whose estimates meet their constraints.

        x[k] = F x[k-1] + B u + w,   w ~ N(0, Q)
        z[k] = H x[k] + v,           v ~ N(0, R)

    x, P: the starting estimate and its covariance.
    F, H, Q, R, B: matrices, or functions of per-call inputs such as dt. One that is left out must
        be given to each call that needs it. For Q, R and P, a number stands for that times I and a
        vector for the diagonal. A function for Q or R whose first parameter is x gets the state.
    constraints: `Bounds`, `Equality`, `Inequality`, their nonlinear kin, or SciPy's.
    method: `Projection()` by default, `RestrictedGain()` or `Truncation()`.
    prediction: None carries the free prediction into the update. "project" constrains it first.
        "transition" projects F on the equalities.
    prediction_weight: the weight for that, by default the method's.
    look_ahead: how many steps ahead the estimate's predictions must be feasible too.
    angles: the entries of z, in radians, whose innovation wraps.
    gate: skip a measurement whose NIS exceeds the chi-square quantile of this probability.
    square_root: always carry a square root of P, which keeps twice the range of variances. By
        default the filter does so only while it must.
    space: the entries of the state that are an `Angle`, or in a nonlinear filter a `Quaternion`.
    input_noise: the covariances of inputs, as in dict(u=U). That adds G U G' to Q, where G is B, or
        the slope of f by the input.
    """

    def __init__(
        self,
        *,
        x: ArrayLike,
        P: ArrayLike,
        F: Matrix = None,
        H: Matrix = None,
        Q: Matrix = None,
        R: Matrix = None,
        B: Matrix = None,
        constraints: Any = (),
        method: Method | None = None,
        prediction: Prediction = None,
        prediction_weight: str | ArrayLike | None = None,
        look_ahead: int = 0,
        angles: Iterable[int] = (),
        gate: float | None = None,
        square_root: bool = False,
        space: Any = (),
        input_noise: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._start(_arguments(locals()), x, P)


class _NonlinearFilter(Filter):
    f = argument("f", "The transition function, or None.")
    h = argument("h", "The measurement function, or None.")


class ExtendedKalmanFilter(_NonlinearFilter):
    """An extended Kalman filter whose estimates meet their constraints.

        x[k] = f(x[k-1]) + B u + w,   w ~ N(0, Q)
        z[k] = h(x[k]) + v,           v ~ N(0, R)

    f, h: take x and, by keyword, those inputs of a call that they name (dt=, u=, ...). Wrap them in
        `trace` for native speed and exact Jacobians.
    F, H: their Jacobians, with the same arguments; finite differences if left out. A matrix F
        without f, or H without h, is a linear part.
    linearize: take F at the "estimate", or at the "midpoint" between it and the prediction.
    iterations: how many times the update is made, with h linearised anew each time.

    The other arguments are those of `KalmanFilter`.
    """

    linearize = argument("linearize", 'Where F is taken: "estimate" or "midpoint".')
    iterations = argument("iterations", "How many times each update linearises h.")

    def __init__(
        self,
        *,
        x: ArrayLike,
        P: ArrayLike,
        f: Function | None = None,
        h: Function | None = None,
        F: Matrix = None,
        H: Matrix = None,
        Q: Matrix = None,
        R: Matrix = None,
        B: Matrix = None,
        linearize: Literal["estimate", "midpoint"] = "estimate",
        iterations: int = 1,
        constraints: Any = (),
        method: Method | None = None,
        prediction: Prediction = None,
        prediction_weight: str | ArrayLike | None = None,
        look_ahead: int = 0,
        angles: Iterable[int] = (),
        gate: float | None = None,
        square_root: bool = False,
        space: Any = (),
        input_noise: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._start(_arguments(locals()), x, P)


class UnscentedKalmanFilter(_NonlinearFilter):
    """An unscented Kalman filter whose estimates meet their constraints.

    The model is that of `ExtendedKalmanFilter`, and needs no Jacobians. The 2n + 1 sigma points are
    van der Merwe's, drawn anew for each prediction and each update.

    alpha, beta, kappa: the points lie alpha * sqrt(n + kappa) standard deviations out, and beta
        weighs the centre's covariance.
    feasible_points: project each point on the constraints before f or h sees it, so that neither
        is ever called outside its domain.

    The other arguments are those of `KalmanFilter`.
    """

    alpha = argument("alpha", "The spread of the sigma points.")
    beta = argument("beta", "The extra weight of the centre in the covariance.")
    kappa = argument("kappa", "The secondary spread of the sigma points.")
    feasible_points = argument("feasible_points", "Whether sigma points are kept feasible.")

    def __init__(
        self,
        *,
        x: ArrayLike,
        P: ArrayLike,
        f: Function | None = None,
        h: Function | None = None,
        F: Matrix = None,
        H: Matrix = None,
        Q: Matrix = None,
        R: Matrix = None,
        B: Matrix = None,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        feasible_points: bool = False,
        constraints: Any = (),
        method: Method | None = None,
        prediction: Prediction = None,
        prediction_weight: str | ArrayLike | None = None,
        look_ahead: int = 0,
        angles: Iterable[int] = (),
        gate: float | None = None,
        square_root: bool = False,
        space: Any = (),
        input_noise: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._start(_arguments(locals()), x, P)
