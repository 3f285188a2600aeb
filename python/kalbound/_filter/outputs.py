"""The arrays that a run fills, and what becomes of them if it fails."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._base.errors import blame
from .._base.extras import import_extra
from .._base.results import RunResult
from .._base.values import Array
from .._input.arrays import as_float64, is_sequence

Keep = str | Iterable[str] | None

# The number of entries of x, and of rows of P.
Sizes = tuple[int, int]

# The type of each output, and how many axes of the state's size it has.
OUTPUTS = {
    "x": (np.float64, 1),
    "P": (np.float64, 2),
    "nis": (np.float64, 0),
    "log_likelihood": (np.float64, 0),
    "status": (np.uint16, 0),
    "active": (np.int32, 0),
}
_SURELY_FITS = 2**28


def shape_of(name: str, sizes: Sizes) -> tuple[int, ...]:
    """Return the shape of an output at one step."""
    return ((), sizes[:1], (sizes[1], sizes[1]))[OUTPUTS[name][1]]


def as_keep(keep: Keep, offered: tuple[str, ...] = tuple(OUTPUTS)) -> tuple[str, ...]:
    if keep is None:
        return offered
    names = tuple(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else (keep,)
    for name in names:
        if not isinstance(name, str) or name not in offered:
            raise ValueError(f"keep must name some of {', '.join(offered)}, got {name!r}")
    return names


def as_sequence(zs: Any, name: str, leading: int, sizes: Sizes, keep: tuple[str, ...]) -> Array:
    """Convert measurements, with `leading` axes before their own, if the outputs will fit."""
    shape = getattr(zs, "shape", ())
    if len(shape) >= leading:  # before a conversion that may itself be huge
        check_memory(shape[:leading], sizes, keep)
    array = as_float64(zs, name, True)
    if array.ndim < leading:
        due = "(T, m)" if leading == 1 else "(N, T, m)"
        raise ValueError(f"{name} must have shape {due}, got {array.shape}")
    # A list of nothing but None cannot tell the size of a measurement.
    if array.ndim == leading and is_sequence(zs) and np.isnan(array).all():
        return np.empty((*array.shape, 0))
    return array


def index_of(value: Any, axis: int = 0) -> Any:
    """Return the labels of an axis of a pandas or xarray object, and otherwise None."""
    if hasattr(value, "iloc"):
        return value.axes[axis] if axis < value.ndim else None
    dims = getattr(value, "dims", None)
    has_axis = isinstance(dims, tuple) and axis < len(dims)
    return getattr(value, "indexes", {}).get(value.dims[axis]) if has_axis else None


def _memory_limit() -> float:
    limit = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows refuses by itself
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # A container's. Not through pathlib, which would add a fifth to the time of the import.
    with contextlib.suppress(ValueError, OSError), open("/sys/fs/cgroup/memory.max") as file:
        limit = min(limit, int(file.read()))
    return limit


def check_memory(steps: tuple[int, ...], sizes: Sizes, keep: Iterable[str]) -> None:
    """Refuse at once: the system would grant the memory, and end the process on its use."""
    each = sum(
        np.dtype(OUTPUTS[name][0]).itemsize * math.prod(shape_of(name, sizes)) for name in keep
    )
    size = each * math.prod(steps)
    if size > _SURELY_FITS and size > _memory_limit():
        raise MemoryError(
            f"the outputs would take {size / 2**30:.1f} GiB, more than this machine has: "
            'choose fewer with keep=, such as keep="x", or work in chunks'
        )


def allocate(steps: tuple[int, ...], sizes: Sizes, keep: tuple[str, ...]) -> dict[str, Any]:
    check_memory(steps, sizes, keep)
    try:
        return {name: np.empty(steps + shape_of(name, sizes), OUTPUTS[name][0]) for name in keep}
    except MemoryError as error:
        raise MemoryError("the outputs do not fit in memory: choose fewer with keep=") from error


@contextlib.contextmanager
def tracked(
    outputs: dict[str, Any], steps: int, progress: bool = False, time_axis: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yield the function that the extension tells of its progress.

    An error in the loop leaves with the step in its message, and with `step` and `result`.
    """
    bar = None
    if progress:
        bar = import_extra("tqdm.auto", "progress", "progress=True").tqdm(total=steps, unit="step")
    done = -1

    def note(count: int) -> None:
        nonlocal done
        done = count
        if bar is not None:
            bar.update(count - bar.n)

    try:
        yield note
    except BaseException as error:
        if done >= 0:
            blame(error, f"step {done}")
            before = (slice(None),) * time_axis + (slice(done),)
            partial = RunResult(**{name: array[before] for name, array in outputs.items()})
            vars(error).update(step=done, result=partial)
        raise
    finally:
        if bar is not None:
            bar.close()
