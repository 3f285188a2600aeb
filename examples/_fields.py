"""From a log's text to numbers and dates. What could be read in two ways is refused."""

from __future__ import annotations

import numpy as np
import pandas as pd

MISSING = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"]
DOUBTFUL = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 may be one or a thousand

# Left to itself, pandas fills in what a date lacks, and picks day or month first row by row.
YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{8}(?=T)"
MONTH_NAMED = r"(?:\d\d?[- ][A-Z]{3,9}|[A-Z]{3,9} \d\d?,?)[- ]\d{4}"
CLOCK = r"(?:T|,? +)(?:\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?|\d{6}(?:\.\d+)?)"
ZONE = r" ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
DATE = rf"(?:{YEAR_FIRST}|{MONTH_NAMED})(?:{CLOCK}(?:{ZONE})?)?"


def parse(
    fields: pd.DataFrame, delimiter: str, dates: bool | None, day_first: bool | None
) -> pd.DataFrame:
    """The first column is the time, and becomes the index."""
    time = fields.iloc[:, 0]
    refuse(time, time.str.lower().isin(MISSING), "but every row needs a time")
    if dates is None:
        dates = time.str.fullmatch(r"[-+]?[\d.,\s]+([eE][-+]?\d+)?").mean() < 0.5
    log = to_numbers(fields.iloc[:, 1:] if dates else fields, delimiter)
    times = to_dates(time, day_first) if dates else log.pop(time.name)
    refuse(time, times < times.shift(), "so the time runs backwards; sort the rows or mend it")
    return log.set_axis(pd.Index(times, name=time.name))


def refuse(column: pd.Series, is_bad: pd.Series, why: str) -> None:
    for line, text in column[is_bad].items():
        raise ValueError(f"line {line}: {column.name} is {text!r}, {why}")


def to_numbers(fields: pd.DataFrame, delimiter: str) -> pd.DataFrame:
    mark = decimal_mark(fields, delimiter)
    other = "," if mark == "." else "."
    numbers = pd.DataFrame(index=fields.index)
    for name, column in fields.items():
        text = column.str.replace("−", "-")
        # Thousands marks are believed only in front of a decimal mark.
        is_grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}([{other}\s]\d{{3}})+[{mark}]\d+")
        text[is_grouped] = text[is_grouped].str.replace(rf"[{other}\s]", "", regex=True)
        is_damaged = text.str.contains(rf"[{other}\x00]")  # pandas 2 would stop at a NUL
        text = text.str.replace(",", ".")
        is_number = np.isfinite(pd.to_numeric(text, errors="coerce")) & ~is_damaged
        is_missing = text.str.lower().isin(MISSING)
        refuse(column, ~is_number & ~is_missing, f"which is not a number like -1234{mark}5")
        numbers[name] = text.where(is_number).astype(float)  # to_numeric can be off by a bit
    return numbers


def decimal_mark(fields: pd.DataFrame, delimiter: str) -> str:
    """The mark that most values use, of those in which it cannot separate thousands."""
    cells = pd.Series(fields.to_numpy().ravel(), dtype=object)
    if delimiter in ", " and not cells.str.contains(",", regex=False).any():
        return "."  # spreadsheets that write 1.234 for a thousand use semicolons or tabs
    marks = cells[~cells.str.fullmatch(DOUBTFUL)].str.extract(r"([.,])\d+(?:[eE].*)?$")[0].dropna()
    if len(marks):
        return marks.mode().max()
    for _, column in fields.items():
        fix = "add a 0 to it if they are decimals, or else save without thousands marks"
        why = f"and no value shows if its last digits are decimals; {fix}"
        refuse(column, column.str.fullmatch(DOUBTFUL), why)
    return "."


def to_dates(column: pd.Series, day_first: bool | None) -> pd.Series:
    """A date without a zone is taken as UTC."""
    text = column.str.upper().str.replace(r"(:\d\d|T\d{6}),(?=\d)", r"\1.", regex=True)
    if day_first is None:
        day_first = is_day_first(column)
    order = "day" if day_first else "month"
    is_year_last = text.str.match(YEAR_LAST)
    text = text.str.replace(YEAR_LAST, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)
    refuse(column, ~text.str.fullmatch(DATE), "which is not a date like 2022-02-25 09:32:54.4")
    has_zone = text.str.contains(rf"{CLOCK}{ZONE}$")
    refuse(column, ~has_zone & has_zone.any(), "which lacks the time zone that other rows have")
    dates = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    refuse(column, dates.isna() & is_year_last, f"which is no date with the {order} first")
    refuse(column, dates.isna(), "which is not in the calendar, or not in English")
    return dates


def is_day_first(column: pd.Series) -> bool:
    """A number above 12 settles it, and for 03/03/2024 it does not matter."""
    parts = column.str.extract(YEAR_LAST).astype(float)
    days_first, days_second = (parts[0] > 12).sum(), (parts[1] > 12).sum()
    if not days_first and not days_second:
        why = "and no row shows which is the day; give --day-first or --month-first"
        refuse(column, (parts[0] - parts[1]).abs() > 0, why)
    return bool(days_first >= days_second)
