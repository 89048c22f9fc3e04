"""Logs with one row per tag and sample, as historians and databases export them."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._arguments.convert import unknown_name
from ._layout import Column, Layout
from ._numbers import numbers_in
from ._stamps import grouped, kind_of
from ._time_columns import Roles
from ._values import channels

_THING = (
    r"(?:tag|var(?:iable)?|signal|sensor|channel|(?:data ?)?point|item|parameter|metric|series)"
)
_PLACE = r"(?:station|stn|site|device|meter|logger|location|room|asset|node|host|source|area|unit)"
_NUMBER = r"(?:id|idx|index|key|no\.?|nr\.?|num|number|code|#)"
_TAG = re.compile(
    rf"{_THING}? ?(?:name|id|key|path)|{_THING}(?: ?{_NUMBER})?|measurement|field|entity id"
)
_NUMERIC_TAG = re.compile(rf"(?:{_THING}|{_PLACE}) ?{_NUMBER}|{_PLACE}|id")
_LABEL = re.compile(rf"{_TAG.pattern}|{_NUMERIC_TAG.pattern}|{_PLACE} ?name")
IDENTIFIER = re.compile(
    rf"{_NUMERIC_TAG.pattern}|{_THING}|(?:.*[ .-])?{_NUMBER}|.*[a-z]id|[ikn]|unnamed: \d+"
    r"|(?:rec(?:ord)?|row|line|sample|scan|seq(?:uence)?|serial|counter|zeile)(?: ?n\w{0,5})?"
)
VALUE = re.compile(r"(?:var|real|tag|num(?:eric)?)? ?(?:value|val|wert)|messwert|reading|state")
_WEEKDAY = re.compile(r"(?:mo|di|mi|do|fr|sa|so)(?:\.|[a-z]+tag|ttwoch)?", re.IGNORECASE)


class Tagged(NamedTuple):
    title: str
    rows: dict[str, np.ndarray]  # of each tag, in the order of their first
    chosen: list[str]
    values: int  # the column


def tagged(
    layout: Layout,
    roles: Roles,
    taken: list[int],
    given: Column | Sequence[Column] | Literal[False] | None,
    columns: Sequence[Column] | None,
) -> Tagged | None:
    """None for a table with a column per signal. `columns` may name tags and the values' column."""
    if given is False:
        return None
    free = [i for i in range(layout.width) if i not in taken]
    labels = [i for i in free if _holds_labels(layout, i)]
    named = _tag_column(layout, roles, labels) if given is None else given
    own = [] if named is None else list(map(layout.find, np.array(named, object, ndmin=1)))
    rows, title = _rows_by_tag(layout, own) if own else {}, " and ".join(map(layout.name, own))
    if given is None and rows and all(re.fullmatch(r"\d\d?\W+\d\d?", tag[0]) for tag in rows):
        raise ValueError(
            f"{title} seems to be a part of the time. Join them with pandas, and pass that."
        )
    chosen, values = [], []
    for wanted in columns or () if own else ():
        fitting = [tag for tag in rows if wanted in (" ".join(tag), *tag)]
        if not fitting and isinstance(wanted, str):
            fitting = [tag for tag in rows if wanted.casefold() in map(str.casefold, tag)]
        if fitting:
            chosen += fitting
        elif isinstance(wanted, str) and not layout.among([wanted]):
            raise unknown_name(title, wanted, map(" ".join, rows))
        else:
            values.append(layout.find(wanted))
    if not isinstance(given, list | tuple):  # a list names all
        groups = [rows[tag] for tag in chosen or rows] or [np.arange(len(layout.body))]
        for column in (i for i in labels if i not in own):
            _refuse_further_labels(layout, roles, taken, own, column, groups)
    if not own:
        return None
    values = values or [i for i in free if i not in own and _is_called(layout, i, VALUE)]
    values = values or channels(layout, roles, [*taken, *own])
    if len(values) != 1:
        raise ValueError(
            f"It has a row for each {title}, and it is not clear which column has their values. "
            "Add that one to columns=. If its rows are all one series, pass tags=False."
        )
    by_name = {" ".join(tag): indices for tag, indices in rows.items()}
    return Tagged(title, by_name, list(map(" ".join, chosen or rows)), values[0])


def _is_called(layout: Layout, column: int, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, layout.keys(column)))


def _rows_by_tag(layout: Layout, columns: list[int]) -> dict[tuple[str, ...], np.ndarray]:
    normal = functools.partial(unicodedata.normalize, "NFC")
    return grouped(zip(*(map(normal, layout.body.column(i)) for i in columns), strict=True))


def _holds_labels(layout: Layout, column: int) -> bool:
    is_text = kind_of(layout.typical.at(column)) == "text"
    if not (is_text or _is_called(layout, column, _NUMERIC_TAG)):
        return False
    tags = set(layout.body.column(column))
    return 1 < len(tags) < len(layout.body) and not all(map(_WEEKDAY.fullmatch, tags))


def _tag_column(layout: Layout, roles: Roles, labels: list[int]) -> int | None:
    """By its name, or because only with it do the times tell the rows apart."""
    if not labels:
        return None
    body, named = layout.body, [i for i in labels if _is_called(layout, i, _TAG)]
    stamps = list(zip(*map(body.column, roles.values()), strict=True))
    distinct = len(set(stamps))
    for column in [*named, *sorted(labels, key=lambda i: -len(set(body.column(i))))]:
        if len(set(zip(stamps, body.column(column), strict=True))) > 1.4 * distinct:
            return column
    return named[0] if named else None


def _refuse_further_labels(
    layout: Layout,
    roles: Roles,
    taken: list[int],
    tags: list[int],
    column: int,
    groups: list[np.ndarray],
) -> None:
    """Labels that vary among one tag's rows may hide several signals, or be mere remarks."""
    cells = np.array(layout.body.column(column), object)
    for rows in groups:
        parts = list(grouped(cells[rows]).values())
        if len(parts) < 2 or not all(cells[rows]):
            continue
        take_turns = np.mean(cells[rows[1:]] != cells[rows[:-1]]) > 0.3 and min(map(len, parts)) > 2
        is_named = _is_called(layout, column, _LABEL)
        if (
            is_named
            or take_turns
            and (tags or _have_own_sizes(layout, channels(layout, roles, taken), parts))
        ):
            both, same = layout.given_as(sorted([*tags, column])), layout.given_as(tags) or False
            raise ValueError(
                f"Its rows differ in their {layout.name(column)}, so they may be of several "
                f"signals. For a channel each, pass tags={both}. If it is a mere remark, pass "
                f"tags={same}."
            )


def _have_own_sizes(layout: Layout, columns: list[int], groups: list[np.ndarray]) -> bool:
    for column in columns:
        values = numbers_in(layout.body.column(column))
        ranges = np.array(
            sorted((np.fmin.reduce(values[g]), np.fmax.reduce(values[g])) for g in groups)
        )
        if np.all(ranges[:-1, 1] < ranges[1:, 0]):
            return True
    return False
