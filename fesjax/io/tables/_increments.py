"""Instruments that write a start and an increment in the place of the times."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from ._layout import key_of, names_time
from ._stamps import kind_of
from ._table import Row, Table

_WINDOW = 200  # rows, within which the numbers must begin
_KEYS = {
    "increment": r"(?:x ?)?incr(?:ement)?|delta ?[xt]|dt|sampl(?:e|ing) (?:interval|period|time)",
    "rate": r"sampl(?:e|ing) ?(?:rate|frequency)",
    "start": r"start|[xt]0|x ?(?:zero|origin|start)",
}
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?"
_COUNTER = re.compile(r"x|n|no\.?|nr\.?|#|index|sequence|samples?(?: n\w+)?|points?|")


class Clock(NamedTuple):
    """Row k is at `start` + k `increment`."""

    start: float
    increment: float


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
    title = Row(0, [row.at(0) for row in headers])
    first = [row.at(0) for row in data if _is_numeric(row)]
    if len(data[0].cells) > 1 and all(first):
        steps = np.diff(
            [float(re.sub("[^-+.e0-9]", "", c.lower().replace(",", "."))) for c in first]
        )
        is_counter = np.all(steps == 1) and all(_COUNTER.fullmatch(key_of(c)) for c in title.cells)
        is_channel = any(re.match(r"ch(an(nel)?)? ?\d", key_of(cell)) for cell in title.cells)
        rises = not (is_counter or is_channel) and np.sum(steps > 0) > 0.9 * len(steps)
        if rises or any(map(names_time, headers)):
            return table, None
    else:
        is_counter = not any(first)
    # A row that is missing shows in the counter, or else as a blank line.
    body, skipped = table.taking(np.arange(len(above), len(table))), int(is_counter)
    timed = np.array([_is_numeric(body.row(i)) for i in range(len(body))])
    lines = body.numbers - body.numbers[0]
    counts = lines // max(np.gcd.reduce(lines[timed]), 1)
    cells = [
        (str(int(float(row[0]) - float(first[0])) if is_counter and row[0] else k), *row[skipped:])
        if is_timed
        else row
        for row, k, is_timed in zip(body.cells, counts, timed, strict=True)
    ]
    names = [("time", *row.cells[skipped : len(data[0].cells)]) for row in headers]
    numbers = np.r_[[row.number for row in headers], body.numbers].astype(int)
    return Table(numbers, names + cells, table.delimiter), Clock(found["start"] or 0.0, increment)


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
    """The number after its key, or below it."""
    key = rf"[#% ]*(?:{pattern}) ?(?:[\[(](?:s|hz|1/s)[\])])?"
    for row, below in itertools.zip_longest(rows, rows[1:], fillvalue=Row(0, [])):
        text = "\t".join(row.cells).lower().replace("_", " ")
        if match := re.match(rf"{key}[\s,;:=]+({_NUMBER})(?: ?(?:s|hz))?(?:[\t,;]|$)", text):
            return float(match[1].replace(",", "."))
        for i, cell in enumerate(text.split("\t")):
            if re.fullmatch(key, cell) and re.fullmatch(_NUMBER, below.at(i).lower()):
                return float(below.at(i).replace(",", "."))
    return None
