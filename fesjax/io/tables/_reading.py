"""From the columns of a table that has been found to times and values."""

import contextlib
import functools
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from .._files import naming
from ._increments import Clock
from ._layout import Layout
from ._series import (
    Series,
    bridged,
    check_gaps,
    check_order,
    check_origin,
    with_jumps,
    without_empty_ends,
)
from ._stamps import SECOND
from ._tags import Tagged
from ._time_columns import Roles
from ._times import Times, elapsed, formatted, plain_times, stamps_of
from ._values import Marker, check_for_markers, mark_in, marker_numbers, read_numbers
from ._zones import as_zone

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}


class Reading(NamedTuple):
    """The arguments of `read_signal`, and where the file has its times."""

    roles: Roles
    clock: Clock | None
    time_format: str | None
    dayfirst: bool | None
    zone: zoneinfo.ZoneInfo | None
    unit: str
    start: float | None
    decimal: str | None
    missing: list[Marker] | None
    gaps: str
    interpolation: str

    @property
    def is_dated(self) -> bool:
        return self.time_format is not None or "number" not in self.roles

    def of_columns(self, layout: Layout, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        series, times = self._series(layout, chosen)
        return self._checked(series, times, list(map(layout.name, chosen)))

    def by_tag(self, layout: Layout, log: Tagged) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Dates count from the first of any tag, so that tags which are read apart still agree."""
        reading = self._replace(decimal=self.decimal or mark_in(layout, log.values))
        read, origins = {}, []
        for tag, rows in log.rows.items():
            if tag in log.chosen:
                with naming(f"{log.title} {tag!r}"):
                    read[tag] = reading._series(layout.of_rows(rows), [log.values])
                origins.append(read[tag][1].origin)
            elif self.is_dated:
                with contextlib.suppress(ValueError):
                    origins.append(
                        self._dated(layout.of_rows(rows), np.ones(len(rows), bool)).origin
                    )
        checked = {}
        for tag in log.chosen:
            series, times = read[tag]
            late = (times.origin - min(origins)) / SECOND / SECONDS[self.unit]
            with naming(name := f"{log.title} {tag!r}"):
                checked[name] = self._checked(
                    series._replace(times=series.times + late), times, [tag]
                )
        return checked

    def _series(self, layout: Layout, chosen: list[int]) -> tuple[Series, Times]:
        columns = chosen + [*self.roles.values()] * (not self.is_dated)
        numeric = read_numbers(layout, columns, self.decimal, self.missing or [])
        values = numeric[:, : len(chosen)]
        if self.missing is None:
            check_for_markers(layout, chosen, values)
        else:
            values[np.isin(values, marker_numbers(self.missing))] = np.nan
        place = functools.partial(_place, layout, self.roles)
        if self.is_dated:
            times = self._dated(layout, np.isfinite(values).any(axis=1))
            scaled = times.values / SECONDS[self.unit]
        else:
            times, clock = plain_times(numeric[:, -1], place), self.clock or Clock(0.0, 1.0)
            scaled = clock.start + clock.increment * times.values
        order = times.indices
        rows = layout.body.numbers[order]
        return Series(scaled, values[order], rows, lambda i: place(order[i])), times

    def _dated(self, layout: Layout, filled: np.ndarray) -> Times:
        roles, zone, place = self.roles, self.zone, functools.partial(_place, layout, self.roles)
        if self.time_format is None:
            stamps = stamps_of(layout.body, roles, place)
        else:
            read = {role: column for role, column in roles.items() if role != "zone"}
            stamps = formatted(joined(layout, read), self.time_format)
        title = " ".join(map(layout.name, roles.values()))
        if re.search(r"(?<![a-z])(utc|gmt)(?![a-z])", title.lower()):
            zone = zone or as_zone("UTC")
        counted = "hour" in roles or "period" in roles
        return elapsed(
            stamps, filled, place, dayfirst=self.dayfirst, zone=zone, counts_hours=counted
        )

    def _checked(
        self, series: Series, times: Times, names: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        start = self.start
        check_order(series, times.may_be_local, times.may_repeat)
        if start is None and not self.is_dated:
            check_origin(series, self.unit)
        if self.is_dated and start is not None and start > series.times[-1]:
            raise ValueError(
                f"start is {start:.15g}, but for dates it counts from the first row, and the last "
                f"is at {series.times[-1]:g} {self.unit}."
            )
        series = without_empty_ends(series, start, names)
        check_gaps(series, self.gaps, self.is_dated, times.may_be_local)
        values = bridged(series, self.gaps, self.interpolation, names)
        return with_jumps(series.times - (start or 0.0), values)


def joined(layout: Layout, roles: Roles) -> list[str]:
    return list(map(" ".join, zip(*map(layout.body.column, roles.values()), strict=True)))


def _place(layout: Layout, roles: Roles, index: int) -> str:
    text = " ".join(layout.body.column(column)[index] for column in roles.values())
    return f"Row {layout.body.numbers[index]}: the time {text!r}"
