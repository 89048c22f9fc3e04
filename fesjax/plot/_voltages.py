"""A run on a power grid."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .._arguments.status import Status
from ..grids._grid import Grid
from ..grids._readings import voltage_name
from ..simulation._record import SimulatedRun, require_single
from ._style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    RED,
    Labels,
    Size,
    by_unit,
    finished,
    literal,
    side_legend,
    time_label,
)
from ._trajectory import draw, limits_over


def voltages(run: SimulatedRun, grid: Grid, *, labels: Labels = None, size: Size = None) -> Figure:
    """The voltages over time with their band, their profile along the feeder, and the inputs.

    The profile is drawn at the sample with the highest voltage, and at the last. Any loadings get a
    panel too. `labels` and `size` are as in `trajectory`.

    >>> run = fes.simulate(fes.scenarios.feeder(), steps=20)
    >>> len(fes.plot.voltages(run, fes.scenarios.baran_wu()).axes)
    4
    """
    require_single(run)
    names, t = run.loop.plant.names, np.asarray(run.t)
    rows = {voltage_name(bus): row for row, bus in enumerate(grid.buses)}
    if not (measured := [i for i, name in enumerate(names.y) if name in rows]):
        raise ValueError("The run has no voltage of this grid among its outputs.")
    groups, columns = by_unit(names.u), 1 if size and size[0] < 6 else 2
    loadings = [i for i, name in enumerate(names.y) if name.startswith("loading ")]
    panels = 2 + len(groups) + bool(loadings)
    count = -(-panels // columns)
    figure = plt.figure(figsize=(13, 3.75 * count), layout="constrained")
    course, profile, *inputs = (figure.add_subplot(count, columns, i + 1) for i in range(panels))
    if loadings:
        _draw_loadings(inputs.pop(), t, np.asarray(run.y)[:, loadings])
    vm, u = np.asarray(run.y)[:, measured], np.asarray(run.u)
    bounds = [np.reshape(limit, (len(t), -1)) for limit in limits_over(run)[1][:2]]
    _draw_course(course, t, vm, bounds, measured)
    by_bus = np.full((len(t), len(rows)), np.nan)
    by_bus[:, [rows[names.y[i]] for i in measured]] = vm
    _draw_profile(profile, t, by_bus, grid)
    for ax, chosen in zip(inputs, groups, strict=True):
        shown = [names.u[i] for i in chosen]
        kinds = {name.partition(" ")[0] for name in shown}
        draw(ax, t, u[:, chosen], shown, " and ".join(sorted(kinds)), drawstyle="steps-post")
    for ax in figure.axes:
        ax.set_xlabel(ax.get_xlabel() or time_label(names))
        ax.grid(alpha=0.25)
        side_legend(ax, size and (size[0] / columns, size[1]))
    if int(run.status) != Status.OK:
        figure.suptitle(literal(Status(int(run.status)).message), fontsize="medium", wrap=True)
    return finished(figure, labels, size)


def _draw_course(
    ax: Axes, t: np.ndarray, vm: np.ndarray, bounds: list[np.ndarray], measured: list[int]
) -> None:
    ax.plot(t, vm[:, :: -(-vm.shape[1] // 60)], color=GREY, linewidth=0.4, alpha=0.6)
    ax.plot(t, vm.max(axis=1), color=RED, label="highest")
    ax.plot(t, vm.min(axis=1), color=BLUE, label="lowest")
    if bounds:  # the band that most buses have
        low, high = (
            np.median(bound[:, measured] if bound.shape[1] > 1 else bound, axis=1)
            for bound in bounds
        )
        low = np.where(np.isfinite(low), low, np.nanmin(vm, initial=1.0) - 0.01)
        high = np.where(np.isfinite(high), high, np.nanmax(vm, initial=1.0) + 0.01)
        ax.fill_between(t, low, high, color=GREEN, alpha=0.12, linewidth=0, label="band")
    ax.set_ylabel("voltage [p.u.]")


def _draw_loadings(ax: Axes, t: np.ndarray, loadings: np.ndarray) -> None:
    ax.plot(t, loadings[:, :: -(-loadings.shape[1] // 60)], color=GREY, linewidth=0.4, alpha=0.6)
    ax.plot(t, loadings.max(axis=1), color=RED, label="highest")
    ax.axhline(100, color=BLACK, linestyle=":", linewidth=0.9, label="rating")
    ax.set_ylabel("loading [%]")


def _draw_profile(ax: Axes, t: np.ndarray, vm: np.ndarray, grid: Grid) -> None:
    distance, upstream = grid.distances()
    fed, peaks = np.flatnonzero(upstream >= 0), np.nan_to_num(vm).max(axis=1)
    last = np.flatnonzero(peaks).max(initial=0)
    for sample, colour in {int(peaks.argmax()): RED, int(last): BLACK}.items():
        points = np.c_[distance, vm[sample]]
        segments = np.stack([points[upstream[fed]], points[fed]], axis=1)
        ax.add_collection(LineCollection(list(segments), colors=colour, linewidths=0.9))
        ax.plot(*points.T, ".", color=colour, markersize=3, label=f"t = {t[sample]:g}")
    ax.set(xlabel="impedance from the slack [p.u.]", ylabel="voltage [p.u.]")
