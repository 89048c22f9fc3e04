"""From the time on a wall clock to UTC."""

import re
import zoneinfo
from datetime import datetime, timedelta

import numpy as np

from ._stamps import HOUR, SECOND

NEVER = np.iinfo(np.int64).min  # a time that the clocks skip

# The hours east of Greenwich. Only differences within a file count, so CST may be Cuba's too.
_NAMES = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT UT WET",
        1: "CET MEZ BST WEST",
        2: "CEST MESZ EET",
        3: "EEST MSK",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -3: "ADT",
        -4: "AST EDT",
        -5: "EST CDT",
        -6: "CST MDT",
        -7: "MST PDT",
        -8: "PST AKDT",
        -9: "AKST",
    }.items()
    for name in names.split()
}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([-+−])(\d\d?):?(\d\d)?", re.IGNORECASE)
# One zone for each widespread rule on when the clocks change.
_RULES = """Europe/Berlin Europe/London Europe/Athens Europe/Moscow Atlantic/Azores America/New_York
America/Mexico_City America/Havana America/Santiago America/Sao_Paulo America/Asuncion America/Nuuk
Australia/Sydney Pacific/Auckland Africa/Cairo Africa/Casablanca Asia/Jerusalem Asia/Beirut
Asia/Tehran""".split()


def as_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise ValueError(
            f"timezone must be an IANA name such as 'Europe/Berlin' or 'UTC', but is {name!r}."
        ) from None


def offset_of(zone: str) -> int | None:
    """How far ahead of UTC an offset or an abbreviation is, if that is known."""
    if match := _OFFSET.fullmatch(zone):
        size = (int(match[2]) * 60 + int(match[3] or 0)) * 60 * SECOND
        return size if match[1] == "+" else -size
    hours = _NAMES.get(zone.upper())
    return None if hours is None else round(hours * HOUR)


def zone_in(title: str) -> str | None:
    """The zone that a header names, if it names only one."""
    universal = re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?[-+−]\d\d?(?::?\d\d)?)?", title)
    words = re.findall(r"[A-Z][a-z]+/[A-Z]\w+|\b[A-Z]{3,4}\b", title)
    names = {w for w in words if w in _NAMES or "/" in w and w in zoneinfo.available_timezones()}
    return universal[0].upper() if universal else names.pop() if len(names) == 1 else None


def covers(zone: zoneinfo.ZoneInfo | None, name: str) -> bool:
    """A header's UTC+1 may stand for a zone that has summer time too."""
    offset = timedelta(microseconds=offset_of(name) or 0)
    return bool(
        zone and offset and offset in (zone.utcoffset(datetime(2024, m, 1)) for m in (1, 7))
    )


def is_fixed(zone: str) -> bool:
    """A file that says CET throughout may well mean summer time too."""
    return zone.upper() in ("Z", "UTC", "GMT") or _OFFSET.fullmatch(zone) is not None


def in_utc(
    wall: np.ndarray, zone: zoneinfo.ZoneInfo
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For times in their order; whether the clocks show each, or only jump from it; and the runs
    of rows in an hour that they show twice.

    The instant of a change may be written in the old time, as meters do at an interval's end.
    """
    import pandas as pd

    def shown(wall: np.ndarray, first: bool) -> np.ndarray:
        index = pd.DatetimeIndex(wall.astype("datetime64[us]"))
        return index.tz_localize(zone, np.full(len(wall), first), "NaT").asi8

    early, late = shown(wall - 1, True), shown(wall, False)
    exists = late != NEVER
    early = np.where(early == NEVER, late, early + 1)
    late = np.where(exists, late, early)
    twice = np.flatnonzero(early != late)
    breaks = (np.diff(twice) > 1) | (np.diff(wall[twice]) > 2 * HOUR)
    runs = list(filter(len, np.split(twice, np.flatnonzero(breaks) + 1)))
    for run in runs:
        # The clocks went back where the step is least. Beyond an end of the file it can be any.
        first, last = run[0], run[-1]
        before = wall[first] - wall[first - 1] if first else 1
        after = wall[last + 1] - wall[last] + 1 if last + 1 < len(wall) else 1
        steps = np.r_[before, np.diff(wall[run]), after]
        change = len(run) - np.argmin(steps[::-1])
        late[run[:change]] = early[run[:change]]
    return late, exists, runs


def zone_that_skips(start: int, end: int) -> str | None:
    """A zone whose clocks go forward between these two wall times."""
    walls = [datetime(1970, 1, 1) + timedelta(microseconds=wall) for wall in (start - 1, end)]
    for name in _RULES:
        before, after = map(zoneinfo.ZoneInfo(name).utcoffset, walls)
        if before is not None and after is not None and after > before:
            return name
    return None
