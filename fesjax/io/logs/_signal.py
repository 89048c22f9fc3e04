"""Measured signals from tables."""

import contextlib
import dataclasses
import functools
import numbers
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..._arguments.convert import as_choice, as_count
from ...signals._sampled import Samples, with_timebase
from ...signals._timebase import SECONDS, Timebase, unit_in
from .._files import MIB, PathLike, existing_file, naming
from ..tables._dates import MONTH, NO_DAY
from ..tables._frames import HEADER, counts_rows, frame_table, is_frame
from ..tables._increments import with_counter
from ..tables._layout import ABOUT_TIME, Column, Layout
from ..tables._stamps import Kind, by_shape, kind_of, kind_of_shape
from ..tables._table import Table, read_table
from ..tables._tags import tagged
from ..tables._time_columns import Roles, time_roles
from ..tables._times import COUNTS, formatted
from ..tables._values import Marker, channels, not_a_number
from ..tables._workbook import FORMULA
from ..tables._zones import as_zone
from ._doubts import check_for_other_times
from ._flags import flags_in
from ._intervals import closed, intervals_of
from ._reading import Measured, Reading, joined
from ._series import with_jumps

if TYPE_CHECKING:
    import pandas as pd

SIZE_LIMIT = 256 * MIB

Columns = Column | Sequence[Column]


def read_signal(
    path: "PathLike | pd.DataFrame | pd.Series",
    *,
    columns: Columns | None = None,
    time: Columns | None = None,
    unit: str | None = None,
    start: float | str | date | None = None,
    interpolation: Literal["hold", "linear"] | None = None,
    after: Literal["error", "hold", "repeat"] = "error",
    gaps: Literal["error", "bridge"] = "error",
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    missing: Marker | Sequence[Marker] | None = None,
    header: int | None = None,
    tags: Columns | Literal[False] | None = None,
    quality: Columns | Literal[False] | None = None,
    good: Marker | Sequence[Marker] | None = None,
) -> Samples:
    """Read times and values from a CSV, TSV or xlsx file, or from a pandas `DataFrame` or `Series`.

    The table is found among titles, metadata, comments and footers. Whatever could be read in two
    ways is an error that names the row, and the keyword that settles it. The signal keeps its unit
    of time and its first date, and is converted where it meets a plant or another signal.

    Args:
        path: A file of up to 256 MiB, or 64 for xlsx. Or a frame, whose index counts as a column.
        columns: By name in any letter case, or by position from 0. The default is every column of
            numbers. The signal's values have shape (rows, columns).
        time: One column, or a list such as `["Year", "Month", "Day"]`. The default is the first
            with dates, or one named like time or date, or else the first. Plain numbers are in the
            unit that their header names, or else in the plant's.
        unit: The plant's unit of time, such as `"s"`, `"min"`, `"h"` or `"day"`. Dates need it,
            unless the plant names its own, as in `names={"t": "time [h]"}`.
        start: Where t = 0 is: an ISO date such as `"2024-05-14 06:00"`, or a time in the file. For
            dates, a number is in `unit` after the first row. By default it is the first row, or
            among several dated signals the latest first row.
        interpolation: As in `signals.Samples`. The default holds the values of intervals, such as
            08:00-09:00, and joins any others by straight lines.
        after: As in `signals.Samples`. By default a run may not outlast the data.
        gaps: `"bridge"` accepts empty cells, values that are flagged as bad, and rows missing from
            an otherwise regular series. Empty rows at the end are always left out.
        dayfirst, decimal, sheet: For what the file leaves open, such as 01/02/2024 or 1.234.
        timezone: The IANA zone of local times, such as `"Europe/Berlin"`, so that the changes of
            the clocks are undone. An offset in the file wins over it.
        time_format: A format of `strptime`, for the columns of `time` with a space between them.
            Or `"unix"` for (milli)seconds since 1970, or `"excel"` for a spreadsheet's days.
        missing: Numbers or texts that stand for an empty cell. Without it, -999 or a number that
            recurs far from all others is refused; `missing=[]` takes it for a value.
        header: The row that names the columns, counted from 1 as in an editor.
        tags: In a log with one row per tag and sample, the column that names the tag, or a list
            of all that do. The signal then has a channel for each tag, or for those in `columns`.
            By default such a column is detected, and with False there is none.
        quality, good: The columns of quality flags, and the flags of good rows. By default both
            are known by their names, and with `quality=False` there are none.

    >>> file = getfixture("tmp_path") / "load.csv"
    >>> _ = file.write_text("Date;Load\\n31.03.2024 01:00;1,5\\n31.03.2024 04:00;2,5\\n")
    >>> fes.io.read_signal(file, unit="h", timezone="Europe/Berlin")(1.0).tolist()
    [2.0]
    """
    for name, value, choices in (
        ("unit", unit, SECONDS),
        ("interpolation", interpolation, ("hold", "linear")),
        ("decimal", decimal, (".", ",")),
        ("gaps", gaps or "", ("error", "bridge")),
    ):
        if value is not None:
            as_choice(name, value, choices)
    header = header if header is None else as_count("header", header)
    zone, first = None if timezone is None else as_zone(timezone), _as_start(start)
    markers, good = _as_markers("missing", missing), _as_markers("good", good)
    time_format = time_format if time_format is None else _checked(time_format)
    file = None if is_frame(path) else existing_file(path, SIZE_LIMIT)
    with naming(file or f"The {type(path).__name__}"):
        clock, find = None, functools.partial(_found, time, time_format, first is not None)
        if file is None:
            layout, roles = find(frame_table(path), HEADER)
            if time is None and counts_rows(path):
                _require_named_time(layout, roles)
        else:
            try:
                table = read_table(file, sheet)
                if time is None and header is None and time_format is None:
                    table, clock = with_counter(table)
                layout, roles = find(table, header)
            except ValueError as error:
                advice = "Or read it with pandas, and pass the DataFrame."
                raise ValueError(f"{error} {advice}") from None
        wanted = None if columns is None else list(np.array(columns, object, ndmin=1))
        intervals = intervals_of(layout, roles)
        flags = flags_in(layout, [*roles.values(), *layout.among(wanted or ())], quality, good)
        timing = time_format, dayfirst, zone, unit or "s", first
        reading = Reading(
            roles, clock, intervals, flags, *timing, decimal, markers, gaps, interpolation
        )
        taken = [*roles.values(), *filter(None, [intervals.end]), *(own.column for own in flags)]
        if by_tag := tagged(layout, roles, taken, tags, wanted):
            log = reading.by_tag(layout, by_tag)
        else:
            if wanted is None:
                chosen = channels(layout, roles, taken)
            else:
                chosen = list(map(layout.find, wanted))
            if time is None:
                check_for_other_times(layout, min(roles.values()), taken, chosen)
            log = reading.of_columns(layout, chosen, wanted is not None)
        source = file.name if file else f"the {type(path).__name__}"
        return _as_signal(log, reading, after, source, unit, _stated_unit(layout, reading))


def _found(
    time: Columns | None, time_format: str | None, has_start: bool, table: Table, header: int | None
) -> tuple[Layout, Roles]:
    kind = kind_of if time_format is None else functools.partial(_kind_under, time_format)
    layout = Layout(table, header, kind)
    if time_format is not None and isinstance(time, list | tuple):
        roles = {str(i): layout.find(column) for i, column in enumerate(time)}
    else:
        roles = time_roles(layout, time, kind, has_start)
    layout.drop_notes(next(iter(roles.values())), _has_time(layout, roles, time_format))
    return layout, roles


def _require_named_time(layout: Layout, roles: Roles) -> None:
    keys = layout.keys(roles["number"]) if "number" in roles else ["time"]
    if not (ABOUT_TIME.search(keys[0]) or unit_in(layout.name(roles["number"]))):
        raise ValueError("Neither its index nor a column is known as the time. Name it as time=.")


def _stated_unit(layout: Layout, reading: Reading) -> str | None:
    """That of plain numbers."""
    if reading.is_dated or reading.clock:
        return reading.clock and reading.clock.unit  # type: ignore[return-value]
    titles = (row.at(reading.roles["number"]) for row in layout.headers)
    return next(filter(None, map(unit_in, titles)), None)


def _as_signal(
    log: Measured, reading: Reading, after: str, source: str, unit: str | None, stated: str | None
) -> Samples:
    (times, values), holds = log[:2], reading.holds(log.end)
    if has_intervals := holds and log.end is not None:
        times, values = closed(times, values, log.end or 0.0)
    if unit and stated and unit != stated:
        times = times * SECONDS[stated] / SECONDS[unit]
    timebase = Timebase(
        source, unit or stated, "chosen" if unit else "stated", has_intervals=has_intervals
    )
    if log.origin:
        is_counted = reading.start and not isinstance(reading.start, datetime)
        timebase = dataclasses.replace(
            timebase,
            unit=reading.unit,
            unit_is="chosen" if unit else "assumed",
            origin=log.origin,
            calendar=log.calendar,
            start_is="free" if reading.start is None else "counted" if is_counted else "fixed",
        )
    options = {"interpolation": "hold" if holds else "linear", "after": after}
    signal = Samples(*with_jumps(times, values), **options)  # type: ignore[arg-type]
    return with_timebase(signal, timebase if timebase.unit or has_intervals else None)


def _as_start(start: float | str | date | None) -> float | datetime | None:
    try:
        if isinstance(start, str | date | np.datetime64):
            return datetime.fromisoformat(str(start))
        return start if start is None else float(start)
    except (TypeError, ValueError):
        raise ValueError(
            f"start must be a number, or a date such as '2024-05-14 06:00', but is {start!r:.80}."
        ) from None


def _as_markers(name: str, given: Marker | Sequence[Marker] | None) -> list[Marker] | None:
    markers = None if given is None else list(np.array(given, object, ndmin=1))
    if not all(isinstance(marker, str | numbers.Real) for marker in markers or ()):
        raise TypeError(f"{name} must hold numbers or texts, but is {given!r:.80}.")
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
