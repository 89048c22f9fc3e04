"""A search over its iterations."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ._maps import draw_map, relabelled, side_by_side
from ._style import BLACK, YELLOW, Labels, Size, colour, finished, legend_below


def tuning(
    history: xr.Dataset, grid: xr.Dataset | None = None, *, labels: Labels = None, size: Size = None
) -> Figure:
    """The loss of each start of `tune`, and its path over a sweep of one or two parameters.

    `labels` and `size` are as in `stability_map`.
    """
    figure, axes = side_by_side(1 if grid is None else 2, size)
    best = history.isel(
        iteration=history.attrs["best_iteration"], start=history.attrs["best_start"]
    )
    curves = axes[-1]
    for start, losses in enumerate(history.loss.values.T):
        curves.plot(np.where(losses < 1e300, losses, np.nan), color=colour(start), linewidth=1)
    curves.axhline(float(best.loss), color=BLACK, linestyle="--", linewidth=0.9, label="best")
    curves.set(xlabel="iteration", ylabel="loss of each start")
    if best.loss > 0 and history.loss.max() > 20 * best.loss:
        curves.set_yscale("log")
    curves.legend()
    if grid is not None:
        names, ax = [str(dim) for dim in grid.status.dims], axes[0]
        if len(names) > 2 or any(name not in history or history[name].ndim != 2 for name in names):
            raise ValueError(f"grid must be a sweep of one or two tuned numbers, not of {names}.")
        grid, labels = relabelled(grid, labels)
        draw_map(ax, grid)
        across, up = [*names, "loss"][:2]
        ax.plot(
            history[across], history[up], ".-", color=BLACK, linewidth=0.6, markersize=2, alpha=0.7
        )
        ax.plot(history[across][0], history[up][0], "o", color="white", mec=BLACK, label="starts")
        ax.plot(best[across], best[up], "*", color=YELLOW, mec=BLACK, markersize=11, label="best")
        legend_below(ax)
    return finished(figure, labels, size)
