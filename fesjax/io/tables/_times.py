"""The times of a table's rows, from the columns that hold them."""

import zoneinfo
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ._dates import MONTHS, NO_DAY, days_since_1970, full_year
from ._numbers import numbers_in
from ._stamps import DAY, HOUR, SECOND, Stamps, grouped, take_apart
from ._table import Table
from ._time_columns import Roles
from ._zones import NEVER, as_zone, in_utc, is_fixed, offset_of, zone_that_skips

COUNTS = "unix", "excel"  # the values of `time_format` for plain numbers
_MONTHS = {name: str(i) for i, name in enumerate(MONTHS, 1)}
_ASK_ZONE = "pass the zone as timezone=, or timezone='UTC' if these clocks never change"

# The start of a message on the row with this index.
Place = Callable[[int], str]


class Times(NamedTuple):
    values: np.ndarray  # for dates, the seconds since the first
    indices: np.ndarray  # of the rows that these belong to, in the order of time
    calendar: str = ""  # as a signal's `Timebase` has it
    may_repeat: bool = True  # False where a change of the clocks could look like an event
    origin: int = 0  # for dates, the first in microseconds

    @property
    def may_be_local(self) -> bool:
        return self.calendar not in ("", "UTC", "no year", "no date")


def plain_times(values: np.ndarray, place: Place) -> Times:
    _refuse(np.isnan(values), place, "is no number")
    indices = _in_order_of_time(values)
    return Times(values[indices], indices)


def _in_order_of_time(times: np.ndarray) -> np.ndarray:
    """The indices, backwards if the newest row comes first."""
    return np.arange(len(times))[:: -1 if np.sign(np.diff(times)).sum() < 0 else 1]


def stamps_of(body: Table, roles: Roles, place: Place) -> Stamps:
    def part(role: str, low: float, high: float, default: int = 0) -> np.ndarray:
        if role not in roles:
            return np.full(len(body), default)
        cells = body.column(roles[role])
        values = numbers_in([_MONTHS.get(cell[:3].lower(), cell) for cell in cells])
        if role == "hour" and any(len(cell) > 2 and cell.isdigit() for cell in cells):  # as in 2330
            values = np.where(values % 100 < 60, values // 100 + values % 100 / 60, np.nan)
        whole = (values % 1 == 0) | (role in ("hour", "minute", "second"))
        _refuse(~((low <= values) & (values <= high) & whole), place, f"has no possible {role}")
        return values

    if "stamp" in roles:
        stamps = take_apart(body.column(roles["stamp"]))
    else:
        days = days_since_1970(
            full_year(part("year", 0, 9999, -1)), part("month", 1, 12, 1), part("day", 1, 31, 1)
        )
        days = np.where(days == NO_DAY, days, days + part("yearday", 1, 366, 1) - 1).astype(int)
        stamps = Stamps({"ymd": days}, np.zeros(len(body), int), {}, "year" in roles)
    if "clock" in roles:
        clock = take_apart(body.column(roles["clock"]))
        possible = (stamps.clock == 0) & (clock.days["dmy"] == 0)
        stamps = stamps._replace(
            clock=np.where(possible, clock.clock, -1), zones=clock.zones, ends=clock.ends
        )
    if "zone" in roles:
        stamps = stamps._replace(zones=grouped(body.column(roles["zone"])))
    if roles.keys() & {"hour", "minute", "second"}:
        seconds = 3600 * part("hour", 0, 25) + 60 * part("minute", 0, 60) + part("second", 0, 60)
        stamps = stamps._replace(clock=stamps.clock + np.round(seconds * SECOND).astype(np.int64))
    if "period" in roles:  # numbered from 1 on each day
        periods = part("period", 1, 300)
        count = next((n for n in (24, 48, 96, 288) if abs(periods.max() - n) <= n / 24), None)
        if count is None:
            raise ValueError(
                "It numbers the periods of a day, but holds no whole day to count them."
            )
        stamps = stamps._replace(clock=stamps.clock + (periods.astype(int) - 1) * (DAY // count))
    return _with_ends(stamps)


def _with_ends(stamps: Stamps) -> Stamps:
    """In 01:00-02:00, what looks like an offset is the next row's time."""
    if not stamps.zones or not all(name.startswith("-") and ":" in name for name in stamps.zones):
        return stamps
    ends = np.zeros(len(stamps.clock), np.int64)
    for name, indices in stamps.zones.items():
        ends[indices] = -(offset_of(name) or 0) % DAY
    met = (ends[:-1] == stamps.clock[1:]) | (ends[1:] == stamps.clock[:-1])
    are_ends = len(stamps.zones) > 4 or 2 * met.sum() > len(met) or not stamps.has_year
    return stamps._replace(zones={}, ends=Stamps({}, ends, {})) if are_ends else stamps


def _as_typical_year(days: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Months from different years are put into one, if that makes their rows regular."""
    jumps = np.flatnonzero(np.abs(np.diff(days)) > 300)
    if not 0 < len(jumps) < min(12, len(days) - 1):
        return days
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    within = days - months.astype("datetime64[D]").astype(int) + 1
    joined = days_since_1970(np.full(len(days), -1), months.astype(int) % 12 + 1, within)
    steps = np.unique(np.diff(joined * DAY + clock))
    is_typical = len(steps) == 1 and 0 < steps[0] <= DAY and np.all(within[jumps + 1] == 1)
    return joined if is_typical else days


def formatted(cells: list[str], time_format: str) -> Stamps:
    """By a format of `strptime`, or as one of the `COUNTS`."""
    import pandas as pd

    if time_format in COUNTS:
        values = numbers_in(cells)
        known = np.isfinite(values) & (np.abs(values) < (1e7 if time_format == "excel" else 1e19))
        values = np.where(known, values, 0)
        if time_format == "excel":  # days since 1900, good to a millisecond
            wall = np.round((values - 25569) * 86400e3) * 1000
        else:  # in seconds, or in the smaller unit that gives a year before 5000
            wall = np.round(
                values * 1e6 / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], values.max())
            )
        wall = wall.astype(np.int64)
    else:
        padded = _with_leading_zeros(cells, time_format)
        index = pd.to_datetime(padded, format=time_format, errors="coerce", utc=True)
        known, wall = ~index.isna(), index.as_unit("us").asi8
    is_utc = time_format == "unix" or "%z" in time_format.lower()
    days = np.where(known, wall // DAY, NO_DAY)
    zones = {"UTC": np.arange(len(cells))} if is_utc else {}
    return Stamps(
        {"ymd": days}, wall % DAY, zones, time_format in COUNTS or "%y" in time_format.lower()
    )


def _with_leading_zeros(cells: list[str], time_format: str) -> list[str]:
    """A spreadsheet turns 0130 into 130, which `strptime` would read as 13:00."""
    widths = [len(part) for part in datetime(2000, 10, 10).strftime(time_format).split(" ")]
    if len(widths) == 1:
        return [cell.zfill(widths[0]) if cell.isdigit() else cell for cell in cells]

    def padded(words: list[str]) -> str:
        pairs = zip(words, widths, strict=True)
        return " ".join(word.zfill(width) if word.isdigit() else word for word, width in pairs)

    return [padded(words) if len(words := cell.split()) == len(widths) else cell for cell in cells]


def elapsed(
    stamps: Stamps,
    filled: np.ndarray,
    place: Place,
    *,
    dayfirst: bool | None,
    zone: zoneinfo.ZoneInfo | None,
    counts_hours: bool,
) -> Times:
    """`filled` says which rows have values. With `counts_hours`, a day may have 23 or 25."""
    offsets, zone = _offsets(stamps, zone, place)
    if zone is not None and not stamps.has_year and zone.key != "UTC":
        raise ValueError("timezone applies only to times with their dates, years included.")
    readings, errors = {}, []
    for order, days in _possible_days(stamps, dayfirst, place, counts_hours).items():
        midnight = _as_typical_year(days.astype(np.int64), stamps.clock) * DAY
        has_year = stamps.has_year and np.array_equal(midnight, days.astype(np.int64) * DAY)
        wall = midnight + stamps.clock - (0 if offsets is None else offsets)
        indices = _in_order_of_time(wall)
        try:
            if offsets is None and zone is not None:
                wall, indices = _localised(
                    wall, midnight, indices, filled, zone, place, counts_hours
                )
            else:
                if offsets is not None and np.all(np.diff((wall + offsets)[indices]) >= 0):
                    indices = indices[np.argsort(wall[indices], kind="stable")]  # by local time
                wall = wall[indices]
                if offsets is None and stamps.has_year:
                    _check_for_spring(wall, indices, filled, place, counts_hours)
            readings[order] = wall - wall[0], indices, int(wall[0])
        except ValueError as error:
            errors.append(error)
    if errors and (zone is None or not readings):
        raise errors[0]
    (wall, indices, origin), *others = readings.values()
    for other, *_ in others:
        if not np.array_equal(wall, other):
            first = np.argmax(wall != other) if len(wall) == len(other) else 0
            raise ValueError(f"{place(indices[first])} {_question(list(readings))}")
    is_zoned = offsets is not None or zone is not None
    calendar = "UTC" if is_zoned else " ".join(["local", *filter(None, stamps.zones)])
    if not has_year:
        calendar = "no year" if days.any() else "no date"
    elif others:
        calendar = str([own[2] // DAY for own in readings.values()])
    return Times(wall / SECOND, indices, calendar, is_zoned, origin)


def _question(orders: list[str]) -> str:
    if "ymd" not in orders:
        return "may have the day or the month first. Pass dayfirst=True or dayfirst=False."
    return (
        "may have its year first or last. Say in which order day, month and year stand, with a "
        "time_format such as '%y-%m-%d' or '%d.%m.%y %H:%M'."
    )


def _refuse(wrong: np.ndarray, place: Place, complaint: str) -> None:
    if wrong.any():
        raise ValueError(f"{place(int(np.argmax(wrong)))} {complaint}.")


def _possible_days(
    stamps: Stamps, dayfirst: bool | None, place: Place, counts_hours: bool
) -> dict[str, np.ndarray]:
    """By the order of day, month and year, without repeating a reading."""
    orders = (
        stamps.days if dayfirst is None or len(stamps.days) == 1 else ["dmy" if dayfirst else "mdy"]
    )
    longest = DAY + counts_hours * 2 * HOUR
    wrong = {
        order: (days == NO_DAY) | (stamps.clock < 0) | (stamps.clock > longest) & (days != 0)
        for order in orders
        for days in [stamps.days[order]]
    }
    possible: dict[str, np.ndarray] = {}
    for order in (order for order in orders if not wrong[order].any()):
        days = stamps.days[order]
        # 13/01/24 and 14/01/24 are a day apart, and nobody means a year.
        others = possible.values()
        unlikely = order == "ymd" and any(np.ptp(other) <= np.ptp(days) for other in others)
        if not (unlikely or any(np.array_equal(days, other) for other in others)):
            possible[order] = days
    if not possible:
        complaint = "is not a date or a time like the rows before it. For an unusual form, pass "
        _refuse(max(wrong.values(), key=np.argmax), place, complaint + "time_format=")
    return possible


def _offsets(
    stamps: Stamps, zone: zoneinfo.ZoneInfo | None, place: Place
) -> tuple[np.ndarray | None, zoneinfo.ZoneInfo | None]:
    """Each row's offset from UTC if the file gives them all, and else the zone if one is known."""
    names = stamps.zones
    if not any(names):
        return None, zone
    if len(names) == 1 and not is_fixed(name := next(iter(names))):
        return None, zone or (as_zone(name) if "/" in name else None)
    known = {name: offset_of(name) for name in names}
    if lacking := [name for name, offset in known.items() if offset is None]:
        if zone is not None and not any(map(is_fixed, names)):
            return None, zone
        index = int(names[lacking[0]].min())
        if any(map(is_fixed, names)):
            raise ValueError(f"{place(index)} has no offset from UTC, unlike other rows.")
        raise ValueError(f"{place(index)} has no zone that is known here. Pass it as timezone=.")
    offsets = np.zeros(len(stamps.clock), np.int64)
    for name, indices in names.items():
        offsets[indices] = known[name] or 0
    return offsets, None


def _localised(
    wall: np.ndarray,
    midnight: np.ndarray,
    indices: np.ndarray,
    filled: np.ndarray,
    zone: zoneinfo.ZoneInfo,
    place: Place,
    counts_hours: bool,
) -> tuple[np.ndarray, np.ndarray]:
    wall, midnight, indices = wall[indices], midnight[indices], indices.copy()
    if counts_hours:  # markets number the hours of each day
        counted = in_utc(midnight, zone)[0] + (wall - midnight)
        if len(np.unique(np.diff(counted))) == 1:
            return counted, indices
    times, exists, twice = in_utc(wall, zone)
    # Sorted by local time, that hour has two rows for each stamp, with the earlier one first.
    for run in twice if indices[0] < indices[-1] else ():
        if (pairs := _pairs_in(wall, run)) is not None:
            indices[run] = indices[run[pairs]]
            wall[run] = wall[run[pairs]]
            times, exists, _ = in_utc(wall, zone)
    for run in twice:
        complaint = "is in the hour that the clocks repeat, and it is not clear in which of the two"
        _refuse(np.diff(times[run]) == 0, lambda i, run=run: place(indices[run[i + 1]]), complaint)  # type: ignore[misc]
    kept = exists | filled[indices]  # some exports list the skipped hour, without values
    times, indices = times[kept], indices[kept]
    _refuse(times == NEVER, lambda i: place(indices[i]), f"does not exist in {zone.key}")
    return times, indices


def _pairs_in(wall: np.ndarray, run: np.ndarray) -> np.ndarray | None:
    """The order of time among such rows. The instant of the change itself may stand alone."""
    stamps, counts = np.unique(wall[run], return_counts=True)
    lone = np.flatnonzero(counts != 2)
    is_change = lone.tolist() in ([0], [len(stamps) - 1]) and np.ptp(stamps) == HOUR
    if np.any(np.diff(wall[run]) < 0) or counts.max() != 2 or len(lone) and not is_change:
        return None
    is_second = np.r_[False, np.diff(wall[run]) == 0]
    is_second[-1] = True
    return np.argsort(is_second, kind="stable")


def _check_for_spring(
    wall: np.ndarray, indices: np.ndarray, filled: np.ndarray, place: Place, counts_hours: bool
) -> None:
    """Refuse a step that is an hour too long, just where some clocks skip an hour."""
    wall, indices = wall[filled[indices]], indices[filled[indices]]
    steps = np.diff(wall)
    if len(steps) < 2:
        return
    usual = np.median(steps) if len(steps) >= 4 else steps.min()
    for i in np.flatnonzero(np.abs(steps - usual - HOUR) <= min(usual / 20, 60 * SECOND)):
        start = int(wall[i] - wall[i] % DAY if counts_hours else wall[i])
        if name := zone_that_skips(start, int(wall[i + 1])):
            raise ValueError(
                f"{place(indices[i + 1])} comes an hour late, just where the clocks go forward in "
                f"zones such as {name}. So {_ASK_ZONE}."
            )
