"""FilterBank, frame by frame. Times are per track and step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from simdkalman import primitives

import kalbound as kb

from . import jax_peer
from .timing import (
    Entry,
    duration,
    heading,
    race,
    race_heading,
    race_row,
    row,
    stepping,
)
from .workloads import DT, Array, Workload, corridor, many_tracks, turn, turn_functions

TRACKS = 2000


def by_frame(
    make_step: Callable[[], Callable[[Any], Any]], frames: Array, repeats: int = 1
) -> Entry:
    entry = stepping(make_step, frames, repeats)
    return entry._replace(units=entry.units * frames.shape[1])


def make_bank(
    workload: Workload, tracks: int, constrained: bool = True, threads: int = 1, **changes: Any
) -> kb.FilterBank:
    starts = np.tile(workload.model["x"], (tracks, 1))
    return kb.FilterBank(workload.filter(constrained, **changes), x=starts, threads=threads)


def ours(workload: Workload, frames: Array, constrained: bool = True, threads: int = 1) -> Entry:
    tracks = frames.shape[1]
    repeats = 5 if tracks == TRACKS else 1
    return by_frame(lambda: make_bank(workload, tracks, constrained, threads).step, frames, repeats)


def simdkalman(workload: Workload, frames: Array) -> Entry:
    model, tracks = workload.model, frames.shape[1]
    F, Q, H, R = (model[name][None] for name in "FQHR")

    def make() -> Callable[[Array], Any]:
        x, P = np.tile(model["x"][:, None], (tracks, 1, 1)), np.tile(model["P"], (tracks, 1, 1))

        def step(Z: Array) -> Any:
            nonlocal x, P
            x, P = primitives.update_with_nan_check(
                *primitives.predict(x, P, F, Q), H, R, Z[:, :, None]
            )
            return x

        return step

    return by_frame(make, frames)


def race_both(name: str, workload: Workload, frames: Array, peer: str, entry: Entry) -> None:
    free = ours(workload, frames, False)
    for constrained in (False, True):
        result = race(ours(workload, frames, constrained), entry, free, rounds=7)
        race_row(f"{name}, {'bounded' if constrained else 'free'}", peer, result)


def race_peers() -> None:
    race_heading(f"A bank of {TRACKS} tracks on one thread")
    for axes in (2, 4):
        workload = corridor(axes, 100)
        frames, name = many_tracks(workload, TRACKS), f"n = {2 * axes}"
        race_both(name, workload, frames, "simdkalman, free", simdkalman(workload, frames))
        F, H = jnp.asarray(workload.model["F"]), jnp.asarray(workload.model["H"])
        peer = jax_peer.vmapped(workload.model, frames, F.dot, H.dot)
        race_both(name, workload, frames, "vmapped JAX, free", peer)
    workload = turn(100)
    noise = np.random.default_rng(0).normal(0, 0.2, (100, TRACKS, 2))
    frames = workload.zs[:, None] + noise
    peer = jax_peer.vmapped(workload.model, frames, *turn_functions(jnp))
    race_both("traced turn", workload, frames, "vmapped JAX, free", peer)


def scale() -> None:
    race_heading("Threads and size, n = 4, bounded")
    workload = corridor(2, 20)
    frames = many_tracks(workload, 100_000)
    result = race(ours(workload, frames, threads=2), ours(workload, frames), tolerance=0)
    race_row("100,000 tracks, two threads", "one thread", result)
    small = frames[:, :10_000].copy()
    large = ours(workload, np.tile(small, (1, 100, 1)))
    result = race(ours(workload, small), large, large, rounds=5)
    race_row("10,000 tracks", "1,000,000 tracks", result)


def options() -> None:
    heading("A bank's options, n = 4, bounded", "Option", "Time", "Against none")
    workload, rng = corridor(2, 50), np.random.default_rng(0)
    frames, scales = many_tracks(workload, TRACKS), rng.uniform(0.8, 1.2, (TRACKS, 1))
    limits, R = scales * workload.limits, scales[:, :, None] * workload.model["R"]
    timed = {name: getattr(kb.models.constant_velocity(2), name) for name in "FQ"}
    by_state = kb.trace(lambda x: workload.model["R"] * (1 + 0.01 * x[0] ** 2))
    lane = [*workload.filter(True).constraints, kb.Equality([0, 0, 1, -1], 0)]
    # The filter's changes, and the call's keywords.
    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "Each track its own R": ({}, {"R": R}),
        "The same, with correlations": ({}, {"R": R + 0.3 * R[:, ::-1]}),
        "Each track its own dt": (timed, {"dt": DT * scales[:, 0]}),
        "Each track its own limits": ({}, {"constraints": [kb.Bounds(-limits, limits)]}),
        "Each track its own Q": ({}, {"Q": scales[:, :, None] * workload.model["Q"]}),
        "A traced `R(x)`": ({"R": by_state}, {}),
        "An equality too": ({}, {"constraints": lane}),
        "`RestrictedGain()`": ({"method": kb.RestrictedGain()}, {}),
    }

    def entry(changes: dict[str, Any], keywords: dict[str, Any]) -> Entry:
        def make() -> Callable[[Array], Any]:
            bank = make_bank(workload, TRACKS, **changes)
            return lambda Z: bank.step(Z, **keywords)

        return by_frame(make, frames, 3)

    for name, (changes, keywords) in cases.items():
        own = entry(changes, keywords)
        result = race(entry({}, {}), own, own, rounds=15)
        row([name, duration(result.theirs), f"{result.ratio:.2f}×"])


def main() -> None:
    race_peers()
    scale()
    options()
