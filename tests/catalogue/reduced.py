"""A filter with equalities, as a free filter in coordinates that satisfy them."""

import numpy as np

import kalbound as kb

from .case import Result
from .model import STEPS, jacobian, jacobians


def given_the_rows(covariance, A):
    """Of one covariance, or of a stack."""
    spread = covariance @ A.swapaxes(-1, -2)
    gain = spread @ np.linalg.pinv(A @ spread, 1e-12, hermitian=True)
    complement = np.eye(A.shape[-1]) - gain @ A
    return complement @ covariance @ complement.swapaxes(-1, -2)


def without_rounding(Q, like):
    values, vectors = np.linalg.eigh(Q)
    return vectors * np.where(values > 1e-13 * np.abs(like).max(), values, 0) @ vectors.T


def in_a_basis(case):
    """x = start + N y, for linear equalities that the dynamics keep."""
    model, F, H = case.model, case.model.transition, case.model.sensor
    start = np.array(model.x, float)
    N = model.tangents(start)
    start -= N @ N.T @ start
    Q = without_rounding(N.T @ given_the_rows(case.Q, model.normals(start)) @ N, case.Q)
    # The guess is off the set, so the first prediction is made in full, and conditioned.
    information = np.linalg.inv(F @ case.P @ F.T + case.Q)
    P = np.linalg.inv(N.T @ information @ N)
    y = P @ N.T @ information @ (F @ case.x - start)
    later = (np.arange(STEPS) > 0)[:, None, None]
    kf = kb.KalmanFilter(
        x=y,
        P=P,
        B=N.T @ (F @ start - start),
        H=H @ N,
        R=model.sensor_deviation**2,
        square_root=True,
    )
    out = (kf.smooth if case.option.smooths else kf.run)(
        case.zs - H @ start,
        F=np.where(later, N.T @ F @ N, np.eye(len(y))),
        Q=later * Q,
        u=later[:, 0] * 1.0,
    )
    return Result(start + out.x @ N.T, N @ out.P @ N.T, out.status, None)


def in_a_chart(case, result, first=30):
    """The extended filter in the model's own chart, from step `first` of `result` on."""
    model, chart = case.model, case.model.chart
    y = chart.coordinates(result.x[first])
    into = np.linalg.pinv(jacobian(chart.state, y))
    Q = into @ given_the_rows(case.Q, model.normals(result.x[first])) @ into.T
    out = kb.ExtendedKalmanFilter(
        x=y,
        P=into @ result.P[first] @ into.T,
        f=kb.trace(chart.advance),
        h=kb.trace(lambda y: model.sensor @ chart.state(y)),
        Q=without_rounding(Q, Q),
        R=model.sensor_deviation**2,
    ).run(case.zs[first + 1 :])
    slopes = jacobians(chart.state, out.x)
    x = np.vstack([result.x[: first + 1], chart.state(out.x.T).T])
    P = np.vstack([result.P[: first + 1], slopes @ out.P @ slopes.transpose(0, 2, 1)])
    return Result(x, P, None, None)
