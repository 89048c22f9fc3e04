"""A fitted model against its log."""

from typing import Protocol

import numpy as np
from matplotlib.figure import Figure

from ..plants._base import AbstractPlant
from ._style import (
    BLUE,
    GREY,
    RED,
    Labels,
    Size,
    by_unit,
    colour,
    finished,
    literal,
    side_legend,
    stacked,
    time_label,
)


class Fitted(Protocol):
    """What is read of a `Fit`."""

    @property
    def plant(self) -> AbstractPlant: ...
    @property
    def t(self) -> np.ndarray: ...
    @property
    def u(self) -> np.ndarray: ...
    @property
    def y(self) -> np.ndarray: ...
    @property
    def fitted(self) -> np.ndarray: ...


def fit(result: Fitted, *, labels: Labels = None, size: Size = None) -> Figure:
    """Each output with the model's response and the misfit, and then the inputs.

    A misfit that follows the inputs shows curvature, or a missing pole.

    Args:
        result: From `identify` or `live.step_test`.
        labels, size: As in `trajectory`.
    """
    names, t = result.plant.names, result.t
    groups = by_unit(names.u)
    figure, axes = stacked(2 * len(names.y) + len(groups), height=1.5)
    for i, name in enumerate(names.y):
        upper, lower = axes[2 * i : 2 * i + 2]
        upper.plot(t, result.y[:, i], ".", color=GREY, markersize=2.5, label="measured")
        upper.plot(t, result.fitted[:, i], color=BLUE, label="model")
        upper.set_ylabel(literal(name))
        side_legend(upper, size)
        lower.plot(t, result.y[:, i] - result.fitted[:, i], color=RED, linewidth=0.7)
        lower.set_ylabel("misfit")
    for ax, group in zip(axes[2 * len(names.y) :], groups, strict=True):
        for j in group:
            ax.step(t, result.u[:, j], where="pre", color=colour(j), label=literal(names.u[j]))
        ax.set_ylabel("input")
        side_legend(ax, size)
    axes[-1].set(xlabel=time_label(names), xlim=np.take(t, [0, -1]))
    return finished(figure, labels, size)
