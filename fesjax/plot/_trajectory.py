"""A run over time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arguments.status import Status
from .._compile.signatures import to_host
from ..analysis import _equilibrium
from ..controllers._base import problem_of
from ..plants._names import UNKNOWN_UNIT, common_unit
from ..problems._nlp import program_of
from ..signals._base import signals_in
from ..simulation._record import Run, require_single
from ._curves import curves
from ._style import (
    BLACK,
    GREY,
    PALETTE,
    Labels,
    Size,
    by_unit,
    colour,
    finished,
    literal,
    over_time,
    side_legend,
    stacked,
    time_label,
)

_KINDS = {"y": "output", "u": "input", "w": "disturbance"}


def trajectory(
    run: Run, *, reference: bool = True, labels: Labels = None, size: Size = None
) -> Figure:
    """Outputs, inputs and disturbances, with their equilibria dashed and their limits dotted.

    Each unit gets a panel of its own. Limits far from the data are left outside the frame. Of over
    eight signals in a panel, eight are named.

    Args:
        reference: Solve for the equilibrium at each sample, and draw it. A live run has none.
        labels: Your own texts, by the text that they replace, such as `{"y": "level"}`.
        size: The width and height in inches. Up to a page's width, 7.5, the type is that of print.

    >>> len(fes.plot.trajectory(fes.simulate(fes.scenarios.siso(), 20), reference=False).axes)
    2
    """
    require_single(run)
    panels = _panels(run, "yuw" if np.any(np.asarray((run.between or run).w) != 0) else "yu")
    figure, axes = stacked(len(panels))
    _draw_panels(run, panels, axes, reference, size)
    axes[-1].set_xlabel(time_label(run.names))
    if int(run.status) != Status.OK:
        figure.suptitle(Status(int(run.status)).message, fontsize="medium", wrap=True)
    return finished(figure, labels, size)


def comparison(runs: Mapping[str, Run], *, labels: Labels = None, size: Size = None) -> Figure:
    """The outputs and inputs of several runs, one row each, by their titles.

    `labels` and `size` are as in `trajectory`. The result of `compare` is drawn by `curves`.
    """
    if isinstance(runs, xr.Dataset):
        return curves(runs, labels=labels, size=size)
    for run in runs.values():
        require_single(run)
    rows = [_panels(run, "yu") for run in runs.values()]
    columns = max(map(len, rows))
    figure, axes = over_time(len(runs), columns, figsize=(5.5 * columns, 0.6 + 2.2 * len(runs)))
    each = (size[0] / columns, size[1]) if size else None
    for (title, run), panels, row in zip(runs.items(), rows, axes, strict=True):
        for ax in row:
            ax.set_title(literal(title), fontsize="medium")
        _draw_panels(run, panels, row[: len(panels)], True, each)
    for ax in axes[-1]:
        ax.set_xlabel(time_label(run.names))
    return finished(figure, labels, size)


class _Panel(NamedTuple):
    kind: str
    columns: list[int]


def _panels(run: Run, kinds: str) -> list[_Panel]:
    names = run.names
    return [_Panel(kind, group) for kind in kinds for group in by_unit(getattr(names, kind))]


def _draw_panels(
    run: Run, panels: list[_Panel], axes: Sequence[Axes], reference: bool, size: Size
) -> None:
    best = _equilibrium.reference(run.loop, run.t) if reference and run.loop else None
    limits = dict(zip("uy", _limits_by_entry(run), strict=True))
    dots = "" if run.between or len(run.t) > 100 else "."
    styles = {"y": {"marker": dots}, "u": {"drawstyle": "steps-post"}, "w": {}}
    for (kind, columns), ax in zip(panels, axes, strict=True):
        rows = run if kind == "u" else run.between or run
        names = getattr(run.names, kind)
        values, what = np.asarray(getattr(rows, kind))[:, columns], _KINDS[kind]
        draw(ax, rows.t, values, [names[i] for i in columns], what, **styles[kind])
        if best is not None and kind != "w":
            draw_reference(ax, run.t, np.asarray(getattr(best, kind))[:, columns])
        _draw_limits(ax, np.asarray(run.t), [bound[:, columns] for bound in limits.get(kind, ())])
        side_legend(ax, size)


def _limits_by_entry(run: Run) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """As `limits_over`, with a column for each signal. A band may be on some outputs only."""
    names, problem = run.names, problem_of(run.controller)
    penalty = program.penalty if problem and (program := program_of(problem)) else None
    banded = penalty.indices if penalty and penalty.limits() else None

    def spread(bound: np.ndarray, count: int, columns: Sequence[int] | None = None) -> np.ndarray:
        wide = np.full((len(run.t), count), np.nan)
        wide[:, slice(None) if columns is None else list(columns)] = bound.reshape(len(wide), -1)
        return wide

    inputs, outputs = limits_over(run)
    return (
        [spread(bound, len(names.u)) for bound in inputs],
        [spread(bound, len(names.y), banded if i < 2 else None) for i, bound in enumerate(outputs)],
    )


def draw(ax: Axes, t: Any, values: Any, names: Sequence[str], what: str, **style: Any) -> None:
    t, values = np.asarray(t), np.asarray(values)
    values = np.where(np.abs(values) < 1e300, values, np.nan)  # beyond that, the ticks overflow
    for i, name in enumerate(names):
        label = literal(name) if i < len(PALETTE) else None
        ax.plot(t, values[:, i], color=colour(i), label=label, linewidth=1.4, **style)
    unit = common_unit(names) or UNKNOWN_UNIT
    gap = "\n" if unit == UNKNOWN_UNIT else " "
    ax.set_ylabel(literal(what if what.endswith("]") else f"{what}{gap}[{unit}]"))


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
        for line in np.unique(bound, axis=1).T:
            if np.any((line > 2 * low - high) & (line < 2 * high - low)):
                label, labelled = None if labelled else "limit", True
                ax.plot(t, line, ":", color=GREY, drawstyle="steps-post", label=label)


def limits_over(run: Run) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The bounds on u and on y, each with one row per sample."""
    problem = problem_of(run.controller)
    if problem is None:
        return [], []
    ny = len(run.names.y)
    if signals_in(problem):
        return to_host(jax.vmap(lambda t: problem.at(t).limits(ny))(run.t))
    return jax.tree.map(
        lambda value: np.broadcast_to(value, (len(run.t), *np.shape(value))), problem.limits(ny)
    )
