"""The titles, scales and cells of a sweep's axes."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ._style import Labels, literal, spoken


def relabelled(grid: xr.Dataset, labels: Labels) -> tuple[xr.Dataset, Labels]:
    """The grid with the labels that go by its names, and the others."""
    grid, labels = grid.copy(), dict(labels or {})
    for name in set(labels).intersection(map(str, grid.variables)):
        grid[name].attrs = grid[name].attrs | {"label": labels.pop(name)}
    return grid, labels


def title_of(array: xr.DataArray) -> str:
    name, units = str(array.name), array.attrs.get("units_as_given", array.attrs.get("units"))
    unit = f" [{units}]" if units and units != "1" else ""
    return literal(array.attrs.get("label", array.attrs.get("long_name", spoken(name)) + unit))


def scale_of(axis: xr.DataArray) -> str:
    values = np.sort(axis.values)
    spread = len(values) > 2 and values[0] > 0 and values[-1] >= 10 * values[0]
    return "log" if spread and np.ptp(np.diff(np.log(values))) < 1e-3 else "linear"


def edges_of(axis: xr.DataArray) -> np.ndarray:
    """Cell boundaries halfway between the values, on the axis's own scale."""
    log = scale_of(axis) == "log"
    centres = np.log(axis.values) if log else axis.values.astype(float)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


def label_axes(ax: Axes, across: xr.DataArray, up: xr.DataArray) -> None:
    titles = [title_of(across), title_of(up)]
    if titles[0] == titles[1]:  # only their paths tell them apart
        titles = [literal(across.name), literal(up.name)]
    ax.set(xlabel=titles[0], ylabel=titles[1], xscale=scale_of(across), yscale=scale_of(up))
