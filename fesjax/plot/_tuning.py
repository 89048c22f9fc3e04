"""A search over its iterations."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ._maps import stability_map
from ._style import BLACK, YELLOW, colour


def tuning(history: xr.Dataset, grid: xr.Dataset | None = None) -> Figure:
    """The loss of each start of `tune`, and its path over a sweep of one or two parameters."""
    panels = 1 if grid is None else 2
    figure, axes = plt.subplots(
        1, panels, figsize=(6 * panels, 4.4), layout="constrained", squeeze=False
    )
    best = history.isel(
        iteration=history.attrs["best_iteration"], start=history.attrs["best_start"]
    )
    curves = axes[0, -1]
    for start, losses in enumerate(history.loss.values.T):
        curves.plot(np.where(losses < 1e300, losses, np.nan), color=colour(start), linewidth=1)
    curves.axhline(float(best.loss), color=BLACK, linestyle="--", linewidth=0.9, label="best")
    curves.set(xlabel="iteration", ylabel="loss of each start")
    if best.loss > 0 and history.loss.max() > 20 * best.loss:
        curves.set_yscale("log")
    curves.legend()
    if grid is not None:
        names, ax = [str(dim) for dim in grid.status.dims], axes[0, 0]
        if len(names) > 2 or any(name not in history or history[name].ndim != 2 for name in names):
            raise ValueError(f"grid must be a sweep of one or two tuned numbers, not of {names}.")
        stability_map(grid, ax=ax)
        across, up = [*names, "loss"][:2]
        ax.plot(
            history[across], history[up], ".-", color=BLACK, linewidth=0.6, markersize=2, alpha=0.7
        )
        ax.plot(history[across][0], history[up][0], "o", color="white", mec=BLACK, label="starts")
        ax.plot(best[across], best[up], "*", color=YELLOW, mec=BLACK, markersize=15, label="best")
        ax.legend(fontsize="small")
    return figure
