"""Other libraries' single filters, each used the way that is fastest in ordinary code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cv2
import daqp
import filterpy.kalman
import kalman
import numpy as np
import osqp
from scipy import sparse
from statsmodels.tsa.statespace import kalman_filter

from .workloads import Array, Workload

Step = Callable[[Any], Any]
Projector = Callable[[Array, Array], Array]


def with_daqp(limits: Array) -> Projector:
    no_rows, lower = np.empty((0, len(limits))), -limits

    def project(x: Array, P: Array) -> Any:
        W = np.linalg.inv(P)
        return daqp.solve(W, -W @ x, no_rows, limits, lower)[0]

    return project


def with_osqp(limits: Array) -> Projector:
    n, solver = len(limits), osqp.OSQP()
    columns, rows = np.tril_indices(n)
    pattern = sparse.csc_matrix(np.triu(np.ones((n, n)) + np.eye(n)))
    settings = {"verbose": False, "eps_abs": 1e-6, "eps_rel": 1e-6}
    solver.setup(
        pattern, np.zeros(n), sparse.identity(n, format="csc"), -limits, limits, **settings
    )

    def project(x: Array, P: Array) -> Any:
        W = np.linalg.inv(P)
        solver.update(Px=W[rows, columns], q=-W @ x)
        return solver.solve(raise_error=False).x

    return project


def _filled(kf: Any, model: dict[str, Any], names: str) -> Any:
    for name in names:
        setattr(kf, name, model[name].copy())
    return kf


def _projecting(kf: Any, advance: Step, limits: Array, project: Projector) -> Step:
    def step(z: Array) -> Any:
        advance(z)
        if (np.abs(kf.x) > limits).any():
            kf.x = project(kf.x, kf.P)
        return kf.x

    return step


def filterpy_linear(workload: Workload, solver: Callable[[Array], Projector] = with_daqp) -> Step:
    model, limits = workload.model, workload.limits
    kf = _filled(filterpy.kalman.KalmanFilter(*model["H"].shape[::-1]), model, "FHQRxP")

    def advance(z: Array) -> None:
        kf.predict()
        kf.update(z)

    return _projecting(kf, advance, limits, solver(limits))


def filterpy_extended(workload: Workload) -> Step:
    """The model holds f, F, and either a matrix H or h with its Jacobian H."""
    model, limits = workload.model, workload.limits
    f, F, H = model["f"], model["F"], model["H"]
    h, jacobian = (model["h"], H) if "h" in model else (H.dot, lambda _x: H)
    is_midpoint = model.get("linearize") == "midpoint"

    class Filter(filterpy.kalman.ExtendedKalmanFilter):  # type: ignore[misc]
        x: Array

        def predict_x(self, u: Any = 0) -> None:
            moved = f(self.x)
            self.F = F((self.x + moved) / 2 if is_midpoint else self.x)
            self.x = moved

    kf = _filled(Filter(len(limits), len(model["R"])), model, "QRxP")

    def advance(z: Array) -> None:
        kf.predict()
        kf.update(z, jacobian, h)

    return _projecting(kf, advance, limits, with_daqp(limits))


def filterpy_unscented(workload: Workload) -> Step:
    model, n = workload.model, len(workload.limits)
    f, points = model["f"], filterpy.kalman.MerweScaledSigmaPoints(n, 1.0, 2.0, 0.0)
    kf = filterpy.kalman.UnscentedKalmanFilter(
        n, len(model["R"]), 1.0, model["h"], lambda x, _dt: f(x), points
    )
    _filled(kf, model, "QRxP")

    def step(z: Array) -> Any:
        kf.predict()
        kf.update(z)
        return kf.x

    return step


def opencv(workload: Workload) -> Step:
    """It takes columns."""
    model = workload.model
    kf = cv2.KalmanFilter(*model["H"].shape[::-1], 0, cv2.CV_64F)
    kf.transitionMatrix, kf.measurementMatrix = model["F"].copy(), model["H"].copy()
    kf.processNoiseCov, kf.measurementNoiseCov = model["Q"].copy(), model["R"].copy()
    kf.statePost, kf.errorCovPost = model["x"][:, None].copy(), model["P"].copy()

    def step(z: Array) -> Any:
        kf.predict()
        return kf.correct(z)

    return step


def fast_kalman(workload: Workload) -> Step:
    """It takes lists."""
    flat = {name: value.ravel().tolist() for name, value in workload.model.items()}
    kf = kalman.LinearKalmanFilter(*workload.model["H"].shape[::-1], **flat)

    def step(z: list[float]) -> Any:
        kf.update(z)  # this predicts too
        return kf.x

    return step


def statsmodels(
    workload: Workload, kind: Any = kalman_filter.KalmanFilter, lean: bool = False
) -> Any:
    """Return the model bound to the measurements. If `lean`, it keeps only the filtered x and P.

    It is left free to stop updating P once that has converged, as it does by default.
    """
    model = workload.model
    F, (m, n) = model["F"], model["H"].shape
    kf = kind(m, n, design=model["H"], obs_cov=model["R"], transition=F, state_cov=model["Q"])
    kf["selection"] = np.eye(n)
    kf.bind(workload.zs)
    kf.initialize_known(F @ model["x"], F @ model["P"] @ F.T + model["Q"])
    if lean:
        kf.memory_no_gain = kf.memory_no_smoothing = kf.memory_no_std_forecast = True
        kf.memory_no_likelihood = kf.memory_no_forecast = kf.memory_no_predicted = True
    return kf
