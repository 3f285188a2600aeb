"""A run's outputs as a pandas DataFrame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .extras import import_extra

_DIAGNOSTICS = ("nis", "log_likelihood", "status", "active")


class Labels(NamedTuple):
    """What a result knows of its rows and columns."""

    quaternions: tuple[int, ...] = ()  # where each starts in x
    index: Any = None  # that of the measurements
    ids: Any = None  # of a bank's tracks
    zone: Any = None  # of a Fusion's clock


def _names_in_P(names: list[Any], quaternions: tuple[int, ...]) -> list[Any]:
    rows = list(names)
    for number, first in reversed(list(enumerate(sorted(quaternions)))):
        prefix = "rotation" if len(quaternions) == 1 else f"rotation{number}"
        rows[first : first + 4] = [f"{prefix}_{axis}" for axis in "xyz"]
    return rows


def _columns(
    outputs: dict[str, Any], labels: Labels, names: Sequence[Any] | None
) -> list[tuple[Any, Any]]:
    columns = []
    if "x" in outputs or "P" in outputs:
        x, P = outputs.get("x"), outputs.get("P")
        n = x.shape[-1] if x is not None else outputs["P"].shape[-1] + len(labels.quaternions)
        given = [names] if isinstance(names, str) else names
        chosen = [f"x{j}" for j in range(n)] if given is None else list(given)
        if len(chosen) != n:
            raise ValueError(f"names must have one entry for each of {n} states, got {len(chosen)}")
        if x is not None:
            columns += [(name, x[..., j]) for j, name in enumerate(chosen)]
        if P is not None:
            rows = _names_in_P(chosen, labels.quaternions)
            if len(rows) != P.shape[-1]:
                raise ValueError("this result does not say where its quaternion is: pass std=False")
            columns += [(f"{name}_std", np.sqrt(P[..., j, j])) for j, name in enumerate(rows)]
    for j in range(outputs["probabilities"].shape[-1] if "probabilities" in outputs else 0):
        columns.append((f"probability{j}", outputs["probabilities"][..., j]))
    return columns + [
        (name, outputs[name]) for name in ("source", *_DIAGNOSTICS) if name in outputs
    ]


def to_frame(
    fields: Mapping[str, Any],
    labels: Labels,
    names: Sequence[Any] | None,
    std: bool,
    status: bool,
    index: Any,
) -> Any:
    pandas = import_extra("pandas", "pandas", "to_frame")
    kept = {name: value for name, value in fields.items() if value is not None}
    if not kept:
        raise ValueError("the result is empty: keep= left out every output")
    name, any_output = next(iter(kept.items()))
    shape = any_output.shape[: any_output.ndim - {"x": 1, "P": 2, "probabilities": 1}.get(name, 0)]
    left_out = (() if std else ("P",)) + (() if status else _DIAGNOSTICS)
    columns = _columns(
        {k: np.asarray(v) for k, v in kept.items() if k not in left_out}, labels, names
    )
    if len(dict(columns)) < len(columns):
        raise ValueError(
            f"names must differ from each other, and from source, {', '.join(_DIAGNOSTICS)}"
        )

    if index is None and "time" in kept:
        index = pandas.Index(kept["time"], name="time")
        if labels.zone is not None and len(index) > 0:
            index = index.tz_localize("UTC").tz_convert(labels.zone)
    elif index is None:
        index = pandas.RangeIndex(shape[-1], name="step") if labels.index is None else labels.index
    if len(index) != shape[-1]:
        raise ValueError(
            f"index must have one entry for each of {shape[-1]} steps, got {len(index)}"
        )
    if len(shape) == 2:
        ids = np.arange(shape[0]) if labels.ids is None else labels.ids
        steps = pandas.Index(index)
        index = pandas.MultiIndex.from_product([ids, steps], names=["id", steps.name])
    return pandas.DataFrame({name: values.ravel() for name, values in columns}, index=index)
