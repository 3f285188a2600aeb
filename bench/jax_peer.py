"""An unconstrained extended Kalman filter in JAX, in float64: jitted, scanned or vmapped."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .timing import Entry, stepping
from .workloads import Array

jax.config.update("jax_enable_x64", True)

Function = Callable[[Any], Any]


def _make_step(model: dict[str, Any], f: Function, h: Function, F: Function | None = None) -> Any:
    def step(state: Any, z: Any) -> Any:
        x, P = state
        moved = f(x)
        J = (F or jax.jacfwd(f))((x + moved) / 2 if model.get("linearize") == "midpoint" else x)
        P = J @ P @ J.T + model["Q"]
        H = jax.jacfwd(h)(moved)
        K = jnp.linalg.solve(H @ P @ H.T + model["R"], H @ P).T
        K = jnp.where(jnp.isnan(z[0]), 0, K)
        complement = jnp.eye(len(x)) - K @ H
        x = moved + K @ jnp.nan_to_num(z - h(moved))
        return x, complement @ P @ complement.T + K @ model["R"] @ K.T

    return step


def scanned(model: dict[str, Any], zs: Array, *functions: Function) -> Entry:
    step, given = _make_step(model, *functions), jnp.asarray(zs)
    scan = jax.jit(
        lambda all_z: jax.lax.scan(lambda s, z: (step(s, z),) * 2, (model["x"], model["P"]), all_z)[
            1
        ]
    )
    return Entry(lambda: lambda: jax.block_until_ready(scan(given))[0], len(zs))


def vmapped(model: dict[str, Any], frames: Array, *functions: Function) -> Entry:
    step, tracks = jax.jit(jax.vmap(_make_step(model, *functions))), frames.shape[1]

    def make() -> Function:
        state = jnp.tile(model["x"], (tracks, 1)), jnp.tile(model["P"], (tracks, 1, 1))

        def advance(Z: Any) -> Any:
            nonlocal state
            state = step(state, Z)
            return state[0].block_until_ready()

        return advance

    return stepping(make, [jnp.asarray(Z) for Z in frames])._replace(units=len(frames) * tracks)
