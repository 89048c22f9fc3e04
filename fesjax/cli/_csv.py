"""Runs and sweeps as tables for spreadsheets."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._arguments.status import Status
from ..plants._names import UNKNOWN_UNIT
from ..simulation._record import Run, with_flat_states

if TYPE_CHECKING:
    import xarray as xr

Columns = list[tuple[str, np.ndarray]]

_ROWS_AT_ONCE = 2**18
# Where a spreadsheet would find a formula, also if it splits at another separator.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-+=@＝＋－＠])")


def run_rows(run: Run) -> Iterator[Columns]:
    """A row per sample. A state often has an output's name, and is then told by its letter."""
    run = with_flat_states(run)
    columns = [
        (kind, i, name) for kind in "yuwx" for i, name in enumerate(getattr(run.names, kind))
    ]
    table: dict[str, np.ndarray] = {run.names.t: np.asarray(run.t)}
    for kind, i, name in columns:
        while name in table or name == "status":
            name = f"{kind}: {name}"
        table[name] = np.asarray(getattr(run, kind))[:, i]
    yield [*table.items(), ("status", np.full(len(run.t), Status(int(run.status)).name))]


def sweep_rows(grid: "xr.Dataset") -> Iterator[Columns]:
    """A row per point, a few at a time, since a stored sweep may not fit the memory."""
    sizes = dict(grid.status.sizes)
    dim = (
        max(sizes, key=sizes.__getitem__) if grid.status.size > 64 * _ROWS_AT_ONCE else [*sizes][0]
    )
    step = max(_ROWS_AT_ONCE * sizes[dim] // math.prod(sizes.values()), 1)
    names = [name for name in (*grid.coords, *grid.data_vars) if set(grid[name].dims) & set(sizes)]
    for first in range(0, sizes[dim], step):
        part = grid.isel({dim: slice(first, first + step)})
        yield [column for name in names for column in _columns(part, str(name))]


def _columns(grid: "xr.Dataset", name: str) -> Iterator[tuple[str, np.ndarray]]:
    """One for each entry of a vector, and words in the place of codes."""
    variable, sizes = grid[name].variable, dict(grid.status.sizes)
    inner = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    values = variable.set_dims(sizes | inner).values.reshape(-1, *inner.values())
    if codes := variable.attrs.get("flag_meanings"):
        words = dict(zip(variable.attrs["flag_values"], codes.upper().split(), strict=True))
        values = np.vectorize(words.get, [object])(values)
    unit = variable.attrs.get("units_as_given", variable.attrs.get("units", "1"))
    suffix = "" if unit in ("1", UNKNOWN_UNIT) else f" [{unit}]"
    for entry in np.ndindex(*inner.values()):
        yield f"{name}{list(entry) or ''}{suffix}", values[(slice(None), *entry)]


def write_csv(file: Path, parts: Iterator[Columns]) -> None:
    """With the mark by which Excel knows UTF-8."""
    import pandas as pd

    with file.open("w", encoding="utf-8-sig", newline="") as stream:
        for index, part in enumerate(parts):
            titles = [_FORMULA.sub("'", title) for title, _ in part]
            frame = pd.DataFrame(dict(enumerate(values for _, values in part)))
            frame.to_csv(stream, index=False, header=not index and titles)
