"""fit(): against statsmodels' maximum likelihood on the same model, from the same start."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import kalbound as kb

from .timing import Entry, race, race_heading, race_row
from .workloads import DT, Array

STEPS = 10_000
MOTION = kb.models.constant_velocity(axes=2)
F, H, UNIT_Q = MOTION.F(DT), MOTION.H, MOTION.Q(DT)
# The density of the acceleration along each axis, and the variance of each sensor.
TRUTH, START = np.array([0.5, 2.0, 0.25, 0.04]), np.ones(4)


def Q_of(q: Any) -> Any:
    return UNIT_Q * np.concatenate([q, q])


def simulate() -> Array:
    rng = np.random.default_rng(0)
    x, positions = np.zeros(4), []
    for push in rng.multivariate_normal(x, Q_of(TRUTH[:2]), STEPS):
        x = F @ x + push
        positions.append(H @ x)
    return np.array(positions) + np.sqrt(TRUTH[2:]) * rng.normal(size=(STEPS, 2))


class Peer(MLEModel):
    """Its variances are squares, as in statsmodels' own models."""

    def __init__(self, zs: Array) -> None:
        super().__init__(zs, k_states=4)
        self["design"], self["transition"], self["selection"] = H, F, np.eye(4)

    def transform_params(self, unconstrained: Any) -> Any:
        return unconstrained**2

    def untransform_params(self, constrained: Any) -> Any:
        return constrained**0.5

    def update(self, params: Any, **options: Any) -> None:
        params = super().update(params, **options)
        self["state_cov"], self["obs_cov"] = Q_of(params[:2]), np.diag(params[2:])
        self.ssm.initialize_known(np.zeros(4), F @ F.T + Q_of(params[:2]))


def main() -> None:
    zs = simulate()
    kf = kb.KalmanFilter(F=F, H=H, Q=kb.trace(Q_of), R=START[2:], x=np.zeros(4), P=1)

    def ours() -> Any:
        found = kb.fit(kf, zs, learn={"q": START[:2], "R": "diagonal"}).parameters
        return np.log([*found["q"], *np.diag(found["R"])])

    def theirs() -> Any:
        # Only the parameters: by default it would also smooth, and find their covariance.
        return np.log(Peer(zs).fit(START, disp=False, return_params=True))

    race_heading("Fitting four parameters to 10,000 steps, n = 4")
    result = race(Entry(lambda: ours), Entry(lambda: theirs), tolerance=2e-3, rounds=5)
    race_row("`fit`", "statsmodels", result)
