"""Rows of text from a CSV, TSV or xlsx file, however it was saved."""

import csv
import datetime
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from .._arguments.convert import as_choice
from .._arguments.extras import import_extra
from ._files import MIB, check_archive, decoded, parsing

SIZE_LIMIT = 64 * MIB

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SNIFFED_LINES = 200


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table(NamedTuple):
    """The rows that are not blank, with trimmed cells and no empty ones at the end."""

    rows: list[Row]
    delimiter: str | None  # None for a workbook


def read_table(file: Path, sheet: str | None = None) -> Table:
    data = file.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return Table(_tidy(_workbook_rows(file, data, sheet)), None)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or protected Excel workbook. Save it as .xlsx or .csv.")
    text = re.sub(
        r"\r+\n|\r", "\n", decoded(data, "It is neither text nor an xlsx workbook.")
    ).translate(_INVISIBLE)
    # Excel's own way to name the delimiter.
    declared = re.match(r'"?sep=(.)"?[ ,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    # A comment may hold an unmatched quote. It is kept, since NumPy writes its header as one.
    text = re.sub(r"(?m)^ *#(?!N/A|[A-Z/0]+[!?]).*$", lambda line: line[0].replace('"', ""), text)
    delimiter = declared[1] if declared else _sniff(text)
    with parsing("a table"):
        return Table(_tidy(_split(text, delimiter)), delimiter)


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [Row(reader.line_num, cells) for cells in reader]


def _sniff(text: str) -> str:
    """The first delimiter that splits most lines. A comma comes late, since numbers hold commas."""
    head = "\n".join([line for line in text.split("\n") if line.strip()][-_SNIFFED_LINES:])
    shares = {}
    for delimiter in "\t;|, ":
        try:
            widths = Counter(len(row.cells) > 1 for row in _tidy(_split(head, delimiter)))
        except csv.Error:
            continue
        shares[delimiter] = widths[True] / max(widths.total(), 1)
    best = max((share for delimiter, share in shares.items() if delimiter != " "), default=0)
    enough = 0.75 * best if best >= 0.3 else shares.get(" ", 0)
    return next((delimiter for delimiter, share in shares.items() if share >= enough), ",")


def _tidy(rows: list[Row]) -> list[Row]:
    kept = []
    for number, cells in rows:
        cells = [cell.translate(_FULL_WIDTH).strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append(Row(number, cells))
    return kept


def is_comment(row: Row) -> bool:
    return bool(re.match(r"#(?!N/A|[A-Z/0]+[!?])|%|//|```", row.cells[0]))


def _workbook_rows(file: Path, data: bytes, sheet: str | None) -> list[Row]:
    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx files")
    with parsing("an xlsx workbook"):
        check_archive(file, 8 * SIZE_LIMIT)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            page.reset_dimensions()  # some writers record a wrong size
            rows = enumerate(page.iter_rows(values_only=True), 1)
            sheets[page.title] = _tidy([Row(i, list(map(_as_text, cells))) for i, cells in rows])
    if sheet is not None:
        return sheets[as_choice("sheet", sheet, sheets)]
    tables = {
        name: rows for name, rows in sheets.items() if sum(len(r.cells) > 1 for r in rows) > 1
    }
    if len(tables) > 1:
        raise ValueError(
            f"Several sheets hold tables ({', '.join(tables)}). Choose one with sheet=."
        )
    return next(iter(tables.values() or sheets.values()), [])


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value:.17e}"  # a form that no rule on separators can mistake
    return "" if value is None else str(value)
