"""Dates and clock times as people write them."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

from dateutil import parser

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})(?:(?:T|,?\s+)(.+))?")
_WORDY_DATE = re.compile(r"(?=.*\d)(?=.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))", re.I)
_ZONE = re.compile(r"\s*(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?)$", re.IGNORECASE)

Stamp = datetime | timedelta


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_stamp(cell: str) -> bool:
    return any(_parse(cell, dayfirst) is not None for dayfirst in (True, False))


def seconds_since_first(cells: list[tuple[int, str]], dayfirst: bool | None) -> list[float]:
    """From cells with their rows. Times with a zone are compared in UTC."""
    readings: list[list[Any]] = []
    for order in (True, False) if dayfirst is None else (dayfirst,):
        stamps = [_parse(cell, order) for _, cell in cells]
        readings.append(stamps)
    whole = [stamps for stamps in readings if None not in stamps]
    if not whole:
        row, cell = cells[max(stamps.index(None) for stamps in readings)]
        raise ValueError(f"Row {row}: {cell!r} is not a date or a time like the rows before it.")
    for (row, cell), stamp in zip(cells, whole[0], strict=True):
        if _kind(stamp) != _kind(whole[0][0]):
            raise ValueError(f"Row {row}: {cell!r} is {_kind(stamp)}, unlike the first row.")
    elapsed = [[(stamp - stamps[0]).total_seconds() for stamp in stamps] for stamps in whole]
    if elapsed[0] != elapsed[-1]:
        row, cell = next(cell for cell, a, b in zip(cells, *elapsed, strict=True) if a != b)
        raise ValueError(
            f"Row {row}: in {cell!r} the day or the month may come first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return elapsed[0]


def _kind(stamp: Stamp | None) -> str:
    if not isinstance(stamp, datetime):
        return "a time without a date"
    return "a date with a time zone" if stamp.tzinfo else "a date without a time zone"


def _clock(text: str) -> timedelta | None:
    if (match := _CLOCK.fullmatch(text)) is None:
        return None
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    seconds = float((match[3] or "0").replace(",", "."))
    return timedelta(hours=hours, minutes=int(match[2]), seconds=seconds)


def _parse(cell: str, dayfirst: bool) -> Stamp | None:
    try:
        if match := _NUMERIC_DATE.fullmatch(cell):
            return _numeric_date(match, dayfirst)
        if _WORDY_DATE.match(cell):
            # Under two defaults, a date that leaves out its day or year reads differently.
            one, other = (parser.parse(cell, default=datetime(2000 + i, i, i)) for i in (1, 4))
            return one if one == other else None
        return _clock(cell)
    except (ValueError, OverflowError):
        return None


def _numeric_date(match: re.Match[str], dayfirst: bool) -> datetime | None:
    first, second, third = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) == 4:
        date = datetime(first, second, third)
    else:
        year = third if len(match[4]) == 4 else 2000 + third - 100 * (third >= 69)
        # With dots, the day comes first wherever that form is used.
        day, month = (first, second) if dayfirst or match[2] == "." else (second, first)
        date = datetime(year, month, day)
    text = match[5] or "0:00"
    if zone := _ZONE.search(text):
        offset = timedelta(hours=int(zone[2] or 0), minutes=int(zone[3] or 0))
        date = date.replace(tzinfo=UTC) - (-offset if zone[1] == "-" else offset)
        text = text[: zone.start()]
    clock = _clock(text)
    return None if clock is None or clock > timedelta(days=1) else date + clock
