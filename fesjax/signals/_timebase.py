"""What a file has said of a signal's times, and how signals are brought to the same."""

import dataclasses
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Literal, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.convert import as_array
from .._compile.scopes import calling, current
from .._compile.signatures import with_fields
from .._numerics.precision import float_type, just_after
from .._numerics.structure import namespace
from .._numerics.types import Numbers

Tree = TypeVar("Tree")

SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
SECONDS |= {"day": 86400.0, "week": 604800.0}
_SPELLINGS = {
    "ns": "ns|nanos(ec(ond)?s?)?",
    "µs": "[uµμ]s(ec)?|micros(ec(ond)?s?)?",
    "ms": "ms(ecs?)?|millis(ec(ond)?s?)?",
    "s": "s|se[ck](s|onds?|ondes?|unden)?",
    "min": "min(s|utes?|uten|utos?)?",
    "h": "h(rs?|ours?|eures?|oras?)?|std|stunden",
    "day": "d(ays?)?|tagen?|jours",
    "week": "wks?|weeks?|wochen",
}
_LABEL = re.compile(
    r".*[\[(](?:in )?(\w+)\.?(?: (?:since|after|from) .*)?[\])]"
    r"|(?:(?:#|t|time|zeit|temps|elapsed|sim|simulation|run|in)[\s_/,]+)*([^\W_]+)\.?(?: since .*)?"
)
# What two dates must share to be the same, if one of them says no more than this.
_PARTIAL = {"no date": "%H:%M:%S.%f", "no year": "%m-%d %H:%M:%S.%f"}


def unit_in(label: str) -> str | None:
    """The unit of time that ends a label such as "time [h]", "t/min" or "Elapsed seconds"."""
    found = _LABEL.fullmatch(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", label).lower().strip())
    word = found and (found[1] or found[2] or "")
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, word or "")), None)


@dataclasses.dataclass(frozen=True)
class Timebase:
    """The unit of a signal's times, and the date of its t = 0."""

    source: str = dataclasses.field(compare=False)  # for messages
    unit: str | None
    # "assumed" are the seconds of dates, which say nothing of the plant's unit.
    unit_is: Literal["chosen", "stated", "assumed"] = "chosen"
    origin: datetime | None = None
    # Only dates in the same one can be subtracted: "UTC", "local" with any abbreviation, one of
    # `_PARTIAL`, or else the readings of a day and a month that may stand in either order.
    calendar: str = "local"
    # "counted" from the first row may mean to skip some rows, or to move the signal.
    start_is: Literal["free", "fixed", "counted"] = "free"
    has_intervals: bool = False  # so that the last value lasts as long as the one before


def timebase_of(node: object) -> Timebase | None:
    return getattr(node, "__dict__", {}).get("_timebase")


def timebases_in(tree: PyTree) -> list[Timebase]:
    leaves = jax.tree.leaves(tree, lambda node: timebase_of(node) is not None)
    return [timebase for leaf in leaves if (timebase := timebase_of(leaf))]


def aligned(tree: Tree, time_label: str | None = None) -> Tree:
    """The tree with its measured signals in one unit, and with one date as their t = 0.

    With `time_label`, they meet a plant, and the unit is that which the label names.
    """
    if not (timebases := timebases_in(tree)):
        return tree
    targets = dict(zip(timebases, common(timebases, time_label), strict=True))

    def moved(node: PyTree) -> PyTree:
        if (own := timebase_of(node)) is None or targets[own] == own:
            return node
        times = as_array("times", converted(node.times, own, targets[own]))
        return with_fields(node, times=times, _timebase=targets[own])

    return jax.tree.map(moved, tree, is_leaf=lambda node: timebase_of(node) is not None)


def common(timebases: Sequence[Timebase], time_label: str | None) -> list[Timebase]:
    """What each becomes where they meet."""
    unit, unit_is = _common_unit(timebases, time_label)
    dated = [own for own in timebases if own.origin]
    return [
        dataclasses.replace(_rebased(own, dated), unit=own.unit and unit, unit_is=unit_is)  # type: ignore[arg-type]
        for own in timebases
    ]


def _common_unit(timebases: Sequence[Timebase], time_label: str | None) -> tuple[str | None, str]:
    known = [own for own in timebases if own.unit]
    if not known or time_label and unit_in(time_label):
        return unit_in(time_label or ""), "chosen"
    for kind in "chosen", "stated":
        if len(units := {own.unit for own in known if own.unit_is == kind}) == 1:
            return units.pop(), kind
        if units:
            break
    if time_label is None:
        return known[0].unit, "assumed"
    raise ValueError(
        f"The times of {' and '.join(dict.fromkeys(own.source for own in known))} cannot be "
        "converted, since the plant's unit of time is not known. Pass that as unit= to "
        "read_signal, as in unit='s', or give the plant names={'t': 'time [s]'}."
    )


def _rebased(own: Timebase, dated: Sequence[Timebase]) -> Timebase:
    """t = 0 is where `start=` has put it, or else the first date at which all have begun."""
    others = [other for other in dated if own.origin and _lead(own, other) != 0]
    if not others or own.start_is == "fixed":
        return own
    fixed = [other for other in dated if other.start_is == "fixed"]
    for other in others:
        if _lead(own, other) is None:
            raise _mismatch(own, other, _how_to_compare(own.calendar, other.calendar))
        if "counted" in (own.start_is, other.start_is):
            raise _mismatch(own, other, "A number as start= does not say whether that is meant")
    if any(_lead(fixed[0], other) != 0 for other in fixed):
        raise _mismatch(own, others[0], "Other signals have several dates as their start=")
    target = fixed[0] if fixed else max([own, *others], key=lambda other: other.origin or 0)
    if not _lead(own, target):
        return own
    return dataclasses.replace(own, origin=target.origin, start_is=target.start_is)


def _lead(own: Timebase, other: Timebase) -> float | None:
    """By how many seconds its t = 0 comes before the other's, if that can be known."""
    assert own.origin and other.origin
    calendars = {own.calendar, other.calendar}
    if len(calendars) == 1:
        return (other.origin - own.origin).total_seconds()
    form = next((form for name, form in _PARTIAL.items() if name in calendars), None)
    return (
        0
        if form and f"{own.origin:{form}}" == f"{other.origin:{form}}" and "UTC" not in calendars
        else None
    )


def _how_to_compare(*calendars: str) -> str:
    if not set(calendars).isdisjoint(_PARTIAL):
        return "One has no whole date to go by"
    if all(calendar.startswith(("UTC", "local")) for calendar in calendars):
        return "Their zones are not known to be the same: pass each as timezone="
    return "A day and a month may stand in either order: pass dayfirst="


def _mismatch(own: Timebase, other: Timebase, cause: str) -> ValueError:
    one, two = (
        f"{each.origin:{_PARTIAL.get(each.calendar, '%Y-%m-%d %H:%M:%S').removesuffix('.%f')}}"
        + " UTC" * (each.calendar == "UTC")
        for each in (own, other)
    )
    return ValueError(
        f"t = 0 is {one} in {own.source}, but {two} in {other.source}. {cause}. To say where t = 0 "
        "is in each, pass start= to read_signal: a date, or 0 for its first row."
    )


def converted(times: Array, own: Timebase, target: Timebase) -> Array:
    xp, lead = namespace(times), own.origin and _lead(own, target) or 0.0
    times = xp.asarray(times)
    if not (own.unit and target.unit) or own.unit == target.unit and not lead:
        return times
    is_jump = just_after(times[:-1]) >= times[1:]
    seconds = times.astype(float) * SECONDS[own.unit]
    if lead:  # dates are whole microseconds, and so equal ones stay equal
        seconds = (xp.round(seconds * 1e6) - round(lead * 1e6)) / 1e6
    if lead and xp is np and not seconds[0] - 1e-6 <= 0 <= seconds[-1] + 1e-6:
        other = dataclasses.replace(target, source="another signal")
        raise _mismatch(own, other, f"There {own.source} has no data")
    times = seconds / SECONDS[target.unit]
    return with_jumps_kept(times, is_jump)


def with_jumps_kept(times: Numbers, is_jump: Numbers) -> Numbers:
    """A jump is two times that differ only by rounding, and conversion must leave them so."""
    xp = namespace(times)
    times = times.astype(float_type())
    later = times[1:]
    before = xp.where(later != 0, xp.nextafter(later, -np.inf), -np.finfo(later.dtype).tiny)
    return xp.concatenate([xp.where(is_jump, before, times[:-1]), times[-1:]])


def keep_time(tree: PyTree, time_label: str) -> None:
    """Say which signals and which plant set the time of the present call."""
    if now := current():
        now.known[Timebase] = tree, time_label, []


def require_in_time(own: Timebase) -> None:
    """For a signal that a user's function calls. Nothing can convert it there."""
    if (now := calling()) is None or Timebase not in now.known:
        return
    tree, label, called = cast(tuple[PyTree, str, list[Timebase]], now.known[Timebase])
    hidden = "A function of yours calls it"
    unit = unit_in(label)
    if (
        own.unit not in (None, unit)
        and own.unit_is != "chosen"
        and (unit or own.unit_is == "assumed")
    ):
        raise ValueError(
            f"The times of {own.source} are in {own.unit}. {hidden}, so they cannot be converted. "
            f"Pass the plant's unit to read_signal, as in unit={unit or 's'!r}."
        )
    for other in (*timebases_in(tree), *called) if own.origin else ():
        if other.origin and _lead(own, other) != 0 and {own.start_is, other.start_is} != {"fixed"}:
            raise _mismatch(own, other, f"{hidden}, so it cannot be moved")
    called.append(own)
