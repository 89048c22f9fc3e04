"""Columns of dates and clock times, taken apart.

Cells that differ only in their digits have one shape. A shape is matched once, and NumPy then reads
the digits of all its cells. So every form is read at about the same speed.
"""

import functools
import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from ._dates import MONTH, NO_DAY, ORDERS, days_of, fields_of
from ._numbers import is_number
from ._workbook import FORMULA

SECOND = 10**6  # times are whole microseconds
HOUR, DAY = 3600 * SECOND, 86400 * SECOND

_ONES = str.maketrans("0123456789", "1" * 10)
_NAME = rf"(?:(?i:utc|gmt|z)|[A-Z][a-z]+/[\w/]+|(?!{MONTH}|TO\b)[A-Z]{{2,5}})(?![A-Za-z])"
_OFFSET = r"[-+−]11?(?::?11)?(?![1:]|[-./]11?[-./])"
_ZONE = rf"(?:\s*\(?(?P<zone>(?:{_NAME})?\s?{_OFFSET}|{_NAME})\)?(?:\s*[(\[].*?[)\]]|\s{_NAME})?)?"
_UNTIL = r"(?:\s+(?i:to|bis|until)\s|\s*[-–—/~]\s*(?=\w))"
_FRACTION = r"(?:[.,:](?P<fraction>1+))?"
_WITH_CLOCK = [
    re.compile(form + r"\s*(?i:(?P<half>[ap])\.?m\b\.?|h\b|Uhr)?" + _ZONE + rest)
    for form, rest in [
        (rf"(?P<date>1{{8}})[T:_ -]?(?P<h>11)(?::?(?P<m>11)(?::?(?P<s>11){_FRACTION})?)?", ""),
        (
            rf"(?P<date>.*?)(?<![1:])(?P<h>1{{1,9}})[:h](?P<m>11)(?::(?P<s>11){_FRACTION})?(?![1.:])",
            rf"(?:{_UNTIL}(?P<end>.*)|\s+(?P<rest>[^-+].*))?",
        ),
        (r"(?P<date>\S+[-./]1+)[T ](?P<h>11?)(?:\.(?P<m>11)(?:\.(?P<s>11))?)?", ""),
    ]
]
_WITHOUT_CLOCK = re.compile(r"(?P<date>.+?)(?:Z|\s(?:UTC|GMT)|\s+(?:[-–—]|to|bis)\s(?P<end>.*))?")
ZONE_CELL = re.compile(rf"(?:{_NAME})?\s?[-+−]11:11|{_NAME}")

Key = TypeVar("Key")
Kind = Literal["", "number", "date", "clock", "text"]


def shape_of(cell: str) -> str:
    return cell.translate(_ONES)


def by_shape(cells: list[str]) -> dict[str, np.ndarray]:
    """The indices of the cells of each shape."""
    shapes, first = shape_of("\0".join(cells)), shape_of(cells[0])
    if shapes == "\0".join([first] * len(cells)):
        return {first: np.arange(len(cells))}
    return grouped(shapes.split("\0"))


def grouped(keys: Iterable[Key]) -> dict[Key, np.ndarray]:
    """The indices of each, in the order of their first."""
    codes: dict[Key, int] = {}
    coded = np.array([codes.setdefault(key, len(codes)) for key in keys])
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    return dict(zip(codes, groups, strict=True))


def _date_in(cell: str, match: re.Match[str]) -> str:
    names = [name for name in ("date", "rest") if match.groupdict().get(name)]
    joined = " ".join(cell[slice(*match.span(name))] for name in names)
    return re.sub(r"(?:(?<=\d)T|\sat|[\s,:_-])+$", "", joined)


@functools.lru_cache(4096)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > 120 or "1" not in shape:
        return None
    for pattern in _WITH_CLOCK:
        if match := pattern.fullmatch(shape):
            date = _date_in(shape, match)
            if not date or fields_of(date, "dmy", True):
                return match
    match = _WITHOUT_CLOCK.fullmatch(shape)
    # Jan-24 is a date too, though it does not say whether 24 is the day or the year.
    worded = re.match(MONTH, shape) is not None
    return match if match and fields_of(match["date"], "dmy", worded) else None


@functools.lru_cache(4096)
def kind_of_shape(shape: str) -> Kind:
    if not shape:
        return ""
    if shape == FORMULA or is_number(shape):
        return "number"
    if (match := _match(shape)) is None:
        return "text"
    return "date" if _date_in(shape, match) else "clock"


def kind_of(cell: str) -> Kind:
    return kind_of_shape(shape_of(cell))


class Stamps(NamedTuple):
    days: dict[str, np.ndarray]  # since 1970 or `NO_DAY`, for each order of day, month and year
    clock: np.ndarray  # since that day's midnight; negative where it is impossible
    zones: dict[str, np.ndarray]  # the indices of the cells with each zone, or with ""
    has_year: bool = True
    ends: Any = None  # the `Stamps` of the intervals' ends


def take_apart(cells: list[str]) -> Stamps:
    """A cell without a date gets the day 0."""
    clock, is_new = np.full(len(cells), -1), np.zeros(len(cells), bool)
    source = np.arange(len(cells))  # the nearest cell up to each that has the same date
    dates: dict[int, tuple[str, bool]] = {}
    zones: dict[str, list[np.ndarray]] = {}
    ends = np.full(len(cells), "", object)
    for shape, indices in by_shape(cells).items():
        if (match := _match(shape)) is None:
            continue
        group = cells if len(indices) == len(cells) else [cells[i] for i in indices]
        letters = np.frombuffer("".join(group).encode("ascii", "replace"), np.uint8)
        letters = letters.reshape(len(group), -1)
        clock[indices] = _clock(letters, match)
        if match.groupdict().get("end"):
            ends[indices] = [cell[match.start("end") :] for cell in group]
        starts, run = _runs(letters, match, "date", "rest")
        source[indices], is_new[indices[starts]] = indices[starts][run], True
        dates |= {indices[i]: (_date_in(group[i], match), "h" in match.groupdict()) for i in starts}
        starts, _ = _runs(letters, match, "zone")
        for start, members in zip(starts, np.split(indices, starts[1:]), strict=True):
            zone = group[start][slice(*match.span("zone"))] if match.groupdict().get("zone") else ""
            zones.setdefault(zone.strip(), []).append(members)
    places, days = np.flatnonzero(is_new), {}
    has_year = all(text for text, _ in dates.values())
    for order in ORDERS:
        fields = [
            fields_of(dates[i][0] or "1970-01-01", order, dates[i][1]) for i in places.tolist()
        ]
        has_year &= all(field is None or field[0] is not None for field in fields)
        known = np.full(len(cells), NO_DAY, np.int32)
        known[places] = days_of(fields)
        days[order] = known[source]
    merged = {name: np.concatenate(parts) for name, parts in zones.items()}
    return Stamps(days, clock, merged, has_year, take_apart(list(ends)) if any(ends) else None)


def _runs(letters: np.ndarray, match: re.Match[str], *groups: str) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of cells starts that agree in these groups, and each cell's run."""
    changes = np.zeros(len(letters), bool)
    changes[0] = True
    for group in groups:
        for place in range(*match.span(group)) if match.groupdict().get(group) else ():
            if match.string[place] == "1":
                changes[1:] |= letters[1:, place] != letters[:-1, place]
    return np.flatnonzero(changes), np.cumsum(changes) - 1


def _clock(letters: np.ndarray, match: re.Match[str]) -> np.ndarray:
    groups = match.groupdict()

    def number(group: str) -> np.ndarray:
        value = np.zeros(len(letters), np.int64)
        for place in range(*match.span(group))[:9] if groups.get(group) else ():
            value = 10 * value + (letters[:, place] - ord("0"))
        return value

    hours, minutes, seconds = map(number, "hms")
    possible = (minutes < 60) & (seconds < 60)
    if half := groups.get("half"):
        hours = hours % 12 + 12 * (half.lower() == "p")
    clock = ((hours * 60 + minutes) * 60 + seconds) * SECOND
    if fraction := groups.get("fraction"):
        clock += np.round(number("fraction") * (SECOND / 10 ** len(fraction[:9]))).astype(np.int64)
    return np.where(possible, clock, -1)
