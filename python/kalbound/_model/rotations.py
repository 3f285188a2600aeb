"""Unit Hamilton quaternions (w, x, y, z), in plain NumPy that can be traced."""

from __future__ import annotations

from typing import Any

import numpy as np


def entries_of(value: Any, count: int, name: str) -> Any:
    """Refuse a stack of them, whose rows would pass for entries."""
    if np.shape(value) != (count,):
        raise ValueError(f"{name} must have shape ({count},), got {np.shape(value)}")
    return value


def quaternion_product(p: Any, q: Any) -> Any:
    """Return p ⊗ q: the turn q, made in the body frame of the attitude p."""
    a, b, c, d = entries_of(p, 4, "p")
    w, x, y, z = entries_of(q, 4, "q")
    return np.array(
        [
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y - b * z + c * w + d * x,
            a * z + b * y - c * x + d * w,
        ]
    )


def quaternion_conjugate(q: Any) -> Any:
    """Return the conjugate, which for a unit quaternion is the inverse."""
    w, x, y, z = entries_of(q, 4, "q")
    return np.array([w, -x, -y, -z])


def quaternion_from_vector(v: Any) -> Any:
    """Return the turn by |v| radians about v. It is smooth through zero."""
    x, y, z = entries_of(v, 3, "v")
    squared = (x * x + y * y + z * z) * 0.25
    is_small = squared < 1e-5
    half = np.sqrt(np.maximum(squared, 1e-5))
    w = np.where(is_small, 1 + squared * (squared * (1 / 24) - 0.5), np.cos(half))
    scale = np.where(
        is_small, 0.5 + squared * (squared * (1 / 240) - 1 / 12), 0.5 * np.sin(half) / half
    )
    return np.array([w, scale * x, scale * y, scale * z])


def quaternion_to_vector(q: Any) -> Any:
    """Return the rotation vector, of length at most pi. It is smooth through zero."""
    w, x, y, z = entries_of(q, 4, "q")
    squared = x * x + y * y + z * z
    is_small = squared < 1e-8 * w * w
    sine, cosine = np.sqrt(np.where(is_small, 1.0, squared)), np.where(is_small, w, 1.0)
    exact = np.where(w < 0, -2.0, 2.0) * np.arctan2(sine, np.abs(w)) / sine
    scale = np.where(is_small, (2 - squared * (2 / 3) / (cosine * cosine)) / cosine, exact)
    return np.array([scale * x, scale * y, scale * z])


def rotate(q: Any, v: Any) -> Any:
    """Return the vector v of the body frame in the world's. With the conjugate it goes back."""
    w, x, y, z = entries_of(q, 4, "q")
    a, b, c = entries_of(v, 3, "v")
    s, t, u = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return np.array(
        [a + w * s + (y * u - z * t), b + w * t + (z * s - x * u), c + w * u + (x * t - y * s)]
    )


def rotation_matrix(q: Any) -> Any:
    """Return the matrix that takes a vector of the body frame to the world's."""
    w, x, y, z = entries_of(q, 4, "q")
    s, t, u = 2 * x, 2 * y, 2 * z
    return np.array(
        [
            [1 - (y * t + z * u), x * t - w * u, x * u + w * t],
            [x * t + w * u, 1 - (x * s + z * u), y * u - w * s],
            [x * u - w * t, y * u + w * s, 1 - (x * s + y * t)],
        ]
    )
