"""Sections 2, 5 and 6: the filter, extended or unscented, with its constrained prediction."""

import numpy as np
from scipy.stats import chi2, multivariate_normal

import kalbound as kb

from .projection import Rows, project, project_covariance, restricted_gain, rows_of, upsilon
from .truncation import truncate


def as_function(matrix):
    return matrix if callable(matrix) else lambda _x: matrix


def inverse_weight(weight, P):
    if isinstance(weight, str):
        return P if weight == "covariance" else np.eye(len(P))
    return np.linalg.inv(weight)


def joseph(P, K, H, R):
    complement = np.eye(len(P)) - K @ H
    return complement @ P @ complement.T + K @ R @ K.T


def unscented(function, x, P, alpha, beta, kappa):
    """Return the mean and covariance of function(x), and its covariance with x."""
    n = len(x)
    spread = alpha**2 * (n + kappa)
    offsets = np.linalg.cholesky(spread * P).T
    points = np.vstack([x, x + offsets, x - offsets])
    weights = np.r_[1 - n / spread, np.full(2 * n, 0.5 / spread)]
    values = np.array([function(point) for point in points])
    mean = weights @ values
    weights[0] += 1 - alpha**2 + beta
    weighted = weights[:, None] * (values - mean)
    return mean, (values - mean).T @ weighted, (points - x).T @ weighted


class Filter:
    """Takes kalbound's arguments, with full matrices, given Jacobians and linear constraints.

    `sigma_points` is (alpha, beta, kappa) for the unscented filter.
    """

    def __init__(
        self,
        *,
        x,
        P,
        F,
        H,
        Q,
        R,
        f=None,
        h=None,
        B=None,
        constraints=(),
        method=None,
        prediction=None,
        prediction_weight=None,
        look_ahead=0,
        linearize="estimate",
        iterations=1,
        gate=None,
        sigma_points=None,
    ):
        self.x, self.P = self.carried = np.array(x, float), np.array(P, float)
        self.F, self.H, self.Q, self.R = map(as_function, (F, H, Q, R))
        self.B = B
        self.f, self.h = f or (lambda x: F @ x), h or (lambda x: H @ x)
        self.rows = rows_of(constraints, len(x))
        self.method = method or kb.Projection()
        self.prediction, self.look_ahead = prediction, look_ahead
        self.prediction_weight = (
            self.method.weight if prediction_weight is None else prediction_weight
        )
        self.linearize, self.iterations = linearize, iterations
        self.gate, self.sigma_points = gate, sigma_points

    def step(self, z, u=None):
        offset = 0 if u is None else self.B @ u
        x, P = self._predict(*self.carried, offset)
        rows = self.rows.join(self._rows_ahead(offset))
        free, linear = (x, P), None
        if z is not None and not np.isnan(z).all():
            free, linear = self._update(x, P, np.asarray(z))
        self.x, self.P = self._constrain(free, (x, P), linear, rows)
        self.carried = (self.x, self.P) if self.method.feedback else free
        return self.x

    def _predict(self, x, P, offset):
        if self.sigma_points:
            predicted, moved, _ = unscented(self.f, x, P, *self.sigma_points)
            predicted = predicted + offset
        else:
            predicted = self.f(x) + offset
            F = self.F((x + predicted) / 2 if self.linearize == "midpoint" else x)
            moved = F @ P @ F.T
        P, hard = moved + self.Q(x), self.rows.hard
        G = inverse_weight(self.prediction_weight, P)
        if self.prediction == "project":
            return project(predicted, G, hard), project_covariance(P, G, hard)
        if self.prediction == "transition":  # F becomes (I - Υ A) F, and Υ b is added
            predicted = predicted - upsilon(G, hard) @ (hard.M @ predicted - hard.upper)
            return predicted, project_covariance(moved, G, hard) + self.Q(x)
        return predicted, P

    def _update(self, x, P, z):
        """Return the free estimate, and the H, R and innovation that it came from."""
        present = ~np.isnan(z)
        about = x
        for _ in range(self.iterations):
            if self.sigma_points:
                predicted, spread, cross = unscented(self.h, x, P, *self.sigma_points)
                H = np.linalg.solve(P, cross).T
                R = self.R(x) + spread - H @ P @ H.T
            else:
                H, R = np.atleast_2d(self.H(about)), self.R(x)
                predicted = self.h(about) + H @ (x - about)
            H, R, innovation = H[present], R[np.ix_(present, present)], (z - predicted)[present]
            self.S = H @ P @ H.T + R
            self.K = P @ H.T @ np.linalg.inv(self.S)
            self.nis = innovation @ np.linalg.solve(self.S, innovation)
            self.log_likelihood = multivariate_normal.logpdf(innovation, cov=self.S)
            if self.gate and about is x and self.nis > chi2.ppf(self.gate, len(innovation)):
                return (x, P), None
            about = x + self.K @ innovation
        return (about, joseph(P, self.K, H, R)), (H, R, innovation)

    def _rows_ahead(self, offset):
        """The hard rows on each of the next predictions of a linear model, as rows on x."""
        hard = self.rows.hard
        ahead = hard.where(slice(0))
        F, power, drift = self.F(self.x), np.eye(len(self.x)), np.zeros(len(self.x))
        for _ in range(self.look_ahead):
            power, drift = F @ power, F @ drift + offset
            shift = hard.M @ drift
            limits = hard.lower - shift, hard.upper - shift
            ahead = ahead.join(Rows(hard.M @ power, *limits, hard.variance))
        return ahead

    def _constrain(self, free, predicted, linear, rows):
        x, P = free
        if isinstance(self.method, kb.Truncation):
            return truncate(x, P, self.rows)
        G = inverse_weight(self.method.weight, P)
        if isinstance(self.method, kb.RestrictedGain) and linear is not None:
            H, R, innovation = linear
            self.K = restricted_gain(*predicted, H, R, innovation, rows)
            x, P = predicted[0] + self.K @ innovation, joseph(predicted[1], self.K, H, R)
        else:
            x = project(x, G, rows)
        return x, project_covariance(P, G, self.rows)
