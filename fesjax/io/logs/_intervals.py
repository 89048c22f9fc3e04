"""Rows whose values hold from a start to an end, as prices and tariffs do."""

import re
from typing import NamedTuple

import numpy as np

from ..tables._layout import Layout
from ..tables._stamps import DAY, SECOND, Stamps, kind_of
from ..tables._time_columns import Roles

_END = r"end(?:e|ing)?|to|bis|until|stop"
_SPAN = r"interval|period|hour|delivery|settlement"
_STARTING = re.compile(rf"(?:{_SPAN}) ?(?:start|begin)|\bmtu\b|\bvalid from\b")
_ENDING = re.compile(rf"(?:{_SPAN}) ?end|\bhe\b")
_SLACK = 60  # seconds, since an hour may be said to end at 59 minutes


class IntervalHeader(NamedTuple):
    """What the header says of them."""

    end: int | None  # the column of the ends
    are_named: bool  # as intervals
    are_stamped_late: bool  # with their ends alone


def intervals_of(layout: Layout, roles: Roles) -> IntervalHeader:
    title = " ".join(key for column in roles.values() for key in layout.keys(column))
    title += " " + " ".join(map(layout.name, roles.values())).lower()
    last, ends = max(roles.values()), []
    for column in range(last + 1, layout.width):
        kind, keys = kind_of(layout.typical.at(column)), layout.keys(column)
        if "number" in roles:
            form = rf"(?:t |time |interval )?(?:{_END})(?: time)?"
            ends += [column] * any(re.fullmatch(form, key) for key in keys)
        elif kind in ("date", "clock"):
            starts, own = ([row.at(i) for row in layout.sample] for i in (last, column))
            is_next = len(own) > 1 and (own[:-1] == starts[1:] or own[1:] == starts[:-1])
            ends += [column] * (
                is_next or any(re.search(rf"(?:\b|time)(?:{_END})", k) for k in keys)
            )
    is_late = not ends and _ENDING.search(title) is not None
    are_named = is_late or bool(ends) or "period" in roles or _STARTING.search(title) is not None
    return IntervalHeader(ends[-1] if ends else None, are_named, is_late)


def lengths_of(seconds: np.ndarray, order: np.ndarray, stamps: Stamps) -> np.ndarray:
    """In seconds, for the rows in this order."""
    steps = np.diff(seconds)
    usual = np.median(steps) if len(steps) else 0.0
    if stamps.ends and usual > 1.1 * DAY / SECOND and (last := _last_of_days(stamps, order, steps)):
        return np.r_[steps, last]
    if not stamps.ends or usual > 1.1 * DAY / SECOND or np.any(stamps.ends.clock < 0):
        # Months differ in length, but a step that is far longer than the rest hides a gap.
        return np.r_[np.where(steps > 1.5 * usual, usual, steps), usual]
    starts, ends = stamps.clock[order], stamps.ends.clock[order]
    lengths = ((ends - starts - 1) % DAY + 1) / SECOND
    # By the clock, so that its changes leave no gap.
    meets = (starts[1:] - ends[:-1]) % DAY <= _SLACK * SECOND
    lengths[:-1] = np.where(meets & (steps < lengths[:-1] + 7200), steps, lengths[:-1])
    if -ends[-1] % (5 * _SLACK * SECOND) in (SECOND, _SLACK * SECOND) and lengths[-1] > 5 * _SLACK:
        lengths[-1] += -ends[-1] % (5 * _SLACK * SECOND) / SECOND
    return lengths


def _last_of_days(stamps: Stamps, order: np.ndarray, steps: np.ndarray) -> float | None:
    """The last length, if all others end where the next begins, or all on the day before."""
    for name in stamps.days.keys() & stamps.ends.days.keys():
        days = stamps.ends.days[name].astype(float) - stamps.days[name]
        lengths = (days * DAY + stamps.ends.clock - stamps.clock)[order] / SECOND
        lacking = steps - lengths[:-1]
        if np.ptp(lacking) <= 7200 and 0 <= (usual := np.median(lacking)) <= DAY / SECOND:
            return float(lengths[-1] + usual)
    return None


def closed(times: np.ndarray, values: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """A signal's last value lasts as long as the one before, so halve an interval that differs."""
    if len(times) > 1 and np.isclose(end - times[-1], times[-1] - times[-2], 1e-9, 0):
        return times, values
    if not end > times[-1]:
        raise ValueError("Its last interval has no length. Pass interpolation='linear'.")
    return np.r_[times, (times[-1] + end) / 2], np.r_[values, values[-1:]]
