"""From the columns of a table that has been found to times and values."""

import contextlib
import functools
import re
import zoneinfo
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ...signals._timebase import SECONDS
from .._files import naming
from ..tables._increments import Clock
from ..tables._layout import Layout
from ..tables._stamps import SECOND, Stamps, take_apart
from ..tables._tags import Tagged
from ..tables._time_columns import Roles
from ..tables._times import Times, elapsed, formatted, plain_times, stamps_of
from ..tables._values import Marker, mark_in, read_numbers
from ..tables._zones import covers, zone_in
from ._doubts import check_for_identifiers, check_for_markers
from ._flags import Flags, flagged
from ._intervals import IntervalHeader, lengths_of
from ._series import (
    TimeSeries,
    bridged,
    check_gaps,
    check_order,
    check_origin,
    merged,
    without_empty_ends,
)

_EPOCH = datetime(1970, 1, 1)


class Measured(NamedTuple):
    """Times count from t = 0: in `Reading.unit` for dates, and else as the file has them."""

    times: np.ndarray
    values: np.ndarray
    end: float | None  # of the last interval, if the rows are such
    origin: datetime | None
    calendar: str


class Reading(NamedTuple):
    """The arguments of `read_signal`, and what the header says."""

    roles: Roles
    clock: Clock | None
    intervals: IntervalHeader
    flags: list[Flags]
    time_format: str | None
    dayfirst: bool | None
    zone: zoneinfo.ZoneInfo | None
    unit: str
    start: float | datetime | None
    decimal: str | None
    missing: list[Marker] | None
    gaps: str
    interpolation: str | None

    @property
    def is_dated(self) -> bool:
        return self.time_format is not None or "number" not in self.roles

    def of_columns(self, layout: Layout, chosen: list[int], were_named: bool) -> Measured:
        series, times = self._series(layout, chosen)
        if not were_named:
            check_for_identifiers(layout, chosen, series.values, min(self.roles.values()))
        return self._checked(series, times, list(map(layout.name, chosen)))

    def by_tag(self, layout: Layout, log: Tagged) -> Measured:
        """Dates count from the first of any tag, so that tags which are read apart still agree."""
        reading = self._replace(decimal=self.decimal or mark_in(layout, log.values))
        read, origins, logs = {}, [], {}
        for tag, rows in log.rows.items():
            if tag in log.chosen:
                with naming(f"{log.title} {tag!r}"):
                    read[tag] = reading._series(layout.of_rows(rows), [log.values])
                origins.append(read[tag][1].origin)
            elif self.is_dated:
                with contextlib.suppress(ValueError):
                    part = layout.of_rows(rows)
                    origins.append(self._dated(part, np.ones(len(rows), bool))[0].origin)
        for tag in log.chosen:
            series, times = read[tag]
            late = (times.origin - min(origins)) / SECOND / SECONDS[self.unit]
            with naming(name := f"{log.title} {tag!r}"):
                series = series._replace(times=series.times + late)
                logs[name] = self._checked(series, times._replace(origin=min(origins)), [tag])
        first, tables = next(iter(logs.values())), {name: own[:2] for name, own in logs.items()}
        t, values = merged(tables, self.holds(first.end), self.gaps)
        end = first.end and max(own.end or 0.0 for own in logs.values())
        return first._replace(times=t, values=values, end=end)

    def holds(self, intervals: object) -> bool:
        return self.interpolation == "hold" or self.interpolation is None and intervals is not None

    def _series(self, layout: Layout, chosen: list[int]) -> tuple[TimeSeries, Times]:
        end, missing = self.intervals.end, self.missing or []
        timing = [] if self.is_dated else [self.roles["number"], *([] if end is None else [end])]
        is_bad = flagged(layout, self.flags, chosen)
        numeric = read_numbers(layout, chosen + timing, self.decimal, missing, is_bad)
        values, place = numeric[:, : len(chosen)], functools.partial(_place, layout, self.roles)
        are_words = missing and all(re.search("[a-df-z]", str(m), re.I) for m in missing)
        if self.missing is None or are_words:
            check_for_markers(layout, chosen, values)
        if self.is_dated:
            times, lengths = self._dated(layout, (np.isfinite(values) | is_bad).any(axis=1))
            per_unit, clock = SECONDS[self.unit], Clock(0.0, 1.0)
        else:
            times = plain_times(numeric[:, len(chosen)], place)
            per_unit, clock = 1.0, self.clock or Clock(0.0, 1.0)
            lengths = None if end is None else numeric[times.indices, -1] - times.values
        order, scaled = times.indices, (clock.start + clock.increment * times.values) / per_unit
        series = TimeSeries(
            scaled,
            values[order],
            layout.body.numbers[order],
            is_bad[order],
            None if lengths is None else lengths / per_unit,
            lambda i: place(order[i]),
        )
        return series, times

    def _dated(self, layout: Layout, filled: np.ndarray) -> tuple[Times, np.ndarray | None]:
        """With the seconds that each row's interval lasts."""
        roles, zone, place = self.roles, self.zone, functools.partial(_place, layout, self.roles)
        title = " ".join(map(layout.name, roles.values()))
        counted = "hour" in roles or "period" in roles
        stamps = self._stamps(layout)
        if not any(stamps.zones) and (named := zone_in(title)) and not covers(zone, named):
            stamps = stamps._replace(zones={named: np.arange(len(layout.body))})
        names_minutes = re.search(r"(?<![:\w])m(m|in)?:s", title.lower())
        if names_minutes and not (stamps.clock % (60 * SECOND)).any():
            stamps = stamps._replace(clock=stamps.clock // 60)
        times = elapsed(
            stamps, filled, place, dayfirst=self.dayfirst, zone=zone, counts_hours=counted
        )
        if stamps.ends is None and not self.intervals.are_named:
            return times, None
        lengths = lengths_of(times.values, times.indices, stamps)
        if not (self.intervals.are_stamped_late and self.holds(lengths)):
            return times, lengths
        lengths = np.roll(lengths, 1)  # each has that which led up to its stamp
        origin = times.origin - round(lengths[0] * SECOND)
        return times._replace(values=times.values - lengths + lengths[0], origin=origin), lengths

    def _stamps(self, layout: Layout) -> Stamps:
        roles, end = self.roles, self.intervals.end
        if self.time_format is None:
            stamps = stamps_of(layout.body, roles, functools.partial(_place, layout, roles))
        else:
            read = {role: column for role, column in roles.items() if role != "zone"}
            stamps = formatted(joined(layout, read), self.time_format)
        return stamps if end is None else stamps._replace(ends=take_apart(layout.body.column(end)))

    def _checked(self, series: TimeSeries, times: Times, names: list[str]) -> Measured:
        check_order(series, times.may_be_local, times.may_repeat)
        start, origin = self._start(series, times)
        series = without_empty_ends(series, start, names)
        check_gaps(series, self.gaps, self.is_dated, times.may_be_local)
        values = bridged(series, self.gaps, self.holds(series.lengths), names)
        t = series.times - (start or 0.0)
        end = None if series.lengths is None else t[-1] + series.lengths[-1]
        return Measured(t, values, end, origin, times.calendar)

    def _start(self, series: TimeSeries, times: Times) -> tuple[float | None, datetime | None]:
        """Among the series' times, and as a date."""
        start, first = self.start, _EPOCH + timedelta(microseconds=times.origin)
        if isinstance(start, datetime):
            date = self._in_calendar(start, times.calendar)
            start = (date - first).total_seconds() / SECONDS[self.unit]
            if not 0 <= start <= series.times[-1]:
                last = first + timedelta(seconds=series.times[-1] * SECONDS[self.unit])
                raise ValueError(f"start is {date}, but its rows run from {first} to {last}.")
            return start, date
        if not self.is_dated:
            if start is None:
                check_origin(series, self.unit)
            return start, None
        if start is not None and start > series.times[-1]:
            raise ValueError(
                f"start is {start:.15g}, but for dates a number counts from the first row, and the "
                f"last is at {series.times[-1]:g} {self.unit}."
            )
        return start, first + timedelta(seconds=(start or 0) * SECONDS[self.unit])

    def _in_calendar(self, date: datetime, calendar: str) -> datetime:
        if not calendar.startswith(("UTC", "local")):
            raise ValueError(
                "start is a date, but its times are no whole dates, or need dayfirst=. A number "
                "counts from the first row."
            )
        if calendar == "UTC" and (zone := date.tzinfo or self.zone):
            return date.replace(tzinfo=zone).astimezone(UTC).replace(tzinfo=None)
        if calendar == "UTC" or date.tzinfo:
            raise ValueError("Of start and its times, only one has a zone. Pass timezone=.")
        return date


def joined(layout: Layout, roles: Roles) -> list[str]:
    return list(map(" ".join, zip(*map(layout.body.column, roles.values()), strict=True)))


def _place(layout: Layout, roles: Roles, index: int) -> str:
    text = " ".join(layout.body.column(column)[index] for column in roles.values())
    return f"Row {layout.body.numbers[index]}: the time {text!r}"
