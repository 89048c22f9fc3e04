"""Which columns of a table hold the time, and what each one stands for."""

import re
from collections.abc import Sequence

import numpy as np

from ...signals._timebase import unit_in
from ._dates import MONTH, NO_DAY, days_of, fields_of
from ._layout import Classifier, Column, Layout
from ._numbers import numbers_in
from ._stamps import ZONE_CELL, kind_of, shape_of, take_apart
from ._zones import offset_of

# By role: "number" or "stamp" alone, "stamp" with later parts, or parts from the year or month on.
Roles = dict[str, int]

_TIME_NAMES = {"t", "time", "date", "datetime", "date time", "timestamp", "time stamp"}
_PARTS = {
    "year": "year|yr|yy|yyyy|jahr|annee|année",
    "month": "month|mo|mon|mm|monat|mois",
    "day": "day|dy|dd|da|tag|jour",
    "yearday": "doy|day ?of ?year|jday|julian day",
    "hour": "hour|hr|hh|he|hour ?(?:ending|beginning)|stunde|heure|hora|hhmm",
    "minute": "minute|min|mi|mn",
    "second": "second|sec|ss",
    "period": "(?:settlement |trading )?period",
}
_IN_ORDER = "year", "month", "day", "hour", "minute", "second"
_COMPACT = re.compile(r"(18[5-9]\d|19\d\d|2[01]\d\d)\d\d(\d\d)?(?:[01]\d|2[0-4])?(?:[0-5]\d){0,2}")


def time_roles(
    layout: Layout, time: Column | Sequence[Column] | None, kind: Classifier, has_start: bool
) -> Roles:
    if isinstance(time, Sequence) and not isinstance(time, str):
        if len(time) != 1:
            return _of_several(layout, list(map(layout.find, time)), kind)
        time = time[0]
    columns, typical = range(layout.width), layout.typical
    compact = [i for i in columns if _is_compact(layout, i, has_start)]
    if time is not None:
        first = layout.find(time)
    elif dated := [i for i in columns if kind(typical.at(i)) in ("date", "clock")]:
        first = dated[0]
    elif named := [i for i in columns if _is_named_time(layout, i)]:
        first = named[0]
    elif _make_a_date(parts := _named_parts(layout, columns)):
        return {role: column for role, column in parts.items() if role != "period"}
    else:
        filled = [i for i in columns if any(kind(r.at(i)) == "number" for r in layout.sample)]
        first = (compact or filled)[0]
    if kind(typical.at(first)) == "number" and first not in compact:
        return {"number": first}
    return _with_neighbours(layout, first, compact)


def _is_named_time(layout: Layout, column: int) -> bool:
    name, keys = layout.name(column), layout.keys(column)
    if unit_in(name) and re.match(r"(?i)t\b|t_|time|zeit|elapsed", name):
        return True
    if "t" in keys and name.startswith("T") and column:  # a temperature, if the first column rises
        return not np.all(np.diff(numbers_in([row.at(0) for row in layout.sample])) > 0)
    return not _TIME_NAMES.isdisjoint(keys)


def _make_a_date(parts: Roles) -> bool:
    if "year" in parts:
        return "month" in parts or "yearday" in parts
    if "month" in parts and "day" in parts:
        return "hour" in parts or parts["month"] < parts["day"]
    return "yearday" in parts and "hour" in parts


def _is_compact(layout: Layout, column: int, has_start: bool) -> bool:
    """Whether its numbers are dates such as 2024013123. One that never changes is a station's."""
    if not _COMPACT.fullmatch(layout.typical.at(column)):
        return False
    cells = [row.at(column) for row in layout.sample if kind_of(row.at(column)) == "number"]
    if len(set(map(len, cells))) > 1 or not all(map(_COMPACT.fullmatch, cells)):
        return False
    if re.search("unix|epoch", layout.name(column).lower()) or has_start and len(cells[0]) == 6:
        return False
    varies = len(set(cells)) > 1 or len(cells[0]) == 8 and _hour_follows(layout, column)
    return varies and NO_DAY not in days_of(fields_of(c[:8], "ymd", False) for c in cells)


def _hour_follows(layout: Layout, column: int) -> bool:
    is_clock = kind_of(layout.typical.at(column + 1)) == "clock"
    return is_clock or "hour" in _named_parts(layout, [column + 1])


def _named_parts(layout: Layout, columns: Sequence[int]) -> Roles:
    parts: Roles = {}
    for column in columns:
        keys, cell = layout.keys(column), layout.typical.at(column)
        if kind_of(cell) != "number" and not re.fullmatch(MONTH + r"\w*", cell):
            continue
        if "time" in keys and any(re.fullmatch(r"\d{3,4}", r.at(column)) for r in layout.sample):
            keys = ["hhmm"]
        # mm is the minute after the hour, and else the month.
        keys = ["minute" if key == "mm" and "hour" in parts else key for key in keys]
        for role, names in _PARTS.items():
            # A column called min is a minimum, unless it follows the hours.
            is_minimum = role == "minute" and "min" in keys and parts.get("hour") != column - 1
            if role not in parts and not is_minimum and any(re.fullmatch(names, k) for k in keys):
                parts[role] = column
                break
    for role, larger in (("minute", "hour"), ("second", "minute")):
        if larger not in parts:
            parts.pop(role, None)
    return parts


def _with_neighbours(layout: Layout, first: int, compact: list[int]) -> Roles:
    """A date goes with the clock time or the hours beside it, and with a zone after those."""
    typical = layout.typical

    def is_day(column: int) -> bool:
        if kind_of(typical.at(column)) != "date" and column not in compact:
            return False
        return not (take_apart([row.at(column) for row in layout.sample]).clock > 0).any()

    if kind_of(typical.at(first)) == "clock":
        days = [i for i in (first - 1, first + 1) if is_day(i)]
        parts = _named_parts(layout, range(first))
        day = {"stamp": days[0]} if days else parts if {"month", "day"} <= set(parts) else {}
        roles = day | {"clock": first} if day else {"stamp": first}
    elif is_day(first) and kind_of(typical.at(first + 1)) == "clock":
        roles = {"stamp": first, "clock": first + 1}
    elif is_day(first) and len({row.at(first) for row in layout.sample}) < len(layout.sample):
        later = _named_parts(layout, range(first + 1, min(first + 4, layout.width)))
        roles = {"stamp": first} | {
            role: later[role] for role in (*_IN_ORDER[3:], "period") if role in later
        }
    else:
        roles = {"stamp": first}
    following = max(roles.values()) + 1
    cells = {row.at(following) for row in layout.sample}
    if all(ZONE_CELL.fullmatch(shape_of(cell)) and offset_of(cell) is not None for cell in cells):
        roles["zone"] = following
    return roles


def _of_several(layout: Layout, columns: list[int], kind: Classifier) -> Roles:
    """Each by its content or its name, or else as the next smaller part."""
    if not columns:
        raise ValueError("time must name at least one column.")
    roles = _named_parts(layout, columns)
    for column in (column for column in columns if column not in roles.values()):
        cell = layout.typical.at(column)
        if kind(cell) == "date" or _COMPACT.fullmatch(cell):
            role = "stamp"
        elif kind(cell) == "clock" or offset_of(cell) is not None and kind(cell) == "text":
            role = "clock" if kind(cell) == "clock" else "zone"
        else:
            taken = [i for i, role in enumerate(_IN_ORDER) if role in roles]
            taken += [2] * bool({"stamp", "yearday"} & set(roles))
            role = (*_IN_ORDER, "")[max(taken, default=-1) + 1]
        is_interval = role == "minute" and "interval" in layout.name(column).lower()
        if not role or role in roles or is_interval:
            raise ValueError(
                f"It is not clear which part of the time {layout.name(column)} is. Pass "
                "time_format= for the columns of time=, with a space between them."
            )
        roles[role] = column
    return roles
