"""Finding a log's rows of data. They come back as text, indexed by their line in the file."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence

import pandas as pd

REMARK = re.compile(r"\s*(#\s|#$|```)")  # not every #, since #N/A is a value
VALUE = re.compile(r"[-+−]?[.,]?\d(?!/[a-z])")  # how numbers and dates start, but not 1/s
TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def find_table(text: str, names: list[str]) -> tuple[pd.DataFrame, str]:
    """Return the named columns, of which the first is the time, and the delimiter."""
    lines = text.split("\n")
    wanted = [name.strip().lower() for name in names]
    start, delimiter = find_header(lines, wanted)
    lines[start] = lines[start].lstrip("#%")
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    rows = split([lines[start].lstrip(" "), *lines[start + 1 :]], delimiter, start + 1)

    header = rows.iloc[0].fillna("").str.lower().tolist()
    width = max(i for i, name in enumerate(header) if name) + 1
    for name in wanted:
        if header.count(name) != 1:
            raise ValueError(f"line {start + 1}: the header must name one column {name!r}")
    places = [header.index(name) for name in wanted]
    for number, line in enumerate(lines[:start], 1):
        cells = rough_cells(line, delimiter)
        if len(cells) >= width and all(VALUE.match(cells[i]) for i in places):
            raise ValueError(f"line {number}: data above the header, which is on line {start + 1}")

    # Logs that were joined repeat the header.
    rows = rows[(rows[places] != rows[places].iloc[0]).any(axis=1)]
    rows = without_totals(without_units(rows, width))
    if rows.empty:
        raise ValueError("there are no rows under the header")
    check_widths(rows, width, "the header has")
    if width - 1 in places and rows.index[-1] == len(lines):
        check_ending(rows[width - 1])
    return rows[places].set_axis(names, axis=1), delimiter


def find_records(text: str, kind: str, names: list[str], skip: Sequence[str]) -> pd.DataFrame:
    """Return the first fields of the lines that start with the word `kind`."""
    rows = split([" ".join(line.split()) for line in text.split("\n")], " ", 1)
    kinds = rows[0].str.lower()
    if not (kinds == kind).any():
        raise ValueError(f"no line starts with {kind}")
    known = kinds.isin([kind, *skip])
    # Above the first record it is a title. Further down it may be a damaged record.
    for line in rows.index[~known & known.cummax()]:
        expected = " or ".join([kind, *skip])
        raise ValueError(f"line {line}: it starts with {rows.at[line, 0]!r}, not with {expected}")
    rows = rows[kinds == kind]
    usual = rows.count(axis=1).mode().max()
    check_widths(rows, max(usual, len(names) + 1), f"a {kind} line needs")
    if usual == len(names) + 1 and rows.index[-1] == text.count("\n") + 1:
        check_ending(rows[usual - 1])
    return rows.iloc[:, 1 : len(names) + 1].set_axis(names, axis=1)


def find_columns(text: str, names: list[str]) -> tuple[pd.DataFrame, str]:
    """Return the first fields of a file that has numbers in a fixed order, and the delimiter."""
    lines = text.split("\n")
    for delimiter in ";\t, ":
        cells = (rough_cells(line.replace("#", "?"), delimiter) for line in lines[:1000])
        start = next((i for i, own in enumerate(cells) if is_numbers(own, len(names))), None)
        if start is not None:
            break
    else:
        raise ValueError(f"no line starts with {len(names)} numbers: {', '.join(names)}")
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    # Above that is a title or a header, unless it looks like a damaged row.
    while start > 0 and VALUE.match(lines[start - 1].strip(' "')) and delimiter in lines[start - 1]:
        start -= 1
    rows = without_totals(split(lines[start:], delimiter, start + 1))
    usual = rows.count(axis=1).mode().max()
    check_widths(rows, max(usual, len(names)), "a row needs")
    if usual == len(names) and rows.index[-1] == len(lines) and len(rows) > 1:
        check_ending(rows[usual - 1])
    return rows.iloc[:, : len(names)].set_axis(names, axis=1), delimiter


def is_numbers(cells: list[str], count: int) -> bool:
    return len(cells) >= count and all(VALUE.match(cell) for cell in cells[:count])


def rough_cells(line: str, delimiter: str) -> list[str]:
    """Good enough to recognise a header, and unlike a parser it accepts any title."""
    cells = line.lstrip("#%").lower().split(None if delimiter == " " else delimiter)
    return [cell.strip().strip('"').strip() for cell in cells]


def find_header(lines: list[str], wanted: list[str]) -> tuple[int, str]:
    """Return the first line that names every column, and the delimiter with which it does."""
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    closest, missing = 0, wanted
    for delimiter in declared[1] if declared else ",;\t ":
        for i, line in enumerate(lines[:1000]):
            cells = rough_cells(line, delimiter)
            absent = [name for name in wanted if name not in cells]
            if not absent:
                return i, delimiter
            if len(absent) < len(missing):
                closest, missing = i, absent
    if missing == wanted:
        raise ValueError(f"no header names the columns {', '.join(wanted)}; is this a CSV file?")
    raise ValueError(
        f"line {closest + 1}: the header has no column {missing[0]!r}: {lines[closest][:200]!r}"
    )


def split(lines: list[str], delimiter: str, first_line: int) -> pd.DataFrame:
    """Return the rows that hold anything. A field is "" if empty, and NA if its row ends before."""
    body = ["" if REMARK.match(line) else line for line in lines]
    try:
        rows = pd.read_csv(
            io.StringIO("\n".join(body)),
            sep=delimiter,
            names=range(max(line.count(delimiter) for line in body) + 1),
            dtype=object,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            engine="python",  # the C engine pads a short row, which hides that it was cut
        )
    except pd.errors.ParserError as error:
        for number, line in enumerate(body, first_line):
            if line.count('"') % 2:
                raise ValueError(f"line {number}: a quote is not closed ({error})") from None
        raise
    # A quoted field can span lines.
    heights = 1 + rows.fillna("").sum(axis=1).str.count("\n")
    rows.index = first_line + heights.cumsum() - heights
    rows = rows.apply(lambda column: column.str.strip())
    return rows[(rows.fillna("") != "").any(axis=1)]


def without_units(rows: pd.DataFrame, width: int) -> pd.DataFrame:
    """Only the row right under the header can be units, and only if it is whole and all text."""
    first = rows.iloc[0].dropna() if len(rows) else []
    return rows.iloc[1:] if len(first) >= width and not any(map(VALUE.match, first)) else rows


def without_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """Only the last rows can be totals, and only if they say so as no row above does."""
    while len(rows):
        last = rows.iloc[-1].fillna("")
        column = (last != "").idxmax()
        if not TOTAL.fullmatch(last[column]) or (rows[column] == last[column]).sum() > 1:
            break
        rows = rows.iloc[:-1]
    return rows


def check_widths(rows: pd.DataFrame, width: int, rule: str) -> None:
    counts = rows.count(axis=1)
    spills = (rows.iloc[:, width:].fillna("") != "").any(axis=1)
    for line in rows.index[(counts < width) | spills]:
        raise ValueError(f"line {line}: {counts[line]} fields, but {rule} {width}; mend or drop it")


def check_ending(column: pd.Series) -> None:
    """A file without a final line end may have been cut inside its last value."""
    above, last = column.iloc[:-1], column.iloc[-1]
    # Long decimals vary in length, and lose little by a cut unless an exponent went with it.
    is_precise = re.search(r"[.,]\d{8}", last) and not above.str.contains(r"\d[eE]").any()
    if not is_precise and len(last) < above[above != ""].str.len().min():
        raise ValueError(
            f"line {column.index[-1]}: the file ends in {last!r}, which looks cut short; "
            "drop the line, or end it with a line break if it is whole"
        )
