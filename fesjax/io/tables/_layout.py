"""Where a table stands among titles, metadata and footers, and what its columns are called."""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._arguments.convert import unknown_name
from ..._warn import warn
from ._numbers import is_missing
from ._stamps import Kind, kind_of
from ._table import Row, Table, is_comment

Column = str | int
Classifier = Callable[[str], Kind]

_WINDOW = 500  # rows, beside comments, within which the table must begin
_MOST_SETTINGS = 30
_VALUES = "number", "date", "clock"
ABOUT_TIME = re.compile(
    r"^t$|time|date|stamp|zeit|datum|period|interval|mtu|year|month|^day|^hour|fecha|^(yy|yr)"
    r"|^x value$"
)
_LABEL = re.compile(r"(?!#|nat$|[-+]?inf(inity)?$)\D*(?:[^\W\d]{2}|[Σ∑Øø])\D*", re.IGNORECASE)


def key_of(name: str) -> str:
    """A column's name without letter case, a comment's mark or a unit."""
    return " ".join(
        re.sub(r"^[#%/ ]+|[\[(].*[\])]$", "", name).replace("_", " ").casefold().split()
    )


def _is_header(row: Row, kind: Classifier) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(row.cells) > 1 and not any(kind(cell) in _VALUES for cell in (filled[0], filled[-1]))


def names_time(row: Row) -> bool:
    return any(ABOUT_TIME.search(key_of(cell)) for cell in row.cells)


class _Block(NamedTuple):
    """Rows that look like headers, and those up to the next such rows."""

    headers: list[Row]
    rows: list[Row]
    data: list[tuple[Row, tuple[Kind, ...]]]  # the rows with two values, and their cells' kinds

    def merit(self) -> tuple[bool, bool, bool, int]:
        with_dates = sum("date" in kinds or "clock" in kinds for _, kinds in self.data)
        dated = 2 * with_dates > len(self.data)
        named = any(map(names_time, self.headers[-3:]))
        # An instrument's settings: each row has its own key, and they are not all dated alike.
        keys = {row.cells[0] for row, kinds in self.data if kinds[0] == "text"}
        is_keyed = len(keys) == len(self.data) <= _MOST_SETTINGS
        is_settings = is_keyed and not (dated and len({kinds for _, kinds in self.data}) == 1)
        return (
            not is_settings,
            dated or named,
            dated and named and len(self.data) > 1,
            len(self.data),
        )

    def typical(self) -> tuple[Row, tuple[Kind, ...]]:
        usual = Counter(kinds for _, kinds in self.data).most_common(1)[0][0]
        return next(line for line in self.data if line[1] == usual)


def _blocks(rows: list[Row], kind: Classifier) -> list[_Block]:
    blocks = [_Block([], [], [])]
    patterns = [tuple(map(kind, row.cells)) for row in rows]
    for i, (row, kinds) in enumerate(zip(rows, patterns, strict=True)):
        count, last = sum(cell_kind in _VALUES for cell_kind in kinds), blocks[-1]
        if is_comment(row) and last.data:
            continue
        near = patterns[max(i - 2, 0) : i + 3]
        if _is_header(row, kind) and count < 2 and not (count and _lacks_a_value(kinds, near)):
            if last.data:
                blocks.append(last := _Block([], [], []))
            last.headers.append(row)
            last.rows.clear()
        elif not is_comment(row):
            last.rows.append(row)
            if count >= 2:
                last.data.append((row, kinds))
    return [block for block in blocks if block.data]


def _lacks_a_value(kinds: tuple[Kind, ...], near: list[tuple[Kind, ...]]) -> bool:
    """Whether a row that begins with a label is like several near it, but for one number."""
    changes = [
        [theirs for ours, theirs in zip(kinds, other, strict=True) if ours != theirs]
        for other in near
        if len(other) == len(kinds) and other[0] == "text"
    ]
    return changes.count(["number"]) > 1


def _main_block(blocks: list[_Block]) -> _Block:
    if not blocks:
        raise ValueError(
            "It has no row with a time and a number. If its times have an unusual form, pass "
            "time_format=, and if they begin far down, header=."
        )
    main = max(reversed(blocks), key=_Block.merit)
    names = [row.cells for row in main.headers[-1:]]
    for block in blocks[: blocks.index(main)]:
        if [row.cells for row in block.headers[-1:]] == names:
            return block  # the header is repeated further down
        kinds, usual = block.data[-1][1], main.typical()[1]
        alike = kinds[0] in _VALUES and kinds[0] == usual[0] or kinds == usual
        if alike and (len(block.data) > 1 or not any(map(names_time, main.headers))):
            raise _several_tables(
                block.headers[-1].number if block.headers else None, main.headers[-1]
            )
    return main


def _several_tables(first: int | None, second: Row) -> ValueError:
    if first is None or not names_time(second):
        return ValueError(
            f"Row {second.number}: {second.cells[0]!r} stands between rows of data. If the table "
            f"begins there, and the rows above are no part of it, pass header={second.number}."
        )
    return ValueError(
        f"It holds one table below row {first} and another below row {second.number}. Choose one "
        f"with header={first} or header={second.number}."
    )


class Layout:
    """`body` holds the rows below the headers, at first with any notes above and below the data."""

    def __init__(self, table: Table, header: int | None, kind: Classifier = kind_of) -> None:
        self._kind, self._is_chosen, comments = kind, header is not None, table.comments()
        first = 0 if header is None else int(np.searchsorted(table.numbers, header))
        if header is not None and header not in table.numbers[first : first + 1]:
            raise ValueError(f"header is {header}, but that row is empty or does not exist.")
        last = first + int(np.searchsorted(np.cumsum(~comments[first:]), _WINDOW))
        window = [table.row(i) for i in range(first, min(last, len(table)))]
        if header is None:
            block = _main_block(_blocks(window, kind))
        else:
            block = _main_block(_blocks(window[1:], kind)[:1])
            block.headers.insert(0, window[0])
        self.typical, self.sample = block.typical()[0], [row for row, _ in block.data]
        # NumPy writes "# t w", whose mark is no column.
        marked = ["#"] * (table.delimiter in (" ", "\t"))
        above = [
            Row(number, cells[cells[:1] == marked and len(cells) > len(self.typical.cells) :])
            for number, cells in block.headers
        ]
        wide = [row for row in above if len(row.cells) >= len(self.typical.cells)]
        plain = [row for row in above[-1:] if not is_comment(block.headers[-1])]
        self.headers = above if header is not None else wide or plain
        self.body = table.only((table.numbers >= block.rows[0].number) & ~comments)
        # A row such as "time, 0.5, 1.0" above dated rows names the columns.
        top, usual = self.body.row(0), self.typical.cells
        is_label = kind(top.cells[0]) == "text" != kind(usual[0])
        is_about_time = ABOUT_TIME.search(key_of(top.cells[0]))
        if is_label and is_about_time and len(top.cells) >= len(usual) and not self.headers:
            self.headers = [top]

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.headers or self.sample)

    def of_rows(self, indices: np.ndarray) -> "Layout":
        part = copy.copy(self)
        part.body = self.body.taking(indices)
        return part

    def name(self, column: int) -> str:
        names = (row.at(column) for row in self.headers)
        return next(filter(None, names), f"column {column}")

    def keys(self, column: int) -> list[str]:
        return [key_of(row.at(column)) for row in self.headers]

    def is_named(self, column: int) -> bool:
        return any(row.at(column) for row in self.headers)

    def among(self, given: Iterable[Column]) -> list[int]:
        """The columns that these may name."""
        names = {key_of(own) if isinstance(own, str) else own for own in given}
        return [i for i in range(self.width) if not names.isdisjoint([i, *self.keys(i)])]

    def given_as(self, columns: list[int]) -> list[Column]:
        """For a message that tells what to pass."""
        return [self.name(i) if self.among([self.name(i)]) == [i] else i for i in columns]

    def find(self, column: Column) -> int:
        if not isinstance(column, str):
            if not isinstance(column, int | np.integer):
                raise TypeError(f"A column is given by its name or position, not by {column!r}.")
            if not 0 <= column < self.width:
                raise ValueError(f"It has columns 0 to {self.width - 1}, not {column}.")
            return int(column)
        for same in (lambda cell: cell == column, lambda cell: key_of(cell) == key_of(column)):
            found = {i for row in self.headers for i, cell in enumerate(row.cells) if same(cell)}
            if len(found) > 1:
                raise ValueError(f"Several columns are called {column!r}. Choose by position.")
            if found:
                return found.pop()
        raise unknown_name("column", column, map(self.name, range(self.width)))

    def drop_notes(self, column: int, timed: np.ndarray) -> None:
        """Keep the rows of data, given which rows have a time in `column`."""
        body, kept = self.body, timed.copy()
        headers = [row.cells for row in self.headers]

        def has_number(row: Row) -> bool:
            return any(i != column and self._kind(c) == "number" for i, c in enumerate(row.cells))

        if not timed.any():
            raise _not_a_time(self.typical, column)
        first, last = int(np.argmax(timed)), len(body) - 1 - int(np.argmax(timed[::-1]))
        # A date of export may follow the footer.
        while last > first and not has_number(body.row(last)):
            last -= 1
        for index in np.flatnonzero(~timed).tolist():
            row = body.row(index)
            if row.cells in headers:
                continue
            if first < index < last and _is_header(row, self._kind) and names_time(row):
                if not self._is_chosen:
                    raise _several_tables(self.headers[0].number if self.headers else None, row)
                kept[index:] = False
                break
            label = row.at(column)
            is_label = _LABEL.fullmatch(label) and not is_missing(label)
            # Below a header of numeric times, a word is more likely a damaged time than a note.
            may_lead = not self.headers or self._kind(self.typical.at(column)) != "number"
            is_note = not has_number(row) or is_label and (index > last or may_lead)
            if first < index < last or not is_note and (index < last or label[:1].isdigit()):
                raise _not_a_time(row, column)
            if not is_note:
                warn(f"Row {row.number} has no time, and is taken for a row of totals.")
            if index > last:
                kept[index:] = False
        # A logger may be in the middle of its last line.
        kept[-1] &= len(body.cells[-1]) > 1 or last == len(body) - 1
        self.body = body.only(kept)
        self._check_width()

    def _check_width(self) -> None:
        if max(map(len, self.body.cells)) <= self.width:
            return
        for index in [i for i, row in enumerate(self.body.cells) if any(row[self.width :])]:
            row = self.body.row(index)
            if len(row.cells) > self.width:
                raise ValueError(
                    f"Row {row.number} has {len(row.cells)} cells, but the "
                    f"{'header has' if self.headers else 'first rows have'} {self.width}. "
                    "A decimal comma needs another delimiter, or quotes."
                )


def _not_a_time(row: Row, column: int) -> ValueError:
    return ValueError(
        f"Row {row.number}: {row.at(column)!r} is not a date or a time like those of the other "
        "rows. If they all have an unusual form, pass time_format=."
    )
