"""Instruments that write a start and an increment in the place of the times."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from ._layout import key_of, names_time
from ._numbers import numbers_in
from ._stamps import kind_of
from ._table import Row, Table

_WINDOW = 200  # rows, within which the numbers must begin
_KEYS = {
    "increment": r"(?:x ?)?incr(?:ement)?|delta ?[xt]|dt|sampl(?:e|ing) (?:interval|period|time)",
    "rate": r"sampl(?:e|ing) ?(?:rate|frequency)",
    "start": r"start|[xt]0|x ?(?:zero|origin|start)",
}
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?"
_PREFIXES = {
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
}
_UNIT = f"(?-i:([{''.join(_PREFIXES)}])?)(?:s|hz|sa?/s|1/s)"
_COUNTER = re.compile(r"x|n|no\.?|nr\.?|#|index|sequence|samples?(?: n\w+)?|points?|")


class Clock(NamedTuple):
    """Row k is at `start` + k `increment`."""

    start: float
    increment: float
    unit: str | None = None


def with_counter(table: Table) -> tuple[Table, Clock | None]:
    """The table with k for its time, if it has none of its own and its header gives a clock."""
    rows = [table.row(i) for i in range(min(len(table), _WINDOW))]
    above = list(itertools.takewhile(lambda row: not _is_numeric(row), rows))
    found = {key: _setting(above, pattern) for key, pattern in _KEYS.items()}
    increment = found["increment"] or found["rate"] and 1 / found["rate"]
    if not increment or increment < 0 or not (data := rows[len(above) :]):
        return table, None
    headers = [
        row for row in above[-2:] if not _is_setting(row) and len(row.cells) >= len(data[0].cells)
    ]
    is_counter = _first_column_counts(headers, [row for row in data if _is_numeric(row)], increment)
    if is_counter is None:
        return table, None
    # A row that is missing shows in the counter, or else as a blank line.
    body, skipped = table.taking(np.arange(len(above), len(table))), int(is_counter)
    timed = np.array([_is_numeric(body.row(i)) for i in range(len(body))])
    lines = body.numbers - body.numbers[0]
    counts = lines // max(np.gcd.reduce(lines[timed]), 1)
    if is_counter and data[0].cells[0]:
        numbered = np.nan_to_num(numbers_in(body.column(0)))
        counts = (numbered - numbered[0]).astype(int)
    cells = [
        (str(k), *row[skipped:]) if is_timed else row
        for row, k, is_timed in zip(body.cells, counts, timed, strict=True)
    ]
    names = [("time", *row.cells[skipped : len(data[0].cells)]) for row in headers]
    numbers = np.r_[[row.number for row in headers], body.numbers].astype(int)
    settings = " ".join(cell for row in above if _is_setting(row) for cell in row.cells)
    in_seconds = not found["increment"] or re.search(rf"(?i)[\d\s\[(]{_UNIT}\b", settings)
    clock = Clock(found["start"] or 0.0, increment, "s" if in_seconds else None)
    return Table(numbers, names + cells, table.delimiter), clock


def _first_column_counts(headers: list[Row], data: list[Row], increment: float) -> bool | None:
    """False if it is a channel, and None if the table has times of its own."""
    cells, titles = [row.at(0) for row in data], [key_of(row.at(0)) for row in headers]
    if len(data[0].cells) == 1 or not all(cells):
        return not any(cells)
    if any(map(names_time, headers)):
        return None
    steps = np.diff(numbers_in(cells))
    if np.all(steps == 1) and all(map(_COUNTER.fullmatch, titles)):
        if not headers and increment != 1:
            raise ValueError(
                f"Its increment is {increment:g}, but its first column goes up by 1. If that is "
                "the time, pass time=0. If it counts the rows, head it with 'index'."
            )
        return True
    is_channel = any(re.match(r"ch(an(nel)?)? ?\d", title) for title in titles)
    return None if abs(np.sign(steps).sum()) > 0.8 * len(steps) and not is_channel else False


def _is_numeric(row: Row) -> bool:
    kinds = set(map(kind_of, row.cells))
    return (
        "number" in kinds
        and kind_of(row.cells[0]) in ("", "number")
        and not kinds & {"date", "clock"}
    )


def _is_setting(row: Row) -> bool:
    return any(_setting([row], pattern) is not None for pattern in _KEYS.values())


def _setting(rows: list[Row], pattern: str) -> float | None:
    """The number after its key, or below it. A unit such as ms or kHz loses its prefix."""
    key = rf"[#% ]*(?:{pattern}) ?(?:[\[(]{_UNIT}[\])])?"
    for row, below in itertools.zip_longest(rows, rows[1:], fillvalue=Row(0, [])):
        pairs = (f"{cell}\t{below.at(i)}" for i, cell in enumerate(row.cells))
        for text in ("\t".join(row.cells), *pairs):
            form = rf"{key}[\s,;:=]+({_NUMBER})(?: ?{_UNIT})?(?:[\t,;]|$)"
            if match := re.match(form, text.replace("_", " "), re.IGNORECASE):
                return float(match[2].replace(",", ".")) * _PREFIXES.get(match[1] or match[3], 1.0)
    return None
