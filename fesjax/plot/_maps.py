"""A sweep over its parameters."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from .._arguments.convert import as_choice
from .._arguments.status import Status, succeeded
from ..analysis.metrics._verdict import Verdict
from ._style import BLACK, BLUE, GREY, ORANGE, RED, SKY, literal, own_axes

_VERDICT_COLOURS = (BLUE, SKY, ORANGE, RED, GREY)


def stability_map(
    grid: xr.Dataset,
    metric: str | None = None,
    *,
    certified: Any = None,
    ax: Axes | None = None,
    quantile: float | None = None,
) -> Figure:
    """One metric of a sweep, with the contour ρ = 1, and failed points crossed.

    Two axes give a heatmap, one a curve, and paired axes a scatter plot. With more than two, each
    cell shows the worst value over the others; use `grid.sel` for a slice instead.

    Args:
        metric: The default is the spectral radius, or else the sweep's first metric.
        certified: Hatch the periods above this: a `tau_min`, or the result of `certified_periods`.
        quantile: Beside other axes, one whose name ends in `seed` is averaged over, and the verdict
            is its worst. With a quantile from 0 to 1, that is shown instead of the mean.

    >>> axes = {"tau": np.linspace(1, 8, 5), "controller.gamma": np.linspace(0.1, 1.5, 4)}
    >>> grid = fes.sweep(fes.scenarios.siso(), axes, metrics="spectral_radius")
    >>> fes.plot.stability_map(grid).axes[0].get_xlabel()
    'sampling period τ [s]'
    """
    names = _metrics(grid)
    radius = next((name for name in names if name.endswith("spectral_radius")), None)
    metric = as_choice("metric", metric or radius or next(iter(names), ""), names)
    radius = metric if metric.endswith("spectral_radius") else radius
    grid = grid.squeeze() if grid.status.size > 1 else grid
    grid, summary = _over_seeds(grid, metric, quantile)
    dims = grid.status.dims[:2]
    if not dims:
        raise ValueError("grid must keep at least one axis to be drawn.")
    grid = grid.sortby([dim for dim in dims if dim in grid.coords])

    def worst(array: xr.DataArray) -> np.ndarray:
        extreme = array.min if array.name == "decay_rate" else array.max
        return extreme([dim for dim in array.dims if dim not in dims], skipna=False).values

    failed = ~succeeded(grid.status) & (grid.status != Status.NOT_RUN)
    if "verdict" in grid:
        failed &= grid.verdict != Verdict.DIVERGED
    figure, ax = own_axes(ax)
    values, crossed = worst(grid[metric]), worst(failed)
    paired = [c for n, c in grid.coords.items() if c.dims == dims and n != dims[0]]
    if len(dims) == 2:
        across, up = grid[dims[0]], grid[dims[1]]
        x, y = np.meshgrid(across, up, indexing="ij")
        colours = _colours(grid[metric], values)
        image: Any = ax.pcolormesh(_edges(across), _edges(up), values.T, rasterized=True, **colours)
        if radius is not None:
            _draw_boundary(ax, x, y, worst(grid[radius]))
        elif "decay_rate" in grid:
            _draw_boundary(ax, x, y, -worst(grid.decay_rate), level=0.0)
        _label(ax, across, up)
    elif len(paired) >= 2:
        x, y = paired[0].values, paired[1].values
        image = ax.scatter(x, y, c=values, s=14, **_colours(grid[metric], values))
        _label(ax, *paired[:2])
    else:
        image, across = None, grid[dims[0]]
        x, y = across.values, np.where(np.isfinite(values), values, 0)
        _draw_curve(ax, across, grid[metric], values)
    if image is not None:
        cut_off = np.any(values[np.isfinite(values)] > image.norm.vmax)
        bar = figure.colorbar(
            image, ax=ax, label=_title(grid[metric]), extend="max" if cut_off else "neither"
        )
        if isinstance(image.norm, TwoSlopeNorm):  # each side of the boundary has its own scale
            ticks = np.asarray(image.norm.inverse(np.linspace(0, 1, 7)))
            bar.set_ticks(list(ticks), labels=[f"{tick:.4g}" for tick in ticks])
        if _is_verdict(grid[metric]):
            bar.set_ticks(range(5), labels=[Verdict(i).name.lower() for i in range(5)])
            bar.minorticks_off()
    if certified is not None:
        _hatch_certified(ax, grid, dims, certified)
    if crossed.any():
        ax.plot(x[crossed], y[crossed], "x", color=BLACK, markersize=3, label="failed")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", fontsize="small")
    if hidden := [str(dim) for dim in grid[metric].dims if dim not in dims]:
        extreme = "least" if metric == "decay_rate" else "largest"
        summary = [*summary, f"{extreme} over {', '.join(hidden)}"]
    if summary:
        ax.set_title(literal("; ".join(summary)), fontsize="medium")
    return figure


def _over_seeds(
    grid: xr.Dataset, metric: str, quantile: float | None
) -> tuple[xr.Dataset, list[str]]:
    """The grid without its axes of seeds, and words for that."""
    seeds = [str(dim) for dim in grid.status.dims if str(dim).endswith("seed")]
    if len(seeds) in (0, grid.status.ndim):
        if quantile is not None:
            raise ValueError("quantile needs an axis of seeds beside other axes.")
        return grid, []

    def reduced(array: xr.DataArray) -> xr.DataArray:
        if array.name == "status":  # any failure, and not a mere warning
            return array.where(~succeeded(array), Status.OK).max(seeds)
        if _is_verdict(array):
            return array.max(seeds)
        if quantile is None:
            return array.mean(seeds, skipna=False)
        return array.quantile(quantile, seeds, skipna=False).drop_vars("quantile")

    what = "mean" if quantile is None else f"{quantile:g} quantile"
    what = "worst" if _is_verdict(grid[metric]) else what
    return grid.map(reduced, keep_attrs=True), [f"{what} over {', '.join(seeds)}"]


def overview(grid: xr.Dataset) -> Figure:
    """A `stability_map` of each metric in a sweep, side by side."""
    names = _metrics(grid)
    columns = min(len(names), 3) if len(names) != 4 else 2
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(5.4 * columns, 4.2 * rows), layout="constrained")
    for i, name in enumerate(names):
        stability_map(grid, name, ax=figure.add_subplot(rows, columns, i + 1))
    return figure


def savings(grid: xr.Dataset, marks: Mapping[str, float]) -> Figure:
    """By how many per cent the first controller beats the second, over two axes.

    Args:
        grid: Two sweeps, joined along a dimension `controller`.
        marks: The metrics to draw, each with the saving that gets a contour.
    """
    figure = plt.figure(figsize=(5.8 * len(marks), 4.4), layout="constrained")
    for index, (metric, mark) in enumerate(marks.items()):
        ax = figure.add_subplot(1, len(marks), index + 1)
        ours, other = grid[metric].transpose("controller", ...)
        across, up = (grid[dim] for dim in ours.dims)
        with np.errstate(all="ignore"):
            saved = np.where(ours == other, 0.0, 100 * (1 - ours.values / other.values)).clip(
                min=-101
            )
        colours: Any = {"cmap": "RdBu", "vmin": -100, "vmax": 100, "rasterized": True}
        image = ax.pcolormesh(_edges(across), _edges(up), saved.T, **colours)
        figure.colorbar(
            image, ax=ax, label=literal(f"less {metric.replace('_', ' ')} [%]"), extend="min"
        )
        x, y = np.meshgrid(across, up, indexing="ij")
        _draw_boundary(ax, x, y, saved, mark, f"{mark:g} %")
        _label(ax, across, up)
        ax.set_title(literal(f"{ours.controller.item()} against {other.controller.item()}"))
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="lower right", fontsize="small")
    return figure


def _metrics(grid: Any) -> list[str]:
    if not isinstance(grid, xr.Dataset) or "status" not in grid:
        raise TypeError("grid must be the dataset that sweep returns.")
    return [str(name) for name in grid.data_vars if name != "status"]


def _is_verdict(array: xr.DataArray) -> bool:
    return "oscillating" in array.attrs.get("flag_meanings", "")


def _title(array: xr.DataArray) -> str:
    name = str(array.name)
    plain = {"controller.gamma": "gain γ", "gamma": "gain γ"}.get(name, name.replace("_", " "))
    units = array.attrs.get("units_as_given", array.attrs.get("units"))
    unit = f" [{'–' if units == '1' else units}]" if units else ""
    return literal(array.attrs.get("long_name", plain) + unit)


def _scale(axis: xr.DataArray) -> str:
    values = np.sort(axis.values)
    spread = len(values) > 2 and values[0] > 0 and values[-1] >= 10 * values[0]
    return "log" if spread and np.ptp(np.diff(np.log(values))) < 1e-3 else "linear"


def _edges(axis: xr.DataArray) -> np.ndarray:
    """Cell boundaries halfway between the values, on the axis's own scale."""
    log = _scale(axis) == "log"
    centres = np.log(axis.values) if log else axis.values.astype(float)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


def _label(ax: Axes, across: xr.DataArray, up: xr.DataArray) -> None:
    ax.set(xlabel=_title(across), ylabel=_title(up), xscale=_scale(across), yscale=_scale(up))


def _colours(array: xr.DataArray, values: np.ndarray) -> dict[str, Any]:
    if _is_verdict(array):
        colours = ListedColormap(_VERDICT_COLOURS).with_extremes(under="white")
        return {"cmap": colours, "norm": BoundaryNorm(np.arange(6) - 0.5, 5)}
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if str(array.name).endswith("spectral_radius"):
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(1.0, min(low, 0.99), np.clip(high, 1.01, 3))}
    if array.name == "decay_rate":
        most = max(abs(high), 1e-300)
        return {
            "cmap": "RdBu",
            "norm": TwoSlopeNorm(0.0, np.clip(low, -3 * most, -most / 100), most),
        }
    if low > 0 and high > 50 * low:
        # Diverged runs would otherwise take up the whole scale.
        return {"cmap": "viridis", "norm": LogNorm(low, min(high, 1e4 * np.quantile(finite, 0.1)))}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def _draw_boundary(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    level: float = 1.0,
    label: str = "ρ = 1",
) -> None:
    if min(values.shape) > 1 and np.any(values < level) and np.any(values > level):
        ax.contour(x, y, values, levels=[level], colors=BLACK, linewidths=1.2, linestyles="solid")
        ax.plot([], [], color=BLACK, linewidth=1.2, label=label)


def _hatch_certified(ax: Axes, grid: xr.Dataset, dims: tuple, tau_min: Any) -> None:
    if "tau" not in dims:
        raise ValueError("certified needs a grid with an axis called tau.")
    style: Any = {
        "facecolor": "none",
        "edgecolor": BLACK,
        "hatch": "//",
        "linewidth": 0.6,
        "label": "certified",
    }
    limits, longest = (ax.get_xlim(), ax.get_ylim()), float(grid.tau.max())
    if np.ndim(tau_min) == 0:
        (ax.axvspan if dims[0] == "tau" else ax.axhspan)(
            min(float(tau_min), longest), longest, **style
        )
    else:
        tau_min = tau_min.sortby(tau_min.dims[0])
        fill = ax.fill_betweenx if dims[0] == "tau" else ax.fill_between
        fill(tau_min[tau_min.dims[0]], np.minimum(tau_min.values, longest), longest, **style)
    ax.set(xlim=limits[0], ylim=limits[1])


def _draw_curve(ax: Axes, across: xr.DataArray, array: xr.DataArray, values: np.ndarray) -> None:
    verdict = _is_verdict(array)
    ax.plot(across, np.where(values < 1e300, values, np.nan), "." if verdict else ".-", color=BLUE)
    ax.set(xlabel=_title(across), ylabel=_title(array), xscale=_scale(across))
    ax.grid(alpha=0.25)
    if verdict:
        ax.set_yticks(range(5), [Verdict(i).name.lower() for i in range(5)])
    if str(array.name).endswith("spectral_radius"):
        ax.axhline(1.0, color=BLACK, linewidth=1.2, label="ρ = 1")
