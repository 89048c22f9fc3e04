"""Checks on a series that has been read, and the bridging of its gaps."""

from typing import NamedTuple

import numpy as np

from ..._numerics.precision import float_type
from ._stamps import NO_DAY
from ._times import Place, formatted

_HIDDEN_DATES = "%Y", "%Y%j", "%y%m%d", "%d%m%y", "%d%m%Y", "%m%d%Y", "%y%m%d%H", "%y%m%d%H%M"


class Series(NamedTuple):
    """In the order of time. `rows` and `place` lead back to the file."""

    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    place: Place

    def between(self, first: int, last: int) -> "Series":
        times, values, rows = (array[first:last] for array in self[:3])
        return Series(times, values, rows, lambda index: self.place(index + first))


def check_order(series: Series, may_be_local: bool, may_repeat: bool) -> None:
    """Rows of one time are an event, if there are few of them or the values change only there."""
    steps = np.diff(series.times)
    repeats = steps == 0
    if may_repeat and repeats.any() and not repeats.all():
        may_repeat = 3 * repeats.sum() <= len(steps)
        may_repeat |= not np.diff(series.values, axis=0)[~repeats].any()
        repeats &= not may_repeat
    if np.any(wrong := repeats | (steps < 0)):
        i = int(np.argmax(wrong))
        local = "If the clocks go back there, pass their zone as timezone=. " * may_be_local
        raise ValueError(
            f"{series.place(i + 1)} {'repeats' if steps[i] == 0 else 'comes before'} that of row "
            f"{series.rows[i]}, but times must increase. {local}If other columns hold the time or "
            "a part of it, name them all in time=."
        )


def check_origin(series: Series, unit: str) -> None:
    """Plain numbers that begin late are often dates, for which `start` would be bad advice."""
    times = series.times
    if not times[0] > times[-1] - times[0] > 0:
        return
    first = f"{times[0]:.15g}"
    as_given = f"pass start={first} to begin there, or start=0 to keep the times"
    is_unix = any(5e8 * scale <= times[0] < 4e9 * scale for scale in (1, 1e3, 1e6, 1e9))
    if is_unix:
        advice = "They look like Unix times: pass time_format='unix'."
        if unit == "s" and times[0] < 4e9:
            advice += f" As they are in seconds, start={first} does the same."
    elif formats := _formats_that_fit(times):
        advice = f"They look like dates: pass time_format={' or '.join(map(repr, formats))}. "
        advice += f"Only if they are plain numbers in the plant's unit, {as_given}."
    else:
        advice = f"If they are in the plant's unit, {as_given}. For dates, pass time_format=."
    raise ValueError(
        f"Row {series.rows[0]}: the data begin at {first}, long after a simulation does. {advice}"
    )


def _formats_that_fit(times: np.ndarray) -> list[str]:
    formats = ["excel"] if 25569 < times[0] < 73050 else []
    if np.all(times[:400] % 1 == 0) and times[0] >= 1850:
        cells = [f"{time:.0f}" for time in times[:400]]
        for form in _HIDDEN_DATES:
            stamps = formatted(cells, form)
            days = stamps.days["ymd"]
            in_order = np.all(np.diff(days * 86400e6 + stamps.clock) > 0)
            width = len(form) + 2 * ("%Y" in form) + ("%j" in form)
            if in_order and np.all(days != NO_DAY) and 0 <= width - len(cells[0]) <= 1:
                formats += [form] if -44000 < days[0] < 48000 else []
    return formats


def check_gaps(series: Series, gaps: str, is_dated: bool, may_be_local: bool) -> None:
    """For rows that are missing from a regular series."""
    times, steps = series.times, np.diff(series.times)
    lasting = steps[steps > 0]
    usual = np.median(lasting) if len(lasting) >= 4 else np.inf
    long = steps > 1.5 * usual
    if gaps != "error" or not long.any() or np.mean(abs(lasting / usual - 1) < 0.05) < 0.75:
        return
    i = int(np.argmax(long))
    advice = "Fill the gap, or pass gaps='bridge'"
    if may_be_local:
        advice += ", with timezone= if these are local times"
    elif not is_dated and np.all(times % 100 < 60) and steps[i] == usual + 40:
        form = "%H%M" if times[-1] <= 2400 else "%H%M%S"
        advice = f"The times look like those of a clock: pass time_format={form!r}"
    raise ValueError(
        f"Row {series.rows[i + 1]}: there is a gap of {steps[i]:g} before it, where the rows are "
        f"otherwise {usual:g} apart. {advice}."
    )


def without_empty_ends(series: Series, start: float | None, names: list[str]) -> Series:
    """Rows that are not filled yet are left out, and so are incomplete ones before `start`."""
    known = np.isfinite(series.values)
    if not known.any(axis=0).all():
        raise ValueError(
            f"Row {series.rows[0]}: {names[np.argmin(known.any(axis=0))]} has no value, here or "
            "in any other row. Leave it out with columns=."
        )
    last = len(known) - int(np.argmax(known.any(axis=1)[::-1]))
    if not known[last - 1].all():
        raise ValueError(
            f"Row {series.rows[last - 1]}: {names[np.argmin(known[last - 1])]} has no value, and "
            "a gap at the end cannot be bridged. Read the columns apart, with columns=."
        )
    first = int(np.argmax(known.all(axis=1)))
    if first and (start is None or start < series.times[first]):
        raise ValueError(
            f"Row {series.rows[0]}: {names[np.argmin(known[0])]} has no value, and a gap at the "
            f"start cannot be bridged. To put t = 0 at row {series.rows[first]} instead, pass "
            f"start={float(series.times[first])!r}."
        )
    return series.between(first, last)


def bridged(series: Series, gaps: str, interpolation: str, names: list[str]) -> np.ndarray:
    times, values = series.times, series.values.copy()
    if gaps == "error" and np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise ValueError(
            f"Row {series.rows[row]}: {names[column]} has no value. Fill the gap, or pass "
            "gaps='bridge'."
        )
    for column in values.T:
        known = np.isfinite(column)
        if known.all():
            continue
        if interpolation == "hold":
            column[:] = column[known][np.cumsum(known) - 1]
        else:
            column[:] = np.interp(times, times[known], column[known])
    return values


def with_jumps(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows of one time, the last holds from then on, and the first until just before."""
    repeats = np.diff(times) == 0
    if not repeats.any():
        return times, values
    is_first, is_last = np.r_[True, ~repeats], np.r_[~repeats, True]
    before = is_first.copy()
    before[is_first] = (values[is_first] != values[is_last]).any(axis=1)
    rounded, kept = times.astype(float_type()), before | is_last
    earlier = np.where(rounded, np.nextafter(rounded, -np.inf), -np.finfo(rounded.dtype).tiny)
    return np.where(before, earlier, times)[kept], values[kept]
