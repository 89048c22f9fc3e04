"""Measured signals from tables."""

import contextlib
import functools
import numbers
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Literal

import numpy as np

from ..._arguments.convert import as_choice, as_count
from ...signals import Samples
from .._files import MIB, PathLike, existing_file, naming
from ._dates import MONTH
from ._increments import with_counter
from ._layout import Column, Layout
from ._reading import SECONDS, Reading, joined
from ._stamps import NO_DAY, Kind, by_shape, kind_of, kind_of_shape
from ._table import read_table
from ._tags import merged, tagged
from ._time_columns import Roles, time_roles
from ._times import COUNTS, formatted
from ._values import Marker, channels, not_a_number
from ._workbook import FORMULA
from ._zones import as_zone

SIZE_LIMIT = 256 * MIB


def read_signal(
    path: PathLike,
    *,
    columns: Column | Sequence[Column] | None = None,
    time: Column | Sequence[Column] | None = None,
    unit: Literal["s", "min", "h", "day"] = "s",
    start: float | None = None,
    interpolation: Literal["hold", "linear"] = "linear",
    after: Literal["error", "hold", "repeat"] = "error",
    gaps: Literal["error", "bridge"] = "error",
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    missing: Marker | Sequence[Marker] | None = None,
    header: int | None = None,
    tags: Column | Literal[False] | None = None,
) -> Samples:
    """Read times and values from a CSV or TSV file of up to 256 MiB, or an xlsx file of up to 64.

    The encoding, the delimiter and the decimal mark are detected, and the table is found among
    titles, metadata, comments and footers. Whatever could be read in two ways is an error that
    names the row, and the keyword that settles it.

    Args:
        columns: By name in any letter case, or by position from 0. The default is every column of
            numbers. The signal's values have shape (rows, columns).
        time: One column, or a list such as `["Year", "Month", "Day"]`. The default is the first
            with dates, or one named like time or date, or else the first. Plain numbers are in the
            plant's unit. Dates and clock times count from the first row, and an interval stands for
            its start.
        unit: The plant's unit of time, to which dates and clock times are converted.
        start: The time in the file that is t = 0 of the simulation. For dates, it is in `unit`
            after the first row.
        interpolation, after: As in `signals.Samples`. By default a run may not outlast the data.
        gaps: `"bridge"` accepts empty cells, and rows missing from an otherwise regular series.
            Empty rows at the end are always left out.
        dayfirst, decimal, sheet: For what the file leaves open, such as 01/02/2024 or 1.234.
        timezone: The IANA zone of local times, such as `"Europe/Berlin"`, so that the changes of
            the clocks are undone. An offset in the file wins over it.
        time_format: A format of `strptime`, for the columns of `time` with a space between them.
            Or `"unix"` for (milli)seconds since 1970, or `"excel"` for a spreadsheet's days.
        missing: Numbers or texts that stand for an empty cell. Without it, a number such as -999
            that is far from all others is refused; `missing=[]` takes it for a value.
        header: The row that names the columns, counted from 1 as in an editor.
        tags: In a log with one row per tag and sample, the column that names the tag. The signal
            then has a channel for each tag, or for those in `columns`. By default such a column is
            detected, and with False there is none.

    >>> file = getfixture("tmp_path") / "load.csv"
    >>> _ = file.write_text("Date;Load\\n31.03.2024 01:00;1,5\\n31.03.2024 04:00;2,5\\n")
    >>> fes.io.read_signal(file, unit="h", timezone="Europe/Berlin")(1.0).tolist()
    [2.0]
    """
    as_choice("unit", unit, SECONDS)
    as_choice("gaps", gaps, ("error", "bridge"))
    if decimal is not None:
        as_choice("decimal", decimal, (".", ","))
    header = header if header is None else as_count("header", header)
    zone, markers = None if timezone is None else as_zone(timezone), _as_markers(missing)
    kind = kind_of if time_format is None else functools.partial(_kind_under, _checked(time_format))
    file = existing_file(path, SIZE_LIMIT)
    with naming(file):
        table, clock = read_table(file, sheet), None
        if time is None and header is None and time_format is None:
            table, clock = with_counter(table)
        layout = Layout(table, header, kind)
        layout.adopt_numeric_header()
        if time_format is not None and isinstance(time, list | tuple):
            roles = {str(i): layout.find(column) for i, column in enumerate(time)}
        else:
            roles = time_roles(layout, time, kind, start is not None)
        layout.drop_notes(next(iter(roles.values())), _has_time(layout, roles, time_format))
        wanted = None if columns is None else list(np.array(columns, object, ndmin=1))
        timing = roles, clock, time_format, dayfirst, zone, unit, start
        reading = Reading(
            *timing, decimal, None if missing is None else markers, gaps, interpolation
        )
        if log := tagged(layout, roles, tags, wanted):
            times, values = merged(reading.by_tag(layout, log), interpolation, gaps)
        else:
            chosen = (
                channels(layout, roles.values()) if wanted is None else map(layout.find, wanted)
            )
            times, values = reading.of_columns(layout, list(chosen))
        return Samples(times, values, interpolation=interpolation, after=after)


def _as_markers(missing: Marker | Sequence[Marker] | None) -> list[Marker]:
    markers = [] if missing is None else list(np.array(missing, object, ndmin=1))
    if not all(isinstance(marker, str | numbers.Real) for marker in markers):
        raise TypeError(f"missing must hold numbers or texts, but is {missing!r:.80}.")
    return markers


def _checked(time_format: str) -> str:
    if not isinstance(time_format, str) or not (time_format in COUNTS or "%" in time_format):
        raise ValueError(
            "time_format must be a format of strptime such as '%d.%m.%Y %H:%M', or 'unix' or "
            f"'excel', but is {time_format!r}."
        )
    return time_format


def _kind_under(time_format: str, cell: str) -> Kind:
    if (kind := kind_of(cell)) == "text":
        with contextlib.suppress(ValueError):
            datetime.strptime(cell, time_format)
            return "date"
    return kind


def _has_time(layout: Layout, roles: Roles, time_format: str | None) -> np.ndarray:
    """For each row, whether its first column of the time is of the same kind as a typical row's."""
    column = next(iter(roles.values()))
    usual = kind_of(layout.typical.at(column))
    if usual == "text" and "month" in roles:  # by its name
        return np.array([re.match(MONTH, cell) is not None for cell in layout.body.column(column)])
    if usual == "text" and time_format is not None:
        return formatted(joined(layout, roles), time_format).days["ymd"] != NO_DAY
    timed = np.zeros(len(layout.body), bool)
    for shape, indices in by_shape(layout.body.column(column)).items():
        if shape == FORMULA:
            raise not_a_number(layout, indices[0], column)
        timed[indices] = kind_of_shape(shape) == usual != "text"
    return timed
