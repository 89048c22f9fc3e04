"""A search over its iterations."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tuning._limits import Limit
from ..tuning._record import name_in_history
from ._axes import relabelled
from ._maps import draw_map, side_by_side
from ._style import BLACK, GREY, YELLOW, Labels, Size, colour, finished, legend_below


def tuning(
    history: xr.Dataset, grid: xr.Dataset | None = None, *, labels: Labels = None, size: Size = None
) -> Figure:
    """The loss of each start of `tune`, and its path over a sweep of one or two parameters.

    The map shows the sweep's first metric, or its radius. Where the sweep also has the metrics of
    `subject_to` under their names, the points that break a limit are hatched. `labels` and `size`
    are as in `stability_map`.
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
        names, ax = [name_in_history(str(dim)) for dim in grid.status.dims], axes[0]
        if len(names) > 2 or any(name not in history or history[name].ndim != 2 for name in names):
            raise ValueError(f"grid must be a sweep of one or two tuned numbers, not of {names}.")
        grid, labels = relabelled(grid, labels)
        limits = [Limit(*entry) for entry in json.loads(history.attrs.get("limits", "[]"))]
        others = grid.drop_vars([limit.name for limit in limits], errors="ignore")
        draw_map(ax, others if len(others.data_vars) > 1 else grid)
        _hatch_beyond(ax, grid, [limit for limit in limits if limit.name in grid])
        across, up = [*names, "loss"][:2]
        ax.plot(
            history[across], history[up], ".-", color=BLACK, linewidth=0.6, markersize=2, alpha=0.7
        )
        ax.plot(history[across][0], history[up][0], "o", color="white", mec=BLACK, label="starts")
        ax.plot(best[across], best[up], "*", color=YELLOW, mec=BLACK, markersize=11, label="best")
        legend_below(ax)
    return finished(figure, labels, size)


def _hatch_beyond(ax: Axes, grid: xr.Dataset, limits: list[Limit]) -> None:
    if not limits:
        return
    grid, frame = grid.sortby(list(dims := grid.status.dims)), (ax.get_xlim(), ax.get_ylim())
    shape, places = grid.status.shape, [grid[dim].values for dim in dims]
    shares = [
        (sign * (grid[name].values - bound)).reshape(*shape, -1).max(axis=-1) / (abs(bound) or 1)
        for name, sign, bound in limits
    ]
    excess = np.nan_to_num(np.max(shares, axis=0), nan=1.0).clip(-1, 1)
    style = {"edgecolor": "white", "hatch": "xx"}
    if len(dims) == 1:
        across, style = ax.get_xaxis_transform(), style | {"edgecolor": GREY}
        ax.fill_between(places[0], 0, 1, excess > 0, transform=across, facecolor="none", **style)  # type: ignore[arg-type]
    elif excess.max() > 0:
        region = ax.contourf(*places, excess.T, [1e-12, 2], colors="none", hatches=[style["hatch"]])
        region.set_edgecolor(style["edgecolor"])
    ax.fill([], [], facecolor=GREY, label="beyond a limit", **style)  # type: ignore[arg-type]
    ax.set(xlim=frame[0], ylim=frame[1])
