"""Colours and labels that all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..plants._names import UNKNOWN_UNIT, Names, common_unit

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK, YELLOW = PALETTE
GREY = "#777777"


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def literal(text: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor hides for a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def time_label(names: Names) -> str:
    return literal(names.t if common_unit([names.t]) else f"{names.t} [{UNKNOWN_UNIT}]")


def stacked(rows: int, height: float = 2.1) -> tuple[Figure, list[Axes]]:
    """Panels over one time axis."""
    figure, axes = plt.subplots(
        rows, sharex=True, squeeze=False, figsize=(9, 0.6 + height * rows), layout="constrained"
    )
    for ax in axes[:, 0]:
        ax.grid(alpha=0.25)
    return figure, list(axes[:, 0])


def side_legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small")


def own_axes(ax: Axes | None) -> tuple[Figure, Axes]:
    if ax is None:
        return plt.subplots(figsize=(6.4, 4.6), layout="constrained")
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax
