"""Calendar dates as people write them."""

import functools
import re
from collections.abc import Iterable
from datetime import datetime
from typing import TypeVar

import numpy as np
from dateutil import parser

ORDERS = "dmy", "mdy", "ymd"
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
MONTH = f"(?i:{'|'.join(MONTHS)})"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+", re.IGNORECASE)
_THREE = re.compile(r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})\.?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?")
_MONTHLY = re.compile(r"(?P<year>\d{4})(?:[-/]|[- ]?M)(\d\d?)|(\d\d?)[-/](?P<after>\d{4})")
_QUARTER = re.compile(r"(?P<year>\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ](?P<after>\d{4})")
_YEARLESS = re.compile(r"(\d\d?)([-./])(\d\d?)\.?")
_WORDY = re.compile(rf"(?=.*\d)(?=.*(?<![A-Za-z]){MONTH})")
NO_DAY = np.iinfo(np.int32).min

Years = TypeVar("Years", int, np.ndarray)
Fields = tuple[int | None, int, int]  # the year, if any, the month and the day


@functools.lru_cache(4096)
def fields_of(text: str, order: str, has_clock: bool) -> Fields | None:
    """None if it is no date in this order. Only a date with a clock time may lack its year."""
    text = _WEEKDAY.sub("", text)
    if match := _THREE.fullmatch(text):
        return _of_three(match, order)
    if match := _COMPACT.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3] or 1)
    for pattern, months in ((_MONTHLY, 1), (_QUARTER, 3)):
        if match := pattern.fullmatch(text):
            year, part = int(match["year"] or match["after"]), int(match[2] or match[3])
            return year, months * (part - 1) + 1, 1
    if has_clock and (match := _YEARLESS.fullmatch(text)):
        first, second = int(match[1]), int(match[3])
        return (None, second, first) if order == "dmy" or match[2] == "." else (None, first, second)
    if _WORDY.match(text):
        return _of_words(text, order == "ymd" and not re.search(r"\d{4}", text), has_clock)
    return None


def _of_three(match: re.Match[str], order: str) -> Fields:
    first, second, third = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) == 4:
        return first, second, third
    if order == "ymd" and len(match[4]) < 4:
        return full_year(first), second, third
    year = third if len(match[4]) == 4 else full_year(third)
    # With dots, the month never comes first.
    return (year, first, second) if order == "mdy" and match[2] != "." else (year, second, first)


def full_year(year: Years) -> Years:
    return year + ((year >= 0) & (year <= 99)) * (2000 - 100 * (year >= 69))


@functools.lru_cache(4096)
def _of_words(text: str, yearfirst: bool, has_clock: bool) -> Fields | None:
    try:  # under two defaults, whatever the text leaves out reads differently
        one, other = (
            parser.parse(text, default=datetime(year, i, i), yearfirst=yearfirst, ignoretz=True)
            for year, i in ((2000, 1), (2004, 3))
        )
    except (ValueError, OverflowError):
        return None
    has_year, has_day = one.year == other.year, one.day == other.day
    whole = has_day or re.search(r"\d{4}", text) if has_year else has_day and has_clock
    if one.month != other.month or one.hour or one.minute or not whole:
        return None
    return one.year if has_year else None, one.month, one.day


def days_of(dates: Iterable[Fields | None]) -> np.ndarray:
    rows = [(-1 if own[0] is None else own[0], *own[1:]) if own else (0, 0, 0) for own in dates]
    return days_since_1970(*np.array(rows, int).reshape(-1, 3).T)


def days_since_1970(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """`NO_DAY` for an impossible date. Those with the year -1 run on over New Year.

    They have the 29th of February only if it is listed.
    """
    if (lacking := years < 0).any():
        turns = np.diff(months, prepend=months[0])
        counted = np.cumsum(1 * (turns == -11) - 1 * (turns == 11))
        leaps = counted[(months == 2) & (days == 29)]
        years = np.where(
            lacking, counted + (2020 - leaps[0] if len(leaps) else 2021 - counted.min()), years
        )
    month = (12 * (years - 1970) + months - 1).astype(int).astype("datetime64[M]")
    day = month.astype("datetime64[D]") + (days - 1).astype(int).astype("timedelta64[D]")
    exists = (day.astype("datetime64[M]") == month) & (months >= 1) & (months <= 12) & (years > 0)
    return np.where(exists, day.astype(int), NO_DAY)
