"""The multiplicative EKF for an attitude and a gyro bias, with its smoother, by SciPy."""

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation


def cross(v):
    return np.cross(np.eye(3), v)


def mean_turn(v):
    """The integral of exp(-t [v]x) over t from 0 to 1, which is the right Jacobian."""
    return expm(np.block([[-cross(v), np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]


class MultiplicativeFilter:
    """z is each of `directions` as the body sees it. The error is (rotation, bias)."""

    def __init__(self, x, P, Q, R, directions, gyro_noise=0.0):
        self.attitude, self.bias = Rotation.from_quat(np.roll(x[:4], -1)), np.array(x[4:], float)
        self.P, self.Q, self.R, self.directions = P, Q, R, np.asarray(directions, float)
        self.gyro_noise = gyro_noise

    @property
    def x(self):
        return np.r_[np.roll(self.attitude.as_quat(), 1), self.bias]

    def predict(self, rate, dt):
        turn = (rate - self.bias) * dt
        G = np.vstack([mean_turn(turn) * dt, np.zeros((3, 3))])
        self.F = block_diag(Rotation.from_rotvec(-turn).as_matrix(), np.eye(3))
        self.F[:, 3:] -= G
        self.attitude = self.attitude * Rotation.from_rotvec(turn)
        self.P = self.F @ self.P @ self.F.T + self.Q + self.gyro_noise * G @ G.T

    def update(self, z):
        seen = self.attitude.inv().apply(self.directions)
        H = np.hstack([np.vstack([cross(v) for v in seen]), np.zeros((seen.size, 3))])
        self.K = self.P @ H.T @ np.linalg.inv(H @ self.P @ H.T + self.R)
        self.correct(self.K @ (z - seen.ravel()), (np.eye(6) - self.K @ H) @ self.P)

    def correct(self, error, P):
        self.attitude = self.attitude * Rotation.from_rotvec(error[:3])
        self.bias = self.bias + error[3:]
        reset = block_diag(mean_turn(error[:3]), np.eye(3))
        self.P = reset @ P @ reset.T

    def smooth(self, zs, rates, dt):
        """Return the states and covariances of the Rauch-Tung-Striebel smoother."""
        steps = []
        for z, rate in zip(zs, rates, strict=True):
            before = self.attitude, self.bias, self.P
            self.predict(rate, dt)
            steps.append((before, self.F, (self.attitude, self.bias, self.P)))
            self.update(z)
        found = [(self.x, self.P)]
        for before, F, (attitude, bias, predicted) in steps[:0:-1]:
            error = np.r_[(attitude.inv() * self.attitude).as_rotvec(), self.bias - bias]
            later = self.P
            self.attitude, self.bias, P = before
            J = P @ F.T @ np.linalg.inv(predicted)
            self.correct(J @ error, P + J @ (later - predicted) @ J.T)
            found.append((self.x, self.P))
        return tuple(map(np.array, zip(*found[::-1], strict=True)))
