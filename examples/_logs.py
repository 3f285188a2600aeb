"""Reading logs, for the examples that take one. A fault ends the program, and is named."""

from __future__ import annotations

import codecs
import csv
import io
import math
from collections.abc import Callable
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
EARTH_RADIUS = 6_371_000.0


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror}") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only names and numbers are read, and they are ASCII in every code page.
    return data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def number(text: str) -> float:
    """An empty field is a missing value."""
    return float(text) if text else math.nan


def iso_seconds(text: str) -> float:
    moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()


def read_columns(path: Path, **parsers: Callable[[str], float]) -> list[Array]:
    """Return the named columns of a CSV file whose first line is its header."""
    text = read_text(path).lstrip()
    first_line = text.partition("\n")[0]
    delimiter = max(",;\t", key=first_line.count)
    if delimiter not in first_line:
        delimiter = " "
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    header = [name.strip().lower() for name in next(reader, [])]
    for name in parsers:
        if header.count(name) != 1:
            raise SystemExit(f"{path}: the first line must name one column {name!r}")
    columns: dict[str, list[float]] = {name: [] for name in parsers}
    for row in reader:
        if not "".join(row).strip():
            continue
        place = f"{path}, line {reader.line_num}"
        if len(row) < len(header) or "".join(row[len(header) :]).strip():
            raise SystemExit(f"{place}: {len(row)} fields, but the header has {len(header)}")
        for name, parse in parsers.items():
            field = row[header.index(name)].strip()
            try:
                columns[name].append(parse(field))
            except ValueError:
                form = "2022-02-25T09:32:54.400" if parse is iso_seconds else "50.89"
                raise SystemExit(f"{place}: {name} is {field!r}; write it like {form}") from None
    if not any(columns.values()):
        raise SystemExit(f"{path}: there are no rows under the header")
    return [np.array(values) for values in columns.values()]


def time_steps(times: Array, path: Path) -> Array:
    """Return the time since the row before, which is zero for the first."""
    steps = np.diff(times, prepend=times[0])
    for row in np.flatnonzero(~(steps >= 0))[:1]:
        raise SystemExit(f"{path}: the time is missing or runs backwards at record {row + 1}")
    return steps


def to_metres(degrees: Array, origin: Array) -> Array:
    """From (longitude, latitude) to (east, north). Good for some tens of kilometres."""
    scale = EARTH_RADIUS * np.array([np.cos(np.radians(origin[1])), 1.0])
    return np.asarray(np.radians(degrees - origin) * scale)
