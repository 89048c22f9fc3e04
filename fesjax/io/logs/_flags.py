"""Columns that say whether a row's values are good."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..tables._layout import Column, Layout
from ..tables._numbers import is_missing, parse_number
from ..tables._stamps import kind_of
from ..tables._tags import VALUE
from ..tables._values import Marker

_NAME = re.compile(
    r"(?:data |opc |value )?(?:quality|qualit[aä]e?t|qualité|qual|q[acf]|is ?(?:valid|good)"
    r"|valid(?:ity)?|questionable|flags?|(?:quality|qc|status) ?(?:code|flag|level))[ .]?\d*"
)
_WEAK_NAME = re.compile(r"(?:status|state|q|err(?:or)?|fault)[ .]?\d*")
_GOOD = re.compile(r"good(?:$|\W|_|[a-z]{4}).*|ok|valid|gut|gültig|19[2-9]|2[01]\d")  # OPC's 192
_BAD = re.compile(
    r"(?:bad|uncertain).*|invalid|not ?(?:ok|valid|good)|nok|questionable|suspect|doubtful|missing"
    r"|stale|no data|schlecht|ungültig"
)
_TROUBLE = re.compile(r"fault|fail|error|offline|timeout|fehler|störung")
_MOST_CODES = 12


class Flags(NamedTuple):
    column: int
    judges: int | None  # the column of values, or None for all
    bad: set[str]


def flags_in(
    layout: Layout,
    taken: Iterable[int],
    given: Column | Sequence[Column] | Literal[False] | None,
    good: list[Marker] | None,
) -> list[Flags]:
    """`taken` are the columns of the time, and those that were asked for as values."""
    if given is False:
        return []
    if given is None:
        free = [i for i in range(layout.width) if i not in taken]
        columns = [i for i in free if _holds_flags(layout, i, taken)]
    else:
        columns = list(map(layout.find, np.array(given, object, ndmin=1)))
    if good is not None and not columns:
        raise ValueError("good= is given, but no column of flags is found. Name it as quality=.")

    def judged(column: int) -> int | None:
        left = next((i for i in range(column, -1, -1) if i not in columns), None)
        return (_owner(layout, column) or [left if len(columns) > 1 else None])[0]

    return [Flags(i, judged(i), _bad_cells(layout, i, good)) for i in columns]


def _owner(layout: Layout, column: int) -> tuple[int, str] | None:
    """For a name such as "T1 quality", the column T1, and the rest of the name."""
    found = [
        (-len(theirs), other, rest.strip(" .-:"))
        for ours in layout.keys(column)
        for other in range(layout.width)
        for theirs in layout.keys(other)
        for rest in (ours.removeprefix(theirs), ours.removesuffix(theirs))
        if rest not in ("", ours) and not _NAME.fullmatch(theirs)
    ]
    fitting = (own[1:] for own in sorted(found))
    return next((o for o in fitting if _NAME.fullmatch(o[1]) or _WEAK_NAME.fullmatch(o[1])), None)


def _holds_flags(layout: Layout, column: int, taken: Iterable[int]) -> bool:
    owner = _owner(layout, column)
    keys = [owner[1]] if owner else layout.keys(column)
    is_named, may_be = (any(map(name.fullmatch, keys)) for name in (_NAME, _WEAK_NAME))
    if kind_of(layout.typical.at(column)) == "number":
        beside = [i for i in range(layout.width) if i != column]
        if not (is_named or may_be) or len(beside) == len(set(taken)) == 1:
            return False
        codes = {_plain(cell) for cell in set(layout.body.column(column))}
        has_values = any(VALUE.fullmatch(key) for i in beside for key in layout.keys(i))
        if re.match("err|fault", keys[0]):
            return codes <= {"0", "1", ""}
        # In a table of a plant's signals, a status of 0 or 1 is one of them.
        is_signal = not (is_named or has_values) and (keys == ["q"] or codes <= {*"0123", ""})
        return (
            not is_signal and len(codes) <= _MOST_CODES and not any("." in code for code in codes)
        )
    cells = {_plain(cell) for cell in set(layout.body.column(column))} - {""}
    words = [c for c in cells if not c.isdigit() and (_GOOD.fullmatch(c) or _BAD.fullmatch(c))]
    if may_be and any(map(_TROUBLE.search, cells)):
        return True
    return is_named or bool(words) and (may_be or len(words) == len(cells) and _is_terse(cells))


def _is_terse(cells: set[str]) -> bool:
    """Unlike the remark "bad weather"."""
    return any(map(_GOOD.fullmatch, cells)) or cells <= {"bad", "invalid", "uncertain"}


def _plain(flag: Marker) -> str:
    number = parse_number(str(flag).replace(",", "."), ".")
    if number is not None:
        return f"{number:.15g}"
    return "" if is_missing(str(flag)) else str(flag).casefold().strip("{}")


def _bad_cells(layout: Layout, column: int, good: list[Marker] | None) -> set[str]:
    codes = {cell: _plain(cell) for cell in dict.fromkeys(layout.body.column(column))}
    if good is not None:
        return {cell for cell, code in codes.items() if code not in map(_plain, good)}
    key, known = " ".join(layout.keys(column)), {}
    if re.search("valid|good|questionable", key):
        known = dict.fromkeys(["1", "true", "yes"], "questionable" not in key)
        known |= dict.fromkeys(["0", "false", "no"], "questionable" in key)
    is_opc = "192" in codes.values()
    for code in codes.values():
        if _GOOD.fullmatch(code) or _BAD.fullmatch(code) or is_opc and code.isdigit():
            known[code] = _GOOD.fullmatch(code) is not None
    unknown = [cell for cell, code in codes.items() if code not in known]
    has_good = any(known.get(code) for code in codes.values())
    is_blank_good = [codes[cell] for cell in unknown] == [""] and not has_good
    if unknown and len(codes) > 1 and not is_blank_good:
        usual = max(codes, key=layout.body.column(column).count)
        listed = ", ".join(map(repr, list(codes)[:_MOST_CODES]))
        raise ValueError(
            f"{layout.name(column)} seems to flag the quality of each row, with {listed}. Say "
            f"which mark good rows, as in good=[{usual!r}]. If they are no flags, pass "
            "quality=False."
        )
    return {cell for cell, code in codes.items() if not known.get(code, True)}


def flagged(layout: Layout, flags: list[Flags], columns: list[int]) -> np.ndarray:
    """Whether each value is bad, in the shape (rows, columns)."""
    is_bad = np.zeros((len(layout.body), len(columns)), bool)
    for own in flags:
        if own.bad:
            rows = np.fromiter(map(own.bad.__contains__, layout.body.column(own.column)), bool)
            is_bad |= np.outer(rows, [own.judges in (None, column) for column in columns])
    return is_bad
