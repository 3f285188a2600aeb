"""The extended and unscented filters, with Python callbacks and traced."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

import kalbound as kb
from examples import problems

from . import jax_peer, peers
from .linear import our_run, our_steps
from .timing import Entry, duration, median_time, race, race_heading, race_row, stepping
from .workloads import Workload, turn, turn_functions, turn_jacobians

PEER = "FilterPy's EKF + DAQP"


def experiment(problem: problems.Problem) -> Workload:
    zs = problem.simulate(np.random.default_rng(0))[1]
    return Workload(problem.model, np.array(problem.constraint.upper), zs)


def changed(workload: Workload, **changes: Any) -> Workload:
    return workload._replace(model={**workload.model, **changes})


def autoregress(xp: Any) -> Any:
    """Experiment 2's f without its clipping, which its Jacobian ignores anyway."""
    return lambda x: xp.concatenate([xp.array([x[:6] @ x[6:12] + x[12]]), x[:5], x[6:]])


def main() -> None:
    race_heading("Nonlinear filters")
    first, second = experiment(problems.FIRST_EXPERIMENT), experiment(problems.SECOND_EXPERIMENT)
    for number, own in enumerate((first, second), 1):
        peer = stepping(lambda own=own: peers.filterpy_extended(own), own.zs, 10)  # type: ignore[misc]
        race_row(f"`step`, experiment {number}, callbacks", PEER, race(our_steps(own), peer))

    plain = changed(second, f=autoregress(np))
    traced = changed(second, f=kb.trace(autoregress(np)), F=None)
    peer = stepping(lambda: peers.filterpy_extended(plain), plain.zs, 10)
    race_row("`step`, experiment 2, traced", PEER, race(our_steps(traced, repeats=50), peer))
    long = traced._replace(zs=np.tile(traced.zs, (50, 1)))
    peer = jax_peer.scanned(long.model, long.zs, autoregress(jnp), lambda x: x[:1])
    result = race(our_run(long), peer, our_run(long, False), rounds=21)
    race_row("`run`, experiment 2, traced", "`jax.lax.scan`, free", result)

    traced, long = turn(), turn(50_000)
    plain = changed(traced, **dict(zip("fhFH", turn_functions(np) + turn_jacobians(), strict=True)))
    peer = stepping(lambda: peers.filterpy_extended(plain), plain.zs)
    race_row("`step`, turn, traced", PEER, race(our_steps(traced), peer))
    peer = jax_peer.scanned(long.model, long.zs, *turn_functions(jnp))
    result = race(our_run(long), peer, our_run(long, False), rounds=21)
    race_row("`run`, turn, traced", "`jax.lax.scan`, free", result)

    def unscented(*constraints: kb.Bounds) -> Entry:
        return stepping(
            lambda: kb.UnscentedKalmanFilter(**traced.model, constraints=constraints).step,
            traced.zs,
            10,
        )

    # FilterPy does not draw its sigma points anew for the update, so the answers differ a little.
    peer = stepping(lambda: peers.filterpy_unscented(plain), plain.zs)
    result = race(unscented(kb.Bounds(-traced.limits, traced.limits)), peer, unscented(), 1e-3)
    race_row("`step`, turn, unscented, traced", "FilterPy's UKF, free", result)

    def trace_anew() -> Any:
        f, h = map(kb.trace, turn_functions(np))
        return traced.filter(f=f, h=h).step(traced.zs[0])

    seconds = median_time(Entry(lambda: trace_anew))
    print(f"\nTracing the turn's f and h, and the first step, take {duration(seconds)}.")
