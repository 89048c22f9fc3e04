"""The hatching of a map's proven region."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ._style import BLACK

_HATCHED: Any = {"facecolor": "none", "edgecolor": BLACK, "hatch": "//", "linewidth": 0.6}


def hatch_cells(ax: Axes, edges: list[np.ndarray], is_proven: np.ndarray) -> None:
    """The very cells of a heatmap or the stretches of a curve, given the edges along each axis."""
    # Each cell is known at both of its edges, so that no contour interpolates.
    doubled = [np.repeat(own, 2)[1:-1] for own in edges]
    for axis in range(is_proven.ndim):
        is_proven = np.repeat(is_proven, 2, axis)
    limits = ax.get_xlim(), ax.get_ylim()
    if is_proven.ndim == 1:
        ax.fill_between(doubled[0], 0, 1, is_proven, transform=ax.get_xaxis_transform(), **_HATCHED)  # type: ignore[arg-type]
    elif is_proven.any():
        region = ax.contourf(*doubled, 1.0 * is_proven.T, [0.5, 2], colors="none", hatches=["//"])
        region.set(edgecolor=BLACK, linewidth=0.6)
    ax.fill([], [], label="proven stable", **_HATCHED)
    ax.set(xlim=limits[0], ylim=limits[1])


def ring_points(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    ax.scatter(x, y, s=40, facecolor="none", edgecolor=BLACK, linewidth=0.6, label="proven stable")


def hatch_periods(ax: Axes, grid: xr.Dataset, dims: tuple, tau_min: Any) -> None:
    if "tau" not in dims:
        raise ValueError("certified needs a grid with an axis called tau.")
    style = _HATCHED | {"label": "certified"}
    if "proven stable" in ax.get_legend_handles_labels()[1]:
        style |= {"hatch": "\\\\", "label": "above tau_min"}
    limits, longest = (ax.get_xlim(), ax.get_ylim()), float(grid.tau.max())
    if np.ndim(tau_min) == 0:
        span = ax.axvspan if dims[0] == "tau" else ax.axhspan
        span(min(float(tau_min), longest), longest, **style)
    else:
        tau_min = tau_min.sortby(tau_min.dims[0])
        fill = ax.fill_betweenx if dims[0] == "tau" else ax.fill_between
        fill(tau_min[tau_min.dims[0]], np.minimum(tau_min.values, longest), longest, **style)
    ax.set(xlim=limits[0], ylim=limits[1])
