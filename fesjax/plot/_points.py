"""A sweep of one dimension: an axis, drawn points or seeds."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..questions._statistics import entries_of, strongest_pair
from ..sweeps._doubts import is_verdict
from ._axes import scale_of, title_of
from ._colours import VERDICT_NAMES
from ._style import BLACK, BLUE

_FEW_CASES = 32  # arrays on an axis, up to which they are drawn by their numbers


def coordinates_of(grid: xr.Dataset, values: np.ndarray) -> list[xr.DataArray]:
    """What to draw a sweep of one dimension over: up to two numbers, but no seed."""
    (dim,) = grid.status.dims
    entries = {n: v for n, v in entries_of(grid).items() if not n.endswith("seed")}
    if f"{dim}_values" in grid.coords and len(values) <= _FEW_CASES:
        return [grid[dim]]
    if not entries and not any(str(name).endswith("seed") for name in grid.coords):
        return [grid[dim]]
    ranks = np.searchsorted(np.sort(values), values)
    chosen = strongest_pair(entries, ranks)
    return [entry for name, entry in entries.items() if name in chosen]


def draw_curve(
    ax: Axes, across: xr.DataArray, array: xr.DataArray, values: np.ndarray, is_drawn: bool
) -> None:
    verdict = is_verdict(array)
    style = "." if verdict or is_drawn else ".-"
    ax.plot(across, np.where(values < 1e300, values, np.nan), style, color=BLUE)
    ax.set(xlabel=title_of(across), ylabel=title_of(array), xscale=scale_of(across))
    ax.grid(alpha=0.25)
    if verdict:
        ax.set_yticks(range(len(VERDICT_NAMES)), VERDICT_NAMES)
    if str(array.name).endswith("spectral_radius"):
        ax.axhline(1.0, color=BLACK, linewidth=1.2, label="ρ = 1")


def draw_histogram(
    ax: Axes, array: xr.DataArray, values: np.ndarray, marks: dict[str, np.ndarray]
) -> None:
    is_shown = np.abs(values) < 1e300
    ax.hist(values[is_shown], "sqrt", color=BLUE, edgecolor="white", linewidth=0.5)
    ax.set(xlabel=title_of(array), ylabel="runs")
    counts = {label: points.sum() for label, points in marks.items()}
    for label, count in (counts or {"no finite value": np.sum(~is_shown)}).items():
        if count:
            ax.plot([], [], " ", label=f"{label}: {count} of {len(values)}")
