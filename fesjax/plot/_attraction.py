"""The starts that return, and the box that is proven."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ._axes import edges_of, label_axes, relabelled, title_of
from ._style import BLACK, ORANGE, SKY, Labels, Size, finished, legend_below, own_axes, spoken

_FATES = {"does not return": ORANGE, "returns": SKY, "undecided": "#C8C8C8"}


def region_of_attraction(
    grid: xr.Dataset, *, ax: Axes | None = None, labels: Labels = None, size: Size = None
) -> Figure:
    """The result of `fesjax.region_of_attraction`, with the point of rest and the proven box.

    One axis gives a strip, two a map, and paired axes a scatter plot. With more, a cell counts as
    returning only if all its starts do.

    Args:
        labels, size: As in `stability_map`.
    """
    if not isinstance(grid, xr.Dataset) or "returns" not in grid:
        raise TypeError("grid must be the dataset that region_of_attraction returns.")
    grid, labels = relabelled(grid, labels)
    if not (returns := grid.returns.squeeze()).dims:
        raise ValueError("grid must keep at least two starts to be drawn.")
    dims, hidden = returns.dims[:2], returns.dims[2:]
    returns = returns.sortby([dim for dim in dims if dim in returns.coords])
    worst = returns.fillna(0.5).min(hidden).values
    fates, (figure, ax) = np.where(worst == 0.5, 2, worst), own_axes(ax, size)
    colours: dict = {"cmap": ListedColormap(list(_FATES.values())), "vmin": -0.5, "vmax": 2.5}
    paired = [own for name, own in returns.coords.items() if own.dims == dims and name != dims[0]]
    shown = paired[:2] if len(dims) == 1 and paired else [returns[dim] for dim in dims]
    if len(shown) == 1:
        ax.pcolormesh(edges_of(shown[0]), [0, 1], fates[None], rasterized=True, **colours)
        numbered = "number of " * (f"{shown[0].name}_values" in grid.coords)
        ax.set(xlabel=numbered + title_of(shown[0]), yticks=[], box_aspect=0.15)
    else:
        if len(dims) == 1:
            ax.scatter(shown[0], shown[1], c=fates, s=14, **colours)
        else:
            ax.pcolormesh(*map(edges_of, shown), fates.T, rasterized=True, **colours)
        label_axes(ax, *shown)
    limits = ax.get_xlim(), ax.get_ylim()
    for fate, (label, colour) in enumerate(_FATES.items()):
        if np.any(fates == fate):
            ax.fill([], [], color=colour, label=label)
    if _holds_slice(returns, shown):
        (left, right), (low, high) = [*(own.proven for own in shown), (0, 1)][:2]
        corners = [left, right, right, left], [low, low, high, high]
        ax.fill(*corners, facecolor="none", edgecolor=BLACK, hatch="//", label="proven")
    if all("at_rest" in own.attrs for own in shown):
        place = [*(own.at_rest for own in shown), 0.5][:2]
        ax.plot(*place, "o", color=BLACK, markerfacecolor="white", label="point of rest")
    if hidden:
        ax.set_title(f"worst over {', '.join(map(spoken, map(str, hidden)))}", fontsize="medium")
    ax.set(xlim=limits[0], ylim=limits[1])
    legend_below(ax)
    return finished(figure, labels, size)


def _holds_slice(returns: xr.DataArray, shown: list[xr.DataArray]) -> bool:
    """Whether there is a proven box, and all that is not shown lies within it."""
    names = [own.name for own in shown]
    others = [
        own for own in returns.coords.values() if own.name not in names and "proven" in own.attrs
    ]
    is_within = all(own.proven[0] <= own.min() and own.max() <= own.proven[1] for own in others)
    return is_within and all("proven" in own.attrs for own in shown)
