"""Moving-horizon estimation, with each window as one dense problem."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import chi2

from .filter import Filter, joseph
from .projection import Rows, project, project_covariance


@dataclass
class Step:
    z: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    about: np.ndarray


class HorizonFilter(Filter):
    """For one Gauss-Newton iteration a step, and linear constraints."""

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.steps, self.has_slid = [], False
        self.about = project(self.x, self.P, self.rows.hard)
        bounds = self.rows.hard.where((self.rows.hard.M != 0).sum(axis=1) == 1)
        self.lower, self.upper = np.full((2, len(self.x)), [[-np.inf], [np.inf]])
        self.lower[bounds.M.argmax(axis=1)] = bounds.lower
        self.upper[bounds.M.argmax(axis=1)] = bounds.upper

    def step(self, z):
        last = self.steps[-1].about if self.steps else self.about
        about = np.clip(self.f(last), self.lower, self.upper)
        self.steps.append(Step(np.array(z), self.Q(last), self.R(about), about))
        if len(self.steps) > self.method.steps:
            leaving = self.steps.pop(0)
            self.carried = self._extend(*self.carried, self.about, leaving, keeps_earlier=False)
            self.about, self.has_slid = leaving.about, True

        n, (mean, covariance), start = len(self.x), self.carried, self.about
        free = [self.carried]
        for step in self.steps:
            mean, covariance = self._extend(mean, covariance, start, step)
            free.append((mean[-n:], covariance[-n:, -n:]))
            start = step.about
        each, count = self.rows.inequalities, len(self.steps)
        M = np.kron(np.eye(count, count + 1, 1), each.M)
        rows = Rows(M, *(np.tile(part, count) for part in each[1:]))
        states = project(mean, covariance, rows).reshape(-1, n)
        self.window, self.x, self.P = states[1:], states[-1], free[-1][1]

        if not self.has_slid:
            states = [self._inside(x, *own) for x, own in zip(states, free, strict=True)]
            self.about = states[0]
        for step, state in zip(self.steps, states[1:], strict=True):
            step.about = state
        return self.x

    def _extend(self, mean, covariance, start, step, keeps_earlier=True):
        """Append the next state to a joint Gaussian, given its measurement and the equalities."""
        n = len(self.x)
        F = self.F(start)
        maps = block_diag(np.eye(len(mean)), np.eye(n))
        maps[-n:, -2 * n : -n] = F
        mean = np.r_[mean, self.f(start) + F @ (mean[-n:] - start)]
        covariance = maps @ block_diag(covariance, step.Q) @ maps.T
        last = np.eye(len(mean))[-n:]

        present = ~np.isnan(step.z)
        H = (self.H(step.about) @ last)[present]
        R = step.R[np.ix_(present, present)]
        innovation = (step.z - self.h(step.about))[present] - H @ (mean - last.T @ step.about)
        S = H @ covariance @ H.T + R
        self.nis = innovation @ np.linalg.solve(S, innovation)
        if self.gate and step is self.steps[-1] and self.nis > chi2.ppf(self.gate, present.sum()):
            step.z[:] = np.nan
        else:
            K = covariance @ H.T @ np.linalg.inv(S)
            mean, covariance = mean + K @ innovation, joseph(covariance, K, H, R)

        equalities = self.rows.equalities
        equalities = equalities._replace(M=equalities.M @ last)
        mean = project(mean, covariance, equalities)
        covariance = project_covariance(covariance, covariance, equalities)
        return (mean, covariance) if keeps_earlier else (mean[-n:], covariance[-n:, -n:])

    def _inside(self, x, free_x, free_P):
        x = np.clip(x, self.lower, self.upper)
        widths = (self.upper - self.lower) / 4
        margin = np.min([0.1 * np.sqrt(np.diag(free_P)), np.abs(free_x - x), widths], axis=0)
        return x + margin * (x - self.lower < 1e-9) - margin * (self.upper - x < 1e-9)
