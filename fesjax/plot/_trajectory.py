"""A run over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arguments.status import Status
from .._compile.outlines import to_host
from ..analysis import _equilibrium
from ..controllers._base import problem_of
from ..plants._names import UNKNOWN_UNIT, common_unit
from ..signals._base import signals_in
from ..simulation._record import Record, require_single
from ._style import BLACK, GREY, PALETTE, colour, literal, side_legend, stacked, time_label


def trajectory(run: Record, *, reference: bool = True) -> Figure:
    """Outputs, inputs and disturbances, with their equilibria dashed and their limits dotted.

    Limits far from the data are left outside the frame. Of over eight signals, eight are named.

    Args:
        reference: Solve for the equilibrium at each sample, and draw it.

    >>> len(fes.plot.trajectory(fes.simulate(fes.scenarios.siso(), 20), reference=False).axes)
    2
    """
    require_single(run)
    names, fine = run.loop.plant.names, run.between or run
    disturbed = bool(np.any(np.asarray(fine.w) != 0))
    figure, axes = stacked(2 + disturbed)
    draw(
        axes[0],
        fine.t,
        fine.y,
        names.y,
        "output",
        marker="" if run.between or len(run.t) > 100 else ".",
    )
    draw(axes[1], run.t, run.u, names.u, "input", drawstyle="steps-post")
    if disturbed:
        draw(axes[2], fine.t, fine.w, names.w, "disturbance")
    if reference:
        best = _equilibrium.reference(run.loop, run.t)
        draw_reference(axes[0], run.t, best.y)
        draw_reference(axes[1], run.t, best.u)
    for ax, bounds in zip(axes[1::-1], limits_over(run), strict=True):
        _draw_limits(ax, np.asarray(run.t), bounds)
    for ax in axes:
        side_legend(ax)
    axes[-1].set_xlabel(time_label(names))
    if int(run.status) != Status.OK:
        figure.suptitle(Status(int(run.status)).message, fontsize="medium", wrap=True)
    return figure


def comparison(runs: Mapping[str, Record]) -> Figure:
    """The outputs and inputs of several runs, one row each, by their titles."""
    figure, axes = plt.subplots(
        len(runs),
        2,
        sharex=True,
        squeeze=False,
        figsize=(11, 0.6 + 2.2 * len(runs)),
        layout="constrained",
    )
    for (title, run), (outputs, inputs) in zip(runs.items(), axes, strict=True):
        require_single(run)
        names, fine = run.loop.plant.names, run.between or run
        best = _equilibrium.reference(run.loop, run.t)
        draw(outputs, fine.t, fine.y, names.y, "output")
        draw(inputs, run.t, run.u, names.u, "input", drawstyle="steps-post")
        for ax, values in ((outputs, best.y), (inputs, best.u)):
            draw_reference(ax, run.t, values)
            ax.set_title(literal(title), fontsize="medium")
            ax.grid(alpha=0.25)
            side_legend(ax)
    for ax in axes[-1]:
        ax.set_xlabel(time_label(names))
    return figure


def draw(ax: Axes, t: Any, values: Any, names: Sequence[str], what: str, **style: Any) -> None:
    t, values = np.asarray(t), np.asarray(values)
    values = np.where(np.abs(values) < 1e300, values, np.nan)  # beyond that, the ticks overflow
    for i, name in enumerate(names):
        label = literal(name) if i < len(PALETTE) else None
        ax.plot(t, values[:, i], color=colour(i), label=label, linewidth=1.4, **style)
    unit = common_unit(names) or ("as in the legend" if common_unit(names[:1]) else UNKNOWN_UNIT)
    ax.set_ylabel(literal(what if what.endswith("]") else f"{what} [{unit}]"))


def draw_reference(ax: Axes, t: Any, values: Any) -> None:
    if np.isfinite(values).any():
        lines = ax.plot(
            *to_host((t, values)), "--", color=BLACK, linewidth=0.9, drawstyle="steps-post"
        )
        lines[0].set_label("equilibrium")


def _draw_limits(ax: Axes, t: Any, bounds: list[Any]) -> None:
    low, high = ax.get_ylim()
    labelled = False
    for bound in bounds:
        for line in np.unique(np.reshape(bound, (len(t), -1)), axis=1).T:
            if np.any((line > 2 * low - high) & (line < 2 * high - low)):
                label, labelled = None if labelled else "limit", True
                ax.plot(t, line, ":", color=GREY, drawstyle="steps-post", label=label)


def limits_over(run: Record) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The bounds on u and on y, each with one row per sample."""
    problem = problem_of(run.loop.controller)
    if problem is None:
        return [], []
    ny = run.loop.plant.ny
    if signals_in(problem):
        return to_host(jax.vmap(lambda t: problem.at(t).limits(ny))(run.t))
    return jax.tree.map(
        lambda value: np.broadcast_to(value, (len(run.t), *np.shape(value))), problem.limits(ny)
    )
