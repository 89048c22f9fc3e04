"""Rows of text from a CSV, TSV or xlsx file, however it was saved."""

import csv
import io
import operator
import re
from collections import Counter
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files import MIB, check_size, decoded, parsing
from ._workbook import Cells, workbook_rows

SIZE_LIMIT = 64 * MIB
_MOST_CELLS = 2**25

_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"  # and not one of Excel's errors
_COMMENT = re.compile(_HASH + r"|%|//|```|\$RT_")  # the last are WinCC's own rows
_SNIFFED_LINES = 200


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if 0 <= column < len(self.cells) else ""


class Table:
    """Rows that are not blank. Their cells are trimmed when they are asked for."""

    def __init__(self, numbers: np.ndarray, cells: list[Cells], delimiter: str | None) -> None:
        self.numbers, self.cells = numbers, cells
        self.delimiter = delimiter  # None for a workbook
        self._columns: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return len(self.cells)

    def row(self, index: int) -> Row:
        """Without any empty cells at its end."""
        cells = [cell.translate(_FULL_WIDTH).strip() for cell in self.cells[index]]
        while cells and not cells[-1]:
            cells.pop()
        return Row(int(self.numbers[index]), cells)

    @property
    def rows(self) -> list[Row]:
        return list(map(self.row, range(len(self))))

    def column(self, index: int) -> list[str]:
        if index not in self._columns:
            try:
                cells = list(map(str.strip, map(operator.itemgetter(index), self.cells)))
            except IndexError:
                cells = [row[index].strip() if index < len(row) else "" for row in self.cells]
            if not "".join(cells).isascii():
                cells = [cell.translate(_FULL_WIDTH) for cell in cells]
            self._columns[index] = cells
        return self._columns[index]

    def only(self, kept: np.ndarray) -> "Table":
        if kept.all():
            return self
        flags = kept.tolist()
        part = Table(self.numbers[kept], list(compress(self.cells, flags)), self.delimiter)
        part._columns = {i: list(compress(column, flags)) for i, column in self._columns.items()}
        return part

    def taking(self, indices: np.ndarray) -> "Table":
        return Table(self.numbers[indices], [self.cells[i] for i in indices], self.delimiter)

    def comments(self) -> np.ndarray:
        """Whether each row is one."""
        flags = np.zeros(len(self), bool)
        if not set("#%/`$").isdisjoint(map(operator.itemgetter(slice(1)), self.column(0))):
            flags[:] = [_COMMENT.match(cell) is not None for cell in self.column(0)]
        return flags


def is_comment(row: Row) -> bool:
    return _COMMENT.match(row.cells[0]) is not None


def read_table(file: Path, sheet: str | None = None) -> Table:
    data = file.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        check_size(len(data), SIZE_LIMIT)
        rows = workbook_rows(file, sheet, 8 * SIZE_LIMIT)
        return _without_blanks(np.arange(1, len(rows) + 1), rows, None)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or protected Excel workbook. Save it as .xlsx or .csv.")
    text = decoded(data, "It is neither text nor an xlsx workbook.")
    del data
    if "\r" in text:
        text = re.sub(r"\r\r+\n", "\n", text) if "\r\r" in text else text
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    # Excel's own way to name the delimiter.
    declared = re.match(r'"?sep=(.)"?[ ,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    if '"' in text:  # a comment may hold an unmatched one
        comment = rf"\n *(?:{_HASH}|(?i:COMMENTS [12]\b)).*"
        text = re.sub(comment, lambda line: line[0].replace('"', ""), "\n" + text)[1:]
    delimiter = declared[1] if declared else _sniff(text)
    check_cell_count(text.count("\n") + (delimiter != " ") * text.count(delimiter))
    with parsing("a table"):
        return _split(text, delimiter)


def check_cell_count(count: int) -> None:
    if count > _MOST_CELLS:
        raise ValueError(f"It holds {count:,} cells, above the limit of {_MOST_CELLS:,}.")


def _split(text: str, delimiter: str) -> Table:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")

    def reader() -> Any:
        # `StringIO` would take four bytes per character.
        lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    rows = list(map(tuple, lines := reader()))
    numbers = np.arange(1, len(rows) + 1)
    if lines.line_num != len(rows):  # a quoted cell spans lines
        lines = reader()
        numbers = np.array([lines.line_num for _ in lines])
    return _without_blanks(numbers, rows, delimiter)


def _without_blanks(numbers: np.ndarray, rows: list[Cells], delimiter: str | None) -> Table:
    table = Table(numbers, rows, delimiter)
    filled = np.fromiter(map(bool, table.column(0)), bool, len(rows))
    filled[~filled] = [bool("".join(rows[i]).strip()) for i in np.flatnonzero(~filled).tolist()]
    return table.only(filled)


def _sniff(text: str) -> str:
    """The first delimiter that splits most lines. A comma comes late, since numbers hold commas."""
    tail = text.rstrip()[-(2**20) :].rsplit("\n", 5 * _SNIFFED_LINES)[-5 * _SNIFFED_LINES :]
    lines = [line for line in tail if line.strip()]
    # Titles and legends may outnumber the rows of a short table, but seldom start with a digit.
    numeric = [line for line in lines if re.match(r'[ "]*\d', line)]
    sample = "\n".join((numeric if len(numeric) > 1 else lines)[-_SNIFFED_LINES:])
    shares = {}
    for delimiter in "\t;|, ":
        try:
            widths = Counter(len(row) > 1 for row in _split(sample, delimiter).cells)
        except csv.Error:
            continue
        shares[delimiter] = widths[True] / max(widths.total(), 1)
    best = max((share for delimiter, share in shares.items() if delimiter != " "), default=0)
    enough = 0.75 * best if best >= 0.3 else shares.get(" ", 0)
    return next((delimiter for delimiter, share in shares.items() if share >= enough), ",")
