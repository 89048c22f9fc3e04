"""Logs with one row per tag and sample, as historians and databases export them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._arguments.convert import unknown_name
from ._layout import Column, Layout, key_of
from ._numbers import numbers_in
from ._stamps import kind_of
from ._time_columns import Roles
from ._values import channels

_THING = (
    r"(?:tag|var(?:iable)?|signal|sensor|channel|(?:data ?)?point|item|parameter|metric|series)"
)
_TEXT_TAG = re.compile(rf"{_THING}? ?(?:name|id|key|path)|{_THING}|measurement|field|entity id")
_NUMERIC_TAG = re.compile(rf"{_THING} ?(?:id|index|key|no|nr|number)")
_VALUE = re.compile(r"(?:var|real|tag|num(?:eric)?)? ?(?:value|val|wert)|messwert|reading|state")
_WEEKDAY = re.compile(r"(?:mo|di|mi|do|fr|sa|so)(?:\.|[a-z]+tag|ttwoch)?", re.IGNORECASE)


class Tagged(NamedTuple):
    title: str
    rows: dict[str, np.ndarray]  # of each tag, in the order of their first
    chosen: list[str]
    values: int  # the column


def tagged(
    layout: Layout,
    roles: Roles,
    given: Column | Literal[False] | None,
    columns: Sequence[Column] | None,
) -> Tagged | None:
    """None for a table with a column per signal. `columns` may name tags and the values' column."""
    if given is False:
        return None
    column = _tag_column(layout, roles) if given is None else layout.find(given)
    if column is None:
        return None
    rows, title = _rows_by_tag(layout, column), layout.name(column)
    chosen, named = [], []
    for wanted in columns or ():
        same = [
            tag for tag in rows if isinstance(wanted, str) and tag.casefold() == wanted.casefold()
        ]
        if wanted in rows or len(same) == 1:
            chosen.append(str(wanted) if wanted in rows else same[0])
        elif isinstance(wanted, str) and not any(
            key_of(wanted) in layout.keys(i) for i in range(layout.width)
        ):
            raise unknown_name(title, wanted, rows)
        else:
            named.append(layout.find(wanted))
    others = [i for i in range(layout.width) if i != column and i not in roles.values()]
    named = named or [i for i in others if _is_called(layout, i, _VALUE)]
    named = named or [i for i in channels(layout, roles.values()) if i != column]
    if len(named) != 1:
        raise ValueError(
            f"It has a row for each {title}, and it is not clear which column has their values. "
            "Add that one to columns=. If its rows are all one series, pass tags=False."
        )
    return Tagged(title, rows, chosen or list(rows), named[0])


def _is_called(layout: Layout, column: int, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, layout.keys(column)))


def _rows_by_tag(layout: Layout, column: int) -> dict[str, np.ndarray]:
    codes: dict[str, int] = {}
    tags = (unicodedata.normalize("NFC", tag) for tag in layout.body.column(column))
    coded = np.array([codes.setdefault(tag, len(codes)) for tag in tags])
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    return dict(zip(codes, groups, strict=True))


def _tag_column(layout: Layout, roles: Roles) -> int | None:
    """By its name, or because only with it do the times tell the rows apart."""
    body, labels = layout.body, {}
    for column in (i for i in range(layout.width) if i not in roles.values()):
        if kind_of(layout.typical.at(column)) == "text" or _is_called(layout, column, _NUMERIC_TAG):
            tags = set(body.column(column))
            if 1 < len(tags) < len(body) and not all(map(_WEEKDAY.fullmatch, tags)):
                labels[column] = len(tags)
    if not labels:
        return None
    stamps = list(zip(*map(body.column, roles.values()), strict=True))
    distinct = len(set(stamps))
    named = [
        i for i in labels if _is_called(layout, i, _TEXT_TAG) or _is_called(layout, i, _NUMERIC_TAG)
    ]
    for column in [*named, *sorted(labels, key=labels.__getitem__, reverse=True)]:
        if len(set(zip(stamps, body.column(column), strict=True))) > 1.4 * distinct:
            return column
    if named:
        return named[0]
    for column in labels:
        _refuse_zigzag(layout, roles, column)
    return None


def _refuse_zigzag(layout: Layout, roles: Roles, column: int) -> None:
    """Labels that take turns, each with values of its own size, are tags more likely than not."""
    cells = np.array(layout.body.column(column), object)
    if np.mean(cells[1:] != cells[:-1]) < 0.5 or not all(cells):
        return
    groups = _rows_by_tag(layout, column).values()
    for other in channels(layout, roles.values()) if min(map(len, groups)) >= 3 else ():
        values = numbers_in([cell.replace(",", ".") for cell in layout.body.column(other)], ".")
        ranges = np.array(
            sorted((np.fmin.reduce(values[g]), np.fmax.reduce(values[g])) for g in groups)
        )
        if np.all(ranges[:-1, 1] < ranges[1:, 0]):
            raise ValueError(
                f"Each {layout.name(column)} has a {layout.name(other)} of its own size. If it "
                f"names the signal of each row, pass tags={column}, and else tags=False."
            )


def merged(
    series: dict[str, tuple[np.ndarray, np.ndarray]], interpolation: str, gaps: str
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
        columns.append(held if interpolation == "hold" else np.interp(times, own, values[:, 0]))
    return times, np.stack(columns, axis=1)
