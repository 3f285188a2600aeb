"""One filter three ways: free, clipped to its bounds after each step, and constrained."""

from __future__ import annotations

import argparse
import copy
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import kalbound as kb

Array = NDArray[np.float64]
COLOURS = {"free": "tab:orange", "clipped": "tab:green", "constrained": "tab:blue"}


def make_parser(doc: str | None, picture: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path(picture), help="the picture to write")
    return parser


def save_picture(path: Path) -> None:
    plt.savefig(path, dpi=90)
    plt.close()
    print(f"wrote {path}")


def run_clipped(kf: Any, bounds: kb.Bounds, zs: Array, **inputs: Array) -> Array:
    """What people do without a constrained filter. Each input has one entry per step."""
    states = []
    for k, z in enumerate(zs):
        x = kf.step(z, **{name: values[k] for name, values in inputs.items()})
        clipped = np.clip(x, bounds.lower, bounds.upper)
        if (clipped != x).any():
            kf.x = clipped
        states.append(clipped)
    return np.array(states)


def three_ways(free: Any, bounds: kb.Bounds, zs: Array, **inputs: Array) -> dict[str, Array]:
    constrained = copy.copy(free)
    constrained.constraints = [bounds]
    return {
        "free": copy.copy(free).run(zs, keep="x", **inputs).x,
        "clipped": run_clipped(copy.copy(free), bounds, zs, **inputs),
        "constrained": constrained.run(zs, keep="x", **inputs).x,
    }


def rms(errors: Array) -> float:
    """Of the length of each row, where it is known."""
    return float(np.sqrt(np.nanmean((errors.reshape(len(errors), -1) ** 2).sum(axis=1))))


def steps_outside(states: Array, bounds: kb.Bounds) -> int:
    return int(((states < bounds.lower) | (states > bounds.upper)).any(axis=1).sum())
