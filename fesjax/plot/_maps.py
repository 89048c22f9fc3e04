"""A sweep over its parameters."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .._arguments.convert import as_choice
from ..sweeps._doubts import is_proof, is_verdict
from ._axes import edges_of, label_axes, relabelled, title_of
from ._colours import colours_of, cut_off, ranked, set_ticks, two_sided
from ._marks import doubtful_points, draw_marks, falsely_calm
from ._points import coordinates_of, draw_curve, draw_histogram
from ._proven import hatch_cells, hatch_periods, ring_points
from ._style import BLACK, Labels, Size, finished, legend_below, literal, own_axes, spoken


def stability_map(
    grid: Any,
    metric: str | None = None,
    *,
    certified: Any = None,
    boundary: Any = None,
    ax: Axes | None = None,
    quantile: float | None = None,
    labels: Labels = None,
    size: Size = None,
) -> Figure:
    """One metric of a sweep, with the contour ρ = 1.

    Failed points are marked by their cause. So are those at which the verdict contradicts the
    radius, such as a run that oscillates though ρ < 1. A cell that would only look stable is grey.
    If the sweep has the metric `"certified"`, the proven cells are hatched.

    Two axes give a heatmap, one a curve, and seeds alone a histogram. Paired axes and drawn points
    give a scatter plot, over the two numbers that explain the most. With more than two axes, each
    cell shows the worst value over the others; use `grid.sel` for a slice instead.

    Args:
        grid: A sweep, or the result of `stability_boundary`.
        boundary: Such a result, to be drawn over a sweep in place of the contour.
        metric: The default is the spectral radius, or else the sweep's first metric.
        certified: Hatch the periods above this: a `tau_min`, or the result of `certified_periods`.
        quantile: Beside other axes, one whose name ends in `seed` is averaged over, and the verdict
            is its worst. With a quantile from 0 to 1, that is shown instead of the mean.
        labels: Your own texts, by the name of an axis or a metric, or by the text that they
            replace. They are shown as they are, and not as TeX.
        size: The width and height in inches. Up to a page's width, 7.5, the type is that of print.

    >>> axes = {"tau": np.linspace(1, 8, 5), "controller.gamma": np.linspace(0.1, 1.5, 4)}
    >>> grid = fes.sweep(fes.scenarios.siso(), axes, metrics="spectral_radius")
    >>> fes.plot.stability_map(grid).axes[0].get_xlabel()
    'sampling period τ [s]'
    """
    if not isinstance(grid, xr.Dataset) and hasattr(grid, "curves"):
        boundary, grid = grid, grid.grid
    _metrics(grid)
    grid, labels = relabelled(grid, labels)
    figure, ax = own_axes(ax, size)
    draw_map(ax, grid, metric, certified, quantile, boundary)
    legend_below(ax)
    return finished(figure, labels, size)


def draw_map(
    ax: Axes,
    grid: xr.Dataset,
    metric: str | None = None,
    certified: Any = None,
    quantile: float | None = None,
    boundary: Any = None,
) -> None:
    names = _metrics(grid)
    radius = next((name for name in names if name.endswith("spectral_radius")), None)
    metric = as_choice("metric", metric or radius or next(iter(names), ""), names)
    radius = metric if metric.endswith("spectral_radius") else radius
    grid = grid.squeeze() if grid.status.size > 1 else grid
    if not grid.status.dims:
        raise ValueError("grid must keep at least one axis to be drawn.")
    seeds = [str(dim) for dim in grid.status.dims if str(dim).endswith("seed")]
    seeds = seeds if len(seeds) < grid.status.ndim else []
    dims = tuple(dim for dim in grid.status.dims if dim not in seeds)[:2]
    if boundary and set(dims) != set(boundary.resolution):
        raise ValueError(
            f"The boundary is over {list(boundary.resolution)}, but the map over {list(dims)}."
        )
    grid = grid.sortby([dim for dim in dims if dim in grid.coords])
    doubts, points = doubtful_points(grid, metric), grid.isel(dict.fromkeys(seeds, 0), drop=True)
    grid = grid.map(lambda array: ranked(array) if is_verdict(array) else array, keep_attrs=True)
    grid, summary = _over_seeds(grid, seeds, metric, quantile)

    def worst(array: xr.DataArray, least: bool = False) -> np.ndarray:
        extreme = array.min if least else array.max
        others = [dim for dim in array.dims if dim not in dims]
        return extreme(others, skipna=False).transpose(*dims).values

    is_better_high = metric == "decay_rate" or is_proof(grid[metric])
    is_better_high |= grid[metric].attrs.get("better") == "high"
    values = worst(grid[metric], is_better_high)
    marks = {label: worst(where) for label, where in doubts.items()}
    paired = coordinates_of(points, values) if len(dims) == 1 else []
    if len(dims) == 2:
        across, up = grid[dims[0]], grid[dims[1]]
        x, y = np.meshgrid(across, up, indexing="ij")
        colours = colours_of(grid[metric], values)
        image: Any = ax.pcolormesh(
            edges_of(across), edges_of(up), values.T, rasterized=True, **colours
        )
        if boundary:
            _draw_curves(ax, boundary, dims)
        elif radius is not None:
            _draw_boundary(ax, x, y, worst(grid[radius]))
        elif "decay_rate" in grid:
            _draw_boundary(ax, x, y, -worst(grid.decay_rate, True), level=0.0)
        if (calm := falsely_calm(grid[metric], marks)) is not None:
            grey: Any = {"cmap": ListedColormap(["#B0B0B0"]), "rasterized": True}
            ax.pcolormesh(edges_of(across), edges_of(up), np.where(calm, 1, np.nan).T, **grey)
        label_axes(ax, across, up)
    elif len(paired) >= 2:
        x, y = paired[0].values, paired[1].values
        image = ax.scatter(x, y, c=values, s=14, **colours_of(grid[metric], values))
        label_axes(ax, *paired[:2])
    elif not paired and not is_verdict(grid[metric]):
        draw_histogram(ax, grid[metric], values, marks)
        return
    else:
        image, across = None, paired[0] if paired else grid[dims[0]]
        known = values[np.abs(values) < 1e300]
        x = across.values
        y = np.where(np.abs(values) < 1e300, values, known.min() if known.size else 0)
        draw_curve(ax, across, grid[metric], values, is_drawn=across.name != dims[0])
    if image is not None:
        label, extend = title_of(grid[metric]), cut_off(image.norm, values[np.isfinite(values)])
        set_ticks(own_axes(ax)[0].colorbar(image, ax=ax, label=label, extend=extend))
    proof = next((name for name in names if is_proof(grid[name])), None)
    if proof not in (None, metric) and radius in (None, metric):
        is_proven = worst(grid[proof], least=True) == 1
        if len(dims) == 1 and len(paired) >= 2:
            ring_points(ax, x[is_proven], y[is_proven])
        else:
            hatch_cells(ax, [edges_of(grid[dim]) for dim in dims], is_proven)
    if certified is not None:
        hatch_periods(ax, grid, dims, certified)
    draw_marks(ax, x, y, marks)
    if hidden := [spoken(str(dim)) for dim in grid[metric].dims if dim not in dims]:
        extreme = "worst" if is_verdict(grid[metric]) else "least" if is_better_high else "largest"
        summary.append(f"{extreme} over {', '.join(hidden)}")
    if summary:
        ax.set_title(literal("; ".join(summary)), fontsize="medium")


def _over_seeds(
    grid: xr.Dataset, seeds: list[str], metric: str, quantile: float | None
) -> tuple[xr.Dataset, list[str]]:
    """The grid without its axes of seeds, and words for that."""
    if not seeds:
        if quantile is not None:
            raise ValueError("quantile needs an axis of seeds beside other axes.")
        return grid, []

    def reduced(array: xr.DataArray) -> xr.DataArray:
        if is_verdict(array):
            return array.max(seeds)
        if is_proof(array):
            return array.min(seeds, skipna=False)
        if quantile is None:
            return array.mean(seeds, skipna=False)
        return array.quantile(quantile, seeds, skipna=False).drop_vars("quantile")

    what = "mean" if quantile is None else f"{quantile:g} quantile"
    what = "worst" if is_verdict(grid[metric]) else what
    return grid.map(reduced, keep_attrs=True), [f"{what} over {', '.join(map(spoken, seeds))}"]


def overview(grid: xr.Dataset, *, labels: Labels = None, size: Size = None) -> Figure:
    """A `stability_map` of each metric in a sweep, side by side as far as `size` allows."""
    names, (grid, labels) = _metrics(grid), relabelled(grid, labels)
    proofs = [name for name in names if is_proof(grid[name])]
    if len(proofs) == 1 < len(names):  # it is hatched on the others
        names.remove(proofs[0])
    figure, axes = side_by_side(len(names), size)
    for name, ax in zip(names, axes, strict=True):
        draw_map(ax, grid, name)
        legend_below(ax)
    return finished(figure, labels, size)


def side_by_side(count: int, size: Size) -> tuple[Figure, list[Axes]]:
    columns = min(count, 3 if count != 4 else 2, max(int(size[0] / 2.3), 1) if size else 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=size or (5.4 * columns, 4.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def savings(
    grid: xr.Dataset, marks: Mapping[str, float], *, labels: Labels = None, size: Size = None
) -> Figure:
    """By how many per cent the first controller beats the second, over two axes.

    Args:
        grid: Two sweeps, joined along a dimension `controller`.
        marks: The metrics to draw, each with the saving that gets a contour.
        labels, size: As in `stability_map`.
    """
    (figure, axes), (grid, labels) = side_by_side(len(marks), size), relabelled(grid, labels)
    for ax, (metric, mark) in zip(axes, marks.items(), strict=True):
        ours, other = grid[metric].transpose("controller", ...)
        across, up = (grid[dim] for dim in ours.dims)
        with np.errstate(all="ignore"):
            saved = np.where(ours == other, 0.0, 100 * (1 - ours.values / other.values))
        saved = saved.clip(min=-101)
        colours: Any = {"cmap": two_sided(False), "vmin": -100, "vmax": 100, "rasterized": True}
        image = ax.pcolormesh(edges_of(across), edges_of(up), saved.T, **colours)
        figure.colorbar(
            image, ax=ax, label=literal(f"less {metric.replace('_', ' ')} [%]"), extend="min"
        )
        x, y = np.meshgrid(across, up, indexing="ij")
        _draw_boundary(ax, x, y, saved, mark, f"{mark:g} %")
        label_axes(ax, across, up)
        ax.set_title(literal(f"{ours.controller.item()} against {other.controller.item()}"))
        legend_below(ax)
    return finished(figure, labels, size)


def _metrics(grid: Any) -> list[str]:
    if not isinstance(grid, xr.Dataset) or "status" not in grid:
        raise TypeError("grid must be the dataset that sweep returns.")
    return [str(name) for name in grid.data_vars if name != "status"]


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


def _draw_curves(ax: Axes, boundary: Any, dims: tuple[Any, ...]) -> None:
    columns = [list(boundary.resolution).index(dim) for dim in dims]
    what = "ρ" if boundary.metric.endswith("spectral_radius") else spoken(boundary.metric)
    label = "edge of rest" if boundary.metric == "verdict" else f"{what} = {boundary.level:g}"
    for i, curve in enumerate(boundary.curves):
        style: Any = {"label": None if i else literal(label), "scalex": False, "scaley": False}
        ax.plot(*curve[:, columns].T, color=BLACK, linewidth=1.0, **style)
