"""Calendar dates as people write them."""

import calendar
import functools
import re
from collections.abc import Iterable
from datetime import date, datetime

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
_EPOCH = date(1970, 1, 1).toordinal()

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
            return (
                int(match["year"] or match["after"]),
                months * (int(match[2] or match[3]) - 1) + 1,
                1,
            )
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


def full_year(year: int) -> int:
    return year if year > 99 else 2000 + year - 100 * (year >= 69)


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


def days_since_1970(dates: Iterable[Fields | None]) -> list[int | None]:
    """None for an impossible date. Dates without a year run on over New Year."""
    dates = list(dates)
    lacking = [date[1:] for date in dates if date and date[0] is None]
    year, month = 2021, 0
    if (2, 29) in lacking:
        before = [date[0] for date in lacking[: lacking.index((2, 29)) + 1]]
        year = 2020 - sum(pair == (12, 1) for pair in zip(before, before[1:], strict=False))
    days: list[int | None] = []
    for written in dates:
        if written is None or not 1 <= written[1] <= 12 or written[0] == 0:
            days.append(None)
            continue
        year, month = written[0] or year + ((month, written[1]) == (12, 1)), written[1]
        exists = year < 10_000 and 1 <= written[2] <= calendar.monthrange(year, month)[1]
        days.append(date(year, month, written[2]).toordinal() - _EPOCH if exists else None)
    return days
