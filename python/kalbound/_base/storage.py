"""The version of what filters, banks and traced functions store in a pickle.

A change of layout raises FORMAT, adds a step to `_migrated`, and adds a sample to the tests.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

FORMAT = 6


class StorageError(pickle.UnpicklingError, ValueError):
    """A stored object cannot be opened."""


def _migrated(state: dict[str, Any], version: int, kind: str) -> dict[str, Any]:
    # Format 2 has a bank's attributes, and may have a root that `square_root` did not ask for.
    if version < 2 and kind == "bank":
        state = {**state, "attributes": {}}
    # Format 3 has two more arguments.
    if version < 3 and kind == "filter":
        state = {**state, "arguments": {**state["arguments"], "space": (), "input_noise": None}}
    # Format 4 has a moving horizon's window.
    if version < 4 and kind == "filter":
        state = {**state, "window": None}
    # Format 5 has maps in that.
    if version < 5 and kind == "filter" and state["window"] is not None:
        moments = [
            {**moment, "constraints": (*moment["constraints"], [])}
            for moment in state["window"]["moments"]
        ]
        state = {**state, "window": {**state["window"], "moments": moments, "maps": []}}
    # Format 6 has each track's NIS.
    if version < 6 and kind == "bank":
        state = {**state, "nis": np.full(len(state["ids"]), np.nan)}
    return state


@contextlib.contextmanager
def opened(state: Any, kind: str) -> Iterator[dict[str, Any]]:
    """Yield the stored state, and turn any fault in reading it into one clear error."""
    version = state.get("format") if isinstance(state, dict) else None
    if not isinstance(version, int) or version < 1:
        raise StorageError(f"the stored {kind} is damaged: it has no format version")
    if version > FORMAT:
        raise StorageError(
            f"the stored {kind} has format version {version}, and this kalbound reads up to "
            f"{FORMAT}: upgrade to a newer release"
        )
    try:
        yield _migrated(state, version, kind)
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise StorageError(f"the stored {kind} is damaged or truncated: {error!r}") from error
