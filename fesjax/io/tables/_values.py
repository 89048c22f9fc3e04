"""The numbers in a table's columns, with NaN where one is missing."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ._layout import Layout
from ._numbers import decimal_mark, is_missing, numbers_in, parse_number
from ._stamps import by_shape, kind_of, kind_of_shape
from ._workbook import FORMULA

Marker = str | float

_NINES = [whole + part for whole in (99, 999, 9999, 99999, 999999) for part in (0, 0.9, 0.99)]
_LIKELY_MARKERS = np.array(
    [*np.negative(_NINES), *_NINES[3:], -777, -888, -6999, -7777, -7999, -8888, -32767, -32768]
    + [32767, 65535]
).round(2)
_HUGE = 1e30  # NetCDF and many loggers fill gaps with numbers beyond this


def channels(layout: Layout, times: Iterable[int]) -> list[int]:
    """Every column of numbers beside those of the time."""
    times = sorted(times)

    def is_channel(column: int) -> bool:
        if layout.headers and column < times[0] and not layout.is_named(column):
            return False  # it counts the rows
        is_alike = layout.is_named(column) and layout.name(column) == layout.name(times[0])
        if is_alike and layout.body.column(column) == layout.body.column(times[0]):
            return False  # an instrument repeats the time beside each channel
        if kind_of(layout.typical.at(column)) == "number":
            return True
        if all(len(row) <= column for row in layout.body.cells):
            return False  # the header names more than the rows hold
        shapes = by_shape(layout.body.column(column))
        # A named column without values is one too; leaving it out would shift the others.
        empty = all(map(is_missing, shapes)) and layout.is_named(column)
        return empty or any(map(_starts_like_number, shapes))

    chosen = [i for i in range(layout.width) if i not in times and is_channel(i)]
    if not chosen:
        raise ValueError("It has no column of numbers beside the time.")
    return chosen


def _starts_like_number(shape: str) -> bool:
    """Also 12 % or $5, so that such a column is refused rather than passed over as text."""
    numeric = shape == FORMULA or re.match(r"[^\w]{0,3}\d", shape) is not None
    return numeric and kind_of_shape(shape) not in ("date", "clock")


def read_numbers(
    layout: Layout, columns: list[int], decimal: str | None, missing: Sequence[Marker]
) -> np.ndarray:
    """Shape (rows, columns)."""
    body, words = layout.body, {marker.casefold() for marker in missing if isinstance(marker, str)}

    def with_marks(column: int) -> Iterator[tuple[int, str]]:
        cells = zip(body.numbers, body.column(column), strict=True)
        return ((row, cell) for row, cell in cells if "." in cell or "," in cell)

    def mark_from(count: int | None) -> str:
        cells = (itertools.islice(with_marks(column), count) for column in columns)
        return decimal or decimal_mark(itertools.chain(*cells), body.delimiter)

    def attempt(mark: str) -> tuple[np.ndarray, tuple[int, int] | None]:
        """Also the first cell that is neither a number nor missing."""
        values = np.stack([numbers_in(body.column(column), mark) for column in columns], axis=1)
        for row, i in np.argwhere(np.isnan(values)).tolist():
            cell = body.column(columns[i])[row]
            if not (is_missing(cell) or cell.casefold() in words):
                return values, (row, columns[i])
        return values, None

    # If the mark of the first cells fits all, no later cell can speak against it.
    try:
        values, wrong = attempt(mark := mark_from(200))
    except ValueError:
        values, wrong = attempt(mark := mark_from(None))
    if wrong and (other := mark_from(None)) != mark:
        values, wrong = attempt(other)
    if wrong:
        raise not_a_number(layout, *wrong)
    return values


def mark_in(layout: Layout, column: int) -> str | None:
    """The decimal mark, if the whole column settles it. A part of its rows may not."""
    cells = zip(layout.body.numbers, layout.body.column(column), strict=True)
    marked = [(row, cell) for row, cell in cells if "." in cell or "," in cell]
    try:
        return decimal_mark(iter(marked), layout.body.delimiter) if marked else None
    except ValueError:
        return None


def marker_numbers(markers: Sequence[Marker]) -> list[float]:
    values = (
        parse_number(marker.replace(",", "."), ".") if isinstance(marker, str) else marker
        for marker in markers
    )
    return [value for value in values if value is not None]


def not_a_number(layout: Layout, index: int, column: int) -> ValueError:
    cell = layout.body.column(column)[index]
    start = f"Row {layout.body.numbers[index]}: {layout.name(column)} is"
    if cell == FORMULA:
        return ValueError(
            f"{start} a formula without a stored value. Open the workbook in Excel or LibreOffice, "
            "let it calculate, and save it."
        )
    advice = "" if re.search(r"\d", cell) else f" If it marks a gap, pass missing={cell!r}."
    return ValueError(f"{start} {cell!r}, which is not a plain number.{advice}")


def check_for_markers(layout: Layout, columns: list[int], values: np.ndarray) -> None:
    """Refuse numbers such as -999, where they stand far from a column's others."""
    found: dict[float, tuple[int, int]] = {}
    for column, series in zip(columns, values.T, strict=True):
        suspect = np.isin(series, _LIKELY_MARKERS) | (np.abs(series) >= _HUGE)
        if not suspect.any():
            continue
        others = series[~suspect & np.isfinite(series)]
        markers, places = np.unique(series[suspect], return_index=True)
        if np.sum(np.abs(markers) >= _HUGE) > 2:  # a quantity in tiny units
            continue
        for marker, index in zip(markers, np.flatnonzero(suspect)[places], strict=True):
            reach = np.max(others / marker, initial=0.0)
            if reach < (1e-9 if abs(marker) >= _HUGE else 0.5) and (len(others) or marker <= -999):
                found.setdefault(float(marker), (int(index), column))
    if found:
        marker, (index, column) = min(found.items(), key=lambda item: item[1])
        listed = ", ".join(
            f"{number:.17g}" if abs(number) >= _HUGE else f"{number:.15g}" for number in found
        )
        raise ValueError(
            f"Row {layout.body.numbers[index]}: {layout.name(column)} is {marker:.15g}, which "
            f"looks like the marker of a missing value. Pass missing=[{listed}] to take it for a "
            "gap, or missing=[] if it is a value."
        )
