"""Measured signals from tables."""

import re
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from .._arguments.convert import as_choice, unknown_name
from ..signals import Samples
from ._dates import is_clock, is_stamp, seconds_since_first
from ._files import PathLike, existing_file, naming
from ._numbers import decimal_mark, is_missing, is_number, parse_number
from ._table import SIZE_LIMIT, Row, Table, is_comment, read_table

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}
_TIME_NAMES = {"t", "time", "date", "datetime", "date time", "timestamp", "time stamp"}

Column = str | int


def read_signal(
    path: PathLike,
    *,
    columns: Column | Sequence[Column] | None = None,
    time: Column | None = None,
    unit: Literal["s", "min", "h", "day"] = "s",
    start: float | None = None,
    interpolation: Literal["hold", "linear"] = "linear",
    after: Literal["error", "hold", "repeat"] = "error",
    gaps: Literal["error", "bridge"] = "error",
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
) -> Samples:
    """Read a time column and value columns from a CSV, TSV or xlsx file of up to 64 MiB.

    The encoding, the delimiter, the decimal mark, titles, comments and blank rows are detected.
    Whatever could be read in two ways is an error that names the row.

    Args:
        columns: By name in any letter case, or by position from 0. The default is every column of
            numbers. The signal's values have shape (rows, columns).
        time: The default is a column named like time or date, or else the first. It holds numbers
            in the plant's unit, or dates or clock times, which count from the first row.
        unit: The plant's unit of time, to which dates and clock times are converted.
        start: The time in the file that is t = 0 of the simulation.
        interpolation, after: As in `signals.Samples`. By default a run may not outlast the data.
        gaps: `"bridge"` accepts empty cells, and rows missing from an otherwise regular series.
        dayfirst, decimal, sheet: For what the file leaves open, such as 01/02/2024 or 1.234.

    >>> file = getfixture("tmp_path") / "load.csv"
    >>> _ = file.write_text("Date;Load\\n31.01.2024 23:00;1,5\\n01.02.2024 01:00;2,5\\n")
    >>> fes.io.read_signal(file, unit="h")(1.0).tolist()
    [2.0]
    """
    as_choice("unit", unit, _SECONDS)
    as_choice("gaps", gaps, ("error", "bridge"))
    file = existing_file(path, SIZE_LIMIT)
    with naming(file):
        table = read_table(file, sheet)
        layout = _Layout(table)
        times_at = layout.time_columns(time)
        chosen = layout.value_columns(columns, times_at)
        rows = layout.data
        stamps = [(row.number, " ".join(row.at(i) for i in times_at)) for row in rows]
        dated = not is_number(stamps[0][1])
        cells = [(row.number, row.at(i)) for row in rows for i in chosen] + (
            [] if dated else stamps
        )
        mark = (
            decimal_mark(cells, table.delimiter)
            if decimal is None
            else as_choice("decimal", decimal, ".,")
        )
        if dated:
            times = np.array(seconds_since_first(stamps, dayfirst)) / _SECONDS[unit]
        else:
            times = np.array([_number(row, cell, mark, "the time") for row, cell in stamps])
        values = np.array([[layout.value(row, i, mark, gaps) for i in chosen] for row in rows])
        if len(times) > 1 and np.all(np.diff(times) < 0):  # newest first
            times, values, stamps = times[::-1] - dated * times[-1], values[::-1], stamps[::-1]
        _check_times(times, stamps, gaps, start)
        _bridge(times, values, interpolation, stamps)
        return Samples(times - (start or 0.0), values, interpolation=interpolation, after=after)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _key(name: str) -> str:
    """A column's name without letter case, a comment's mark or a unit."""
    return " ".join(
        re.sub(r"^[#%/ ]+|[\[(].*[\])]$", "", name).replace("_", " ").casefold().split()
    )


class _Layout:
    """Which rows are headers and which are data, and what the columns are called."""

    def __init__(self, table: Table) -> None:
        rows = table.rows
        first = next((i for i, row in enumerate(rows) if self._is_data(row)), None)
        if first is None:
            raise ValueError("It has no row with a time and a number.")
        width = max(len(row.cells) for row in rows[first:] if not is_comment(row))
        # Rows between the header and the first good one are data too, and must not vanish.
        headers = [i for i in range(first) if self._is_header(rows[i])]
        begin = headers[-1] + 1 if headers else first
        # NumPy writes "# t w", whose mark is no column.
        above = [Row(rows[i].number, rows[i].cells[rows[i].cells[0] == "#" :]) for i in headers]
        wide = [row for row in above if len(row.cells) >= min(width, len(rows[first].cells))]
        self.headers = wide or [row for row in above[-1:] if not is_comment(rows[headers[-1]])]
        self.data = [row for row in rows[begin:] if not is_comment(row)]
        self.width = max([width] if not self.headers else [len(row.cells) for row in self.headers])
        for row in self.data:
            if len(row.cells) > self.width:
                raise ValueError(
                    f"Row {row.number} has {len(row.cells)} cells, but the header has "
                    f"{self.width}. "
                    "A decimal comma needs another delimiter, or quotes."
                )

    @staticmethod
    def _is_data(row: Row) -> bool:
        return not is_comment(row) and sum(map(_is_value, row.cells)) >= 2

    @staticmethod
    def _is_header(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        return len(row.cells) > 1 and not any(map(_is_value, (filled[0], filled[-1])))

    def name(self, column: int) -> str:
        names = (row.at(column) for row in self.headers)
        return next(filter(None, names), f"column {column}")

    def _find(self, column: Column) -> int:
        if not isinstance(column, str):
            if not 0 <= column < self.width:
                raise ValueError(f"It has columns 0 to {self.width - 1}, not {column}.")
            return column
        for same in (lambda cell: cell == column, lambda cell: _key(cell) == _key(column)):
            found = {i for row in self.headers for i, cell in enumerate(row.cells) if same(cell)}
            if len(found) > 1:
                raise ValueError(f"Several columns are called {column!r}. Choose by position.")
            if found:
                return found.pop()
        raise unknown_name("column", column, map(self.name, range(self.width)))

    def _holds(self, column: int, test: Callable[[str], bool]) -> bool:
        return any(test(row.at(column)) for row in self.data)

    def time_columns(self, time: Column | None) -> list[int]:
        """One column, or a date's and the clock time's after it."""
        columns = range(self.width)
        named = [i for i in columns for row in self.headers if _key(row.at(i)) in _TIME_NAMES]
        dated = [i for i in columns if is_stamp(self.data[0].at(i))]
        filled = [i for i in columns if self._holds(i, _is_value)]
        first = (dated or named or filled)[0] if time is None else self._find(time)
        own, following = self.data[0].at(first), self.data[0].at(first + 1)
        split = is_stamp(own) and ":" not in own and is_clock(following)
        return [first, first + 1] if split else [first]

    def value_columns(
        self, columns: Column | Sequence[Column] | None, times: list[int]
    ) -> list[int]:
        if columns is not None:
            return [
                self._find(own)
                for own in ([columns] if isinstance(columns, str | int) else columns)
            ]

        def is_channel(i: int) -> bool:
            # A named column without values is one too; leaving it out would shift the others.
            empty = not self._holds(i, lambda cell: not is_missing(cell))
            return self._holds(i, _starts_like_number) or (empty and is_named(i))

        def is_named(i: int) -> bool:
            return any(row.at(i) for row in self.headers)

        def counts_rows(i: int) -> bool:
            return i < times[0] and not is_named(i)

        numeric = [i for i in range(self.width) if i not in times and is_channel(i)]
        chosen = [i for i in numeric if not (self.headers and counts_rows(i))]
        if not chosen:
            raise ValueError("It has no column of numbers beside the time.")
        return chosen

    def value(self, row: Row, column: int, mark: str, gaps: str) -> float:
        cell = row.at(column)
        if not is_missing(cell):
            return _number(row.number, cell, mark, self.name(column))
        if gaps == "error":
            raise ValueError(
                f"Row {row.number}: {self.name(column)} has no value. Fill the gap, or pass "
                "gaps='bridge'."
            )
        return np.nan


def _starts_like_number(cell: str) -> bool:
    """Also 12 % or $5, so that such a column is refused rather than passed over as text."""
    return re.match(r"[^\w]{0,3}\d", cell) is not None and not is_stamp(cell)


def _number(row: int, cell: str, mark: str, name: str) -> float:
    value = parse_number(cell, mark)
    if value is None:
        raise ValueError(f"Row {row}: {name} is {cell!r}, which is not a plain number.")
    return value


def _check_times(
    times: np.ndarray, stamps: list[tuple[int, str]], gaps: str, start: float | None
) -> None:
    steps = np.diff(times)
    if np.any(steps <= 0):
        i = int(np.argmax(steps <= 0))
        (row, cell), relation = stamps[i + 1], "repeats" if steps[i] == 0 else "comes before"
        raise ValueError(
            f"Row {row}: the time {cell!r} {relation} that of row {stamps[i][0]}. Times must "
            "increase; across a change of the clocks, give them with their UTC offset."
        )
    usual = np.median(steps) if len(steps) >= 4 else np.inf
    if (
        gaps == "error"
        and np.any(steps > 1.5 * usual)
        and np.mean(abs(steps / usual - 1) < 0.05) >= 0.75
    ):
        i = int(np.argmax(steps > 1.5 * usual))
        raise ValueError(
            f"Row {stamps[i + 1][0]}: there is a gap of {steps[i]:g} before it, where the rows are "
            f"otherwise {usual:g} apart. Fill the gap, or pass gaps='bridge'."
        )
    if start is None and times[0] > times[-1] - times[0] > 0:
        raise ValueError(
            f"Row {stamps[0][0]}: the data begin at {times[0]:.15g}, long after a simulation does. "
            f"Pass start={times[0]:.15g} to begin there, or start=0 to keep the times. "
            "Numeric times are taken in the plant's unit, not as a spreadsheet's dates."
        )


def _bridge(
    times: np.ndarray, values: np.ndarray, interpolation: str, stamps: list[tuple[int, str]]
) -> None:
    for column in values.T:
        known = np.isfinite(column)
        if not (known[0] and known[-1]):
            row = stamps[-1 if known[0] else 0][0]
            raise ValueError(f"Row {row}: a gap at the start or the end cannot be bridged.")
        held = column[known][np.cumsum(known) - 1]
        column[:] = (
            held if interpolation == "hold" else np.interp(times, times[known], column[known])
        )
