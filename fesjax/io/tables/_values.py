"""The numbers in a table's columns, with NaN where one is missing."""

import contextlib
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ._layout import Layout
from ._numbers import decimal_mark, is_missing, numbers_in
from ._stamps import by_shape, kind_of, kind_of_shape
from ._time_columns import Roles
from ._workbook import FORMULA

Marker = str | float

_REMARKS = re.compile(r"(?:remark|comment|note|bemerkung|kommentar)(?:s|en|e)?")
_WITH_UNIT = re.compile(r"\W{0,3}1[1., ]*(?:[eE][-+]?1+)?\S{0,4}")  # the shape of 12 % or $5


def channels(layout: Layout, roles: Roles, taken: list[int]) -> list[int]:
    """Every column of numbers beside those that are `taken`."""
    time, body = min(roles.values()), layout.body

    def is_channel(column: int) -> bool:
        if layout.headers and column < time and not layout.is_named(column):
            return False  # it counts the rows
        if any(map(_REMARKS.fullmatch, layout.keys(column))):
            return False
        is_alike = layout.is_named(column) and layout.name(column) == layout.name(time)
        if is_alike and body.column(column) == body.column(time):
            return False  # an instrument repeats the time beside each channel
        if kind_of(layout.typical.at(column)) == "number":
            return True
        if all(len(row) <= column for row in body.cells):
            return False  # the header names more than the rows hold
        shapes = by_shape(body.column(column))
        if all(map(is_missing, shapes)):  # leaving a named one out would shift the others
            return layout.is_named(column)
        # A number with a unit is refused later, rather than passed over as words.
        return any(
            kind_of_shape(shape) == "number"
            or kind_of_shape(shape) == "text"
            and (_WITH_UNIT.fullmatch(shape) or shape[0] == "1" and 2 * len(rows) > len(body))
            for shape, rows in shapes.items()
        )

    if not (chosen := [i for i in range(layout.width) if i not in taken and is_channel(i)]):
        raise ValueError("It has no column of numbers beside the time.")
    return chosen


def read_numbers(
    layout: Layout,
    columns: list[int],
    decimal: str | None,
    missing: Sequence[Marker],
    is_bad: np.ndarray,
) -> np.ndarray:
    """Shape (rows, columns). `is_bad` covers the first columns, which hold the values."""
    words = {str(marker).casefold() for marker in missing}
    is_bad = np.pad(is_bad, ((0, 0), (0, len(columns) - (count := is_bad.shape[1]))))
    # If the mark of the first cells fits all, no later cell can speak against it.
    for most in (200, None):
        try:
            mark = decimal or _mark(layout, columns, most)
        except ValueError:
            if most:
                continue
            raise
        values = np.stack([numbers_in(layout.body.column(i), mark) for i in columns], axis=1)
        unread = ((row, columns[i]) for row, i in np.argwhere(np.isnan(values) & ~is_bad).tolist())
        cells = ((layout.body.column(column)[row], row, column) for row, column in unread)
        wrong = next(
            (at for cell, *at in cells if not (is_missing(cell) or cell.casefold() in words)), None
        )
        if not wrong:
            is_bad[:, :count] |= np.isin(values[:, :count], numbers_in(list(words)))
            return np.where(is_bad, np.nan, values)
    raise not_a_number(layout, *wrong or ())


def _mark(layout: Layout, columns: list[int], most: int | None) -> str:
    body = layout.body
    cells = (zip(body.numbers, body.column(column), strict=True) for column in columns)
    marked = (
        itertools.islice((c for c in own if "." in c[1] or "," in c[1]), most) for own in cells
    )
    return decimal_mark(itertools.chain(*marked), body.delimiter)


def mark_in(layout: Layout, column: int) -> str | None:
    """The decimal mark, if the whole column settles it. A part of its rows may not."""
    if re.search("[.,]", "".join(layout.body.column(column))):
        with contextlib.suppress(ValueError):
            return _mark(layout, [column], None)
    return None


def not_a_number(layout: Layout, index: int, column: int) -> ValueError:
    cell = layout.body.column(column)[index]
    start = f"Row {layout.body.numbers[index]}: {layout.name(column)} is"
    if cell == FORMULA:
        return ValueError(
            f"{start} a formula without a stored value. Open the workbook in Excel or LibreOffice, "
            "let it calculate, and save it."
        )
    advice = "" if re.search(r"\d", cell) else f" If it marks a gap, pass missing={cell!r}."
    return ValueError(
        f"{start} {cell!r}, which is not a plain number.{advice} columns= leaves a column out."
    )
