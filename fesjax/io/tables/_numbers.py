"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

import numpy as np

_MISSING = {"", "nan", "na", "n/a", "#n/a", "n/e", "null", "none", "-", "--", "---", "–", "—", "?"}
_SPACES = "[ \u00a0\u202f\u2009'’]"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:{grouping}|{_SPACES})\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _with_plain_sign(cell: str) -> str:
    """Also for accountants' (3.5) and 3.5-."""
    negative = re.fullmatch(r"\((\d[^()]*)\)|(\d.*)-", cell)
    return f"-{negative[1] or negative[2]}" if negative else cell.replace("\u2212", "-")


def parse_number(cell: str, decimal: str) -> float | None:
    """None unless the cell is a finite number under this decimal mark."""
    cell = _with_plain_sign(cell)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^-+\deE{decimal}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def decimal_mark(
    cells: Iterable[tuple[int, str]], delimiter: str | None, usual: str | None = None
) -> str:
    """The mark under which all numeric cells, given with their rows, make sense.

    A cell such as 1.234 fits both. If no other settles it, `usual` or the delimiter may.
    """
    proofs: dict[str, tuple[int, str]] = {}
    doubt = None
    for row, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        fitting = [mark for mark in ".," if _PATTERNS[mark].fullmatch(_with_plain_sign(cell))]
        if len(fitting) == 1:
            proofs.setdefault(fitting[0], (row, cell))
        elif fitting:
            doubt = doubt or (row, cell)
    if len(proofs) == 2:
        (first, one), (second, other) = sorted(proofs.values())
        raise ValueError(
            f"Row {first} has {one!r} but row {second} has {other!r}. Use one decimal mark "
            "throughout."
        )
    if proofs or doubt is None:
        return next(iter(proofs), ".")
    row, cell = doubt
    mark = "." if "." in cell else ","
    if mark == usual or (mark == ",") == (delimiter == ";"):
        return mark
    raise ValueError(
        f"Row {row}: {cell!r} may have a decimal mark or a thousands separator. "
        "Pass decimal='.' or decimal=',', or save it without separators."
    )


def numbers_in(cells: list[str], decimal: str | None = None) -> np.ndarray:
    """`parse_number` of each cell, with NaN for None. Without `decimal`, either mark is one."""
    if decimal is None:
        cells, decimal = [cell.replace(",", ".") for cell in cells], "."

    def careful(plain: str, cell: str) -> float:
        try:
            return float(plain)
        except ValueError:
            value = parse_number(cell, decimal) if cell else None
            return math.nan if value is None else value

    # `float` is far faster, but takes an underscore for a separator, and any point for the mark.
    joined, plain = "\0".join(cells), cells
    if decimal == "," or "_" in joined:
        joined = joined.replace("_", "!")
        if decimal == ",":
            joined = joined.replace(".", "!").replace(",", ".")
        plain = joined.split("\0")
    try:
        values = np.fromiter(map(float, plain), float, len(cells))
    except ValueError:
        values = np.fromiter(map(careful, plain, cells), float, len(cells))
    return np.where(np.isfinite(values), values, np.nan)
