"""Checks on a series that has been read, and the bridging of its gaps."""

from typing import NamedTuple

import numpy as np

from ...signals._timebase import with_jumps_kept
from ..tables._dates import NO_DAY
from ..tables._times import Place, formatted

_HIDDEN_DATES = "%Y", "%Y%j", "%y%m%d", "%d%m%y", "%d%m%Y", "%m%d%Y", "%y%m%d%H", "%y%m%d%H%M"


class TimeSeries(NamedTuple):
    """In the order of time. `rows` and `place` lead back to the file."""

    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    is_flagged: np.ndarray  # as bad, for each value
    lengths: np.ndarray | None  # if the rows are intervals
    place: Place

    def between(self, first: int, last: int) -> "TimeSeries":
        arrays = (None if array is None else array[first:last] for array in self[:-1])
        return TimeSeries(*arrays, lambda index: self.place(index + first))  # type: ignore[arg-type, call-arg]

    def lack(self, row: int, names: list[str]) -> str:
        column = np.argmax(np.isnan(self.values[row]))
        cause = "is flagged as bad" if self.is_flagged[row, column] else "has no value"
        return f"Row {self.rows[row]}: {names[column]} {cause}"


def check_order(series: TimeSeries, may_be_local: bool, may_repeat: bool) -> None:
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


def check_origin(series: TimeSeries, unit: str) -> None:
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


def check_gaps(series: TimeSeries, gaps: str, is_dated: bool, may_be_local: bool) -> None:
    """For rows that are missing from a regular series."""
    times, steps = series.times, np.diff(series.times)
    if gaps == "error" and series.lengths is not None:
        if np.any(late := ~(steps <= series.lengths[:-1] * (1 + 1e-6))):
            raise ValueError(
                f"Row {series.rows[np.argmax(late) + 1]}: there is a gap between the end of the "
                "interval before it and its start. Fill the gap, or pass gaps='bridge'."
            )
        return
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


def without_empty_ends(series: TimeSeries, start: float | None, names: list[str]) -> TimeSeries:
    """Rows that are not filled yet are left out, and so are incomplete ones before `start`."""
    known = np.isfinite(series.values)
    if not known.any(axis=0).all():
        column = np.argmin(known.any(axis=0))
        value = "good value" if series.is_flagged[:, column].any() else "value"
        raise ValueError(
            f"Row {series.rows[0]}: {names[column]} has no {value}, here or in any other row. "
            "Leave it out with columns=."
        )
    last = len(known) - int(np.argmax(known.any(axis=1)[::-1]))
    if not known[last - 1].all():
        raise ValueError(
            f"{series.lack(last - 1, names)}, and "
            "a gap at the end cannot be bridged. Read the columns apart, with columns=."
        )
    first = int(np.argmax(known.all(axis=1)))
    if first and (start is None or start < series.times[first]):
        raise ValueError(
            f"{series.lack(0, names)}, and a gap at the "
            f"start cannot be bridged. To put t = 0 at row {series.rows[first]} instead, pass "
            f"start={float(series.times[first])!r}."
        )
    return series.between(first, last)


def bridged(series: TimeSeries, gaps: str, holds: bool, names: list[str]) -> np.ndarray:
    times, values = series.times, series.values.copy()
    if gaps == "error" and np.isnan(values).any():
        row = int(np.argmax(np.isnan(values).any(axis=1)))
        raise ValueError(f"{series.lack(row, names)}. Fill the gap, or pass gaps='bridge'.")
    for column in values.T:
        known = np.isfinite(column)
        if known.all():
            continue
        if holds:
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
    kept = before | is_last
    return with_jumps_kept(times[kept], before[kept][:-1]), values[kept]


def merged(
    series: dict[str, tuple[np.ndarray, np.ndarray]], holds: bool, gaps: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each tag at the times of all. One may begin a step of its own late, or end that early."""
    times = np.unique(np.concatenate([own for own, _ in series.values()]))
    columns = []
    for tag, (own, values) in series.items():
        step = 1.05 * np.median(np.diff(own)) if len(own) > 1 else 0.0
        if own[0] - step > 0:
            raise ValueError(
                f"{tag} has no value before t = {own[0]:g}. Leave it out with columns=, or begin "
                "later with start=."
            )
        if own[-1] + step < times[-1] and gaps == "error":
            raise ValueError(
                f"{tag} has no value after t = {own[-1]:g}, but others go on to {times[-1]:g}. "
                "Leave it out with columns=, or pass gaps='bridge' to hold its last."
            )
        held = values[(np.searchsorted(own, times, "right") - 1).clip(0), 0]
        columns.append(held if holds else np.interp(times, own, values[:, 0]))
    return times, np.stack(columns, axis=1)
