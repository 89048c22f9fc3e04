"""The cells of an xlsx workbook, as text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..._arguments.convert import as_choice
from ..._arguments.extras import import_extra
from .._files import MIB, TooLarge, check_archive, parsing

Cells = tuple[str, ...]

FORMULA = "=(a formula without a stored value)"
_MOST_CELLS, _MOST_EMPTY_CELLS, _MOST_ROWS = 2**24, 2**21, 2**20
_TOO_MANY = (
    "It holds millions of cells, most of them empty or only formatted. Delete the unused rows and "
    "columns, or save it as .csv."
)
_EMPTY = re.compile(rb'<(?:\w+:)?c r="[^>]*(?:/>|></(?:\w+:)?c>)')
_FORMULA = re.compile(
    rb'<(?P<prefix>(?:\w+:)?)c (?P<place>r="\w+")(?P<rest>[^>]*)><(?P=prefix)f\b[^>]*'
    rb"(?:/>|>[^<]*</(?P=prefix)f>)"
    rb"(?:<(?P=prefix)v ?/>|<(?P=prefix)v>(?P<value>0?)</(?P=prefix)v>)?</(?P=prefix)c>"
)


def workbook_rows(file: Path, sheet: str | None, limit: int) -> list[Cells]:
    """Every row of the sheet, or else of the only sheet that holds a table."""
    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx files")
    with parsing("an xlsx workbook"):
        check_archive(file, limit)
        book = openpyxl.load_workbook(_cleaned(file), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    titles = pages if sheet is None else [as_choice("sheet", sheet, pages)]
    with parsing("an xlsx workbook"):
        sheets = {title: _rows(pages[title], book.epoch) for title in titles}
    tables = {
        name: rows
        for name, rows in sheets.items()
        if sum(bool("".join(row[1:]).strip()) for row in rows) > 1
    }
    if len(tables) > 1:
        raise ValueError(
            f"Several sheets hold tables ({', '.join(tables)}). Choose one with sheet=."
        )
    return next(iter(tables.values() or sheets.values()), [])


def _cleaned(file: Path) -> IO[bytes]:
    """A copy without empty cells, on which openpyxl is slow, and with `FORMULA` filled in."""
    copy, removed = io.BytesIO(), 0
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(copy, "w") as target:
        # A program that cannot calculate stores zeros, and asks Excel to do it.
        books = [name for name in source.namelist() if name.endswith("workbook.xml")]
        pending = any(re.search(rb'fullCalcOnLoad="(1|true)"', source.read(n)) for n in books)

        def marked(cell: re.Match[bytes]) -> bytes:
            if b't="str"' in cell["rest"] or cell["value"] and not pending:
                return cell[0]
            return b'<%bc %b t="str"><%bv>%b</%bv></%bc>' % (
                *cell.group("prefix", "place", "prefix"),
                FORMULA.encode(),
                *cell.group("prefix", "prefix"),
            )

        for name in source.namelist():
            with source.open(name) as given, target.open(name, "w") as kept:
                for piece in _pieces(given):
                    if "worksheets/" in name:
                        piece, count = _EMPTY.subn(b"", piece)
                        piece, removed = _FORMULA.sub(marked, piece), removed + count
                    if removed > _MOST_EMPTY_CELLS:
                        raise TooLarge(_TOO_MANY)
                    kept.write(piece)
    return copy


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    """Each ends with a row, if it holds any."""
    rest = b""
    while data := stream.read(4 * MIB):
        whole, end, rest = (rest + data).rpartition(b"row>")
        piece, rest = (whole + end, rest) if end else (rest, b"")
        yield piece
    yield rest


def _rows(page: Any, epoch: datetime.datetime) -> list[Cells]:
    page.reset_dimensions()  # some writers record a wrong size
    rows, count = [], 0
    for row in page.iter_rows(values_only=True):
        rows.append(row)
        count += len(row)
        if count > _MOST_CELLS or len(rows) > _MOST_ROWS:
            raise TooLarge(_TOO_MANY)
    return [tuple("" if cell is None else as_text(cell, epoch) for cell in row) for row in rows]


def as_text(value: object, epoch: datetime.datetime | None = None) -> str:
    # Excel stores the time 24:00 as the day 1 of its calendar, and 24:30 as half an hour later.
    if epoch and isinstance(value, datetime.datetime) and value.date() == _day_one(epoch).date():
        value = value - _day_one(epoch) + datetime.timedelta(days=1)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value:.17e}"  # a form that no rule on separators can mistake
    return str(value)


def _day_one(epoch: datetime.datetime) -> datetime.datetime:
    return datetime.datetime(1900, 1, 1) if epoch.year < 1900 else datetime.datetime(1904, 1, 2)
