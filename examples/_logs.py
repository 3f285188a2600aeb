"""Reading logs, for the examples that take one. A fault ends the program, and is named."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[np.float64]


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror}") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only names and numbers are read, and they are ASCII in every code page.
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    if not text.strip():
        raise SystemExit(f"{path}: the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_log(
    path: Path,
    time: str,
    columns: Sequence[str],
    *,
    dates: bool | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Return the named columns as floats, with NaN where one is missing, indexed by `time`.

    The index holds dates in UTC, or floats. `dates` insists on one or the other, which matters
    because a spreadsheet's day numbers look like seconds. `day_first` says how to read 01/02/2024.
    """
    with _reading(path):
        from _fields import parse
        from _rows import find_table

        fields, delimiter = find_table(read_text(path), [time, *columns])
        return parse(fields, delimiter, dates, day_first)


def read_records(
    path: Path, kind: str, time: str, columns: Sequence[str], *, skip: Sequence[str] = ()
) -> pd.DataFrame:
    """The same for a log without a header, whose lines hold a kind, a time and then the columns.

    Lines of the kinds in `skip` are passed over.
    """
    with _reading(path):
        from _fields import parse
        from _rows import find_records

        fields = find_records(read_text(path), kind, [time, *columns], skip)
        return parse(fields, " ", dates=False, day_first=None)


def read_detections(path: Path) -> Array:
    """Return (frame, left, top, width, height, score) for each row of a MOTChallenge file."""
    names = ["frame", "id", "left", "top", "width", "height", "score"]
    with _reading(path):
        from _fields import refuse, to_numbers
        from _rows import find_columns

        fields, delimiter = find_columns(read_text(path), names)
        table = to_numbers(fields.drop(columns="id"), delimiter)
        for name, column in table.items():
            refuse(fields[name], column.isna(), "but a detection needs every value")
        is_frame = (table.frame % 1 == 0) & table.frame.between(0, 1e7)
        refuse(fields.frame, ~is_frame, "which is not the number of a frame")
        for name in ("width", "height"):
            refuse(fields[name], table[name] <= 0, "but a box has a positive size")
        return table.to_numpy(copy=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """pandas is imported only in here, so that the simulated runs do without it."""
    try:
        import pandas  # noqa: F401
    except ImportError:
        raise SystemExit(f"{path}: reading a log needs pandas: pip install pandas") from None
    try:
        yield
    except ValueError as error:
        raise SystemExit(f"{path}: {error}") from None


def time_steps(times: Array | pd.Index, path: Path) -> Array:
    """Return the time since the row before, which is zero for the first. Dates give seconds."""
    if times.dtype.kind == "M":
        times = (times - times[0]).total_seconds()
    steps = np.diff(times, prepend=times[0])
    for row in np.flatnonzero(~(steps >= 0))[:1]:
        raise SystemExit(f"{path}: the time is missing or runs backwards at record {row + 1}")
    return steps
