"""A pandas `DataFrame` or `Series` as a table, so that it gets the checks that a file does."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ._table import Table, check_cell_count
from ._workbook import as_text

if TYPE_CHECKING:
    import pandas as pd

HEADER = -1  # so that rows are numbered as by `iloc`


def is_frame(data: object) -> bool:
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(data, pd.DataFrame | pd.Series)


def counts_rows(data: "pd.DataFrame | pd.Series") -> bool:
    """Whether a frame's index says nothing else."""
    return data.ndim == 2 and data.index.names == [None] and data.index.dtype.kind in "iu"


def frame_table(data: "pd.DataFrame | pd.Series") -> Table:
    check_cell_count(data.size)
    levels = (
        () if counts_rows(data) else map(data.index.get_level_values, range(data.index.nlevels))
    )
    named = [("time" if level.name is None else level.name, level) for level in levels]
    named += (
        data.items() if data.ndim == 2 else [("value" if data.name is None else data.name, data)]
    )
    titles, columns = zip(*(own for pair in named for own in _columns(*pair)), strict=True)
    return Table(np.arange(HEADER, len(data)), [titles, *zip(*columns, strict=True)], None)


def _columns(name: object, values: "pd.Index | pd.Series") -> Iterator[tuple[str, list[str]]]:
    import pandas as pd

    title = " ".join(map(str, name if isinstance(name, tuple) else [name]))
    values = pd.Index(values)
    if isinstance(values, pd.PeriodIndex):
        values = pd.IntervalIndex.from_arrays(values.start_time, (values + 1).start_time)
    if isinstance(values, pd.IntervalIndex):
        yield from (*_columns(title, values.left), *_columns("end", values.right))
        return
    if isinstance(values, pd.DatetimeIndex):
        zone = "naive" if values.tz is None else "UTC"
        cells = np.datetime_as_string(np.asarray(values, "datetime64[us]"), timezone=zone)  # type: ignore[call-overload]
    elif values.dtype.kind in "biuf":
        numbers = values.astype(float) if values.dtype.kind == "b" else values
        cells = list(map(repr, numbers.tolist()))
    else:
        cells = ["" if cell is pd.NaT else as_text(cell) for cell in values]
    yield title.strip(), np.where(values.isna(), "", np.array(cells, object)).tolist()
