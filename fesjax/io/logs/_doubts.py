"""Numbers that may not be measurements. The user is asked."""

import re

import numpy as np

from ..tables._layout import ABOUT_TIME, Layout
from ..tables._stamps import kind_of
from ..tables._tags import IDENTIFIER

_NINES = [whole + part for whole in (99, 999, 9999, 99999, 999999) for part in (0, 0.9, 0.99)]
_USUAL_MARKERS = np.array(
    [*np.negative(_NINES), *_NINES[3:], -777, -888, -6999, -7777, -7999, -8888, -32767, -32768]
    + [32767, 65535, 6999, -3276.8, 3276.7, -127]
).round(2)
_HUGE = 1e30  # NetCDF and many loggers fill gaps with numbers beyond this
_ENOUGH = 8  # rows or values, from which a pattern is no accident
_SEEN = 50_000  # rows
_PLACE = re.compile(r"lat(itude)?|lon(g|gitude)?|alt(itude)?|elev(ation)?")


def check_for_identifiers(
    layout: Layout, columns: list[int], values: np.ndarray, time: int
) -> None:
    """Of several columns that were taken only because they hold numbers."""
    rows = values[:_SEEN][np.isfinite(values[:_SEEN]).all(axis=1)]
    if len(columns) < 2 or len(rows) < 2:
        return
    steps = np.diff(rows, axis=0)
    is_straight = np.ptp(steps, axis=0) <= 1e-5 * np.abs(steps[0])
    stands_out = is_straight & (len(rows) > _ENOUGH) & ~is_straight.all()
    doubts = {
        column: kind
        for i, column in enumerate(columns)
        if (kind := _other_kind(layout, column, rows[:, i], column < time, stands_out[i]))
    }
    if doubts:
        column, kind = next(iter(doubts.items()))
        rest = layout.given_as([i for i in columns if i not in doubts] or columns[-1:])
        raise ValueError(
            f"{layout.name(column)} looks like {kind}, and not like a signal. Pass columns={rest} "
            f"to leave it out, or columns={layout.given_as(columns)} to keep it."
        )


def _other_kind(
    layout: Layout, column: int, series: np.ndarray, leads: bool, is_straight: bool
) -> str | None:
    """A name alone is not enough, since NO may be a gas and an index a price."""
    key, steps = " ".join(layout.keys(column)[:1]), np.diff(series)
    is_constant, has_unit = not steps.any(), re.search(r"[\[(]", layout.name(column))
    if is_constant and _PLACE.fullmatch(key):
        return "the place of a station"
    if ABOUT_TIME.search(key) and is_straight and not is_constant:
        return "another form of the time"
    if has_unit or np.any(series != series.round()):
        return None
    if key in ("year", "month", "day", "hour", "ms", "msec", "millitm"):
        return "a part of the time"
    is_named, counts = IDENTIFIER.fullmatch(key), np.all(np.abs(steps) == 1) and not np.ptp(steps)
    if is_constant:
        return "an identifier" if is_named or leads else None
    mostly_counts = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9  # it may wrap around
    return "a counter" if is_named and mostly_counts or counts and (leads or is_straight) else None


def check_for_other_times(layout: Layout, time: int, taken: list[int], columns: list[int]) -> None:
    """A trend's export has a column of times before each signal."""
    is_dated = kind_of(layout.typical.at(time)) != "number"
    for other in (i for i in range(time + 2, max(columns)) if i not in taken):
        kinds = [kind_of(layout.typical.at(i)) for i in (other - 1, other, time)]
        is_alike = kinds[1] == kinds[2] if is_dated else layout.name(other) == layout.name(time)
        is_other_time = kinds[0] == "number" and is_alike
        if is_other_time and layout.body.column(other) != layout.body.column(time):
            raise ValueError(
                f"{layout.name(other)} holds other times than {layout.name(time)}. Read the "
                "columns that go with each apart, with time= and columns=."
            )


def check_for_markers(layout: Layout, columns: list[int], values: np.ndarray) -> None:
    found: dict[float, tuple[int, int]] = {}
    for column, series in zip(columns, values.T, strict=True):
        distinct, counts = np.unique(series[np.isfinite(series)], return_counts=True)
        is_usual = _usual_markers(distinct)
        rest = distinct[~is_usual], counts[~is_usual]
        for marker in (*distinct[is_usual], *_recurring_outliers(*rest)):
            found.setdefault(float(marker), (int(np.argmax(series == marker)), column))
    if found:
        marker, (index, column) = min(found.items(), key=lambda item: item[1])
        listed = ", ".join(repr(number).removesuffix(".0") for number in found)
        raise ValueError(
            f"Row {layout.body.numbers[index]}: {layout.name(column)} is {marker:.15g}, which "
            f"looks like the marker of a missing value. Pass missing=[{listed}] to take it for a "
            "gap, or missing=[] if it is a value."
        )


def _usual_markers(distinct: np.ndarray) -> np.ndarray:
    """Numbers such as -999, where they stand far from the others."""
    is_huge = np.abs(distinct) >= _HUGE
    suspect = (np.isin(distinct, _USUAL_MARKERS) | is_huge) & (is_huge.sum() <= 2)  # or tiny units
    others = distinct[~suspect]
    for i in np.flatnonzero(suspect):
        is_far = np.max(others / distinct[i], initial=0.0) < (1e-9 if is_huge[i] else 0.5)
        suspect[i] = is_far and (len(others) or distinct[i] <= -999)
    return suspect


def _recurring_outliers(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """Up to two values at each end that recur exactly, far from many others that vary."""
    for low, high in (2, 2), (2, 1), (1, 2), (2, 0), (0, 2), (1, 1), (1, 0), (0, 1):
        rest = distinct[low : len(distinct) - high]
        ends = [*range(low), *range(len(distinct) - high, len(distinct))]
        if len(rest) >= _ENOUGH and all(
            _is_marker(distinct[i], counts[i], counts.sum(), rest[0], rest[-1]) for i in ends
        ):
            return distinct[ends].tolist()
    return []


def _is_marker(value: float, count: int, rows: int, least: float, most: float) -> bool:
    distance, width = max(least - value, value - most), most - least
    if value == 0:  # which a machine that is switched off has for much of the time
        return 1 < count < rows / 5 and distance > 3 * width
    is_impossible = value < 0 <= least and value % 1 == 0 and distance > width / 10
    return count > 1 and (is_impossible or distance > 3 * width)
