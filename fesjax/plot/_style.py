"""Colours and labels that all figures share."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from .._arguments.convert import unknown_name
from ..plants._names import UNKNOWN_UNIT, Names, common_unit

Labels: TypeAlias = Mapping[str, str] | None
Size: TypeAlias = tuple[float, float] | None

# Okabe and Ito's palette, which colour-blind readers can tell apart. Its yellow is lost on white,
# so lines take Tol's wine instead.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK, WINE = PALETTE
GREY, YELLOW = "#777777", "#F0E442"

_NARROW = 5.0  # inches, below which a legend has no room beside its panel
_PRINTED = 7.5  # up to which a figure of a given size gets the type of a journal's page

_WORDS = {
    "tau": "τ",
    "gamma": "gain γ",
    "gamma_c": "coordinator's gain γc",
    "spectral_radius": "spectral radius ρ",
    "final_spectral_radius": "final spectral radius ρ",
}
_UNSPOKEN = {"plant", "controller", "problem", "cost", "f", "g", "h", "undelayed", "values"}


def spoken(name: str) -> str:
    """A path in words: `controller.gamma` is the gain γ, and `plant.f.damping` the damping."""
    *owners, last = name.replace("sensitivity.plant.", "model's.").split(".")
    words = [owner for owner in owners if owner not in _UNSPOKEN]
    return " ".join([*words, _WORDS.get(last, last)]).replace("_", " ")


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def literal(text: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor hides for a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def time_label(names: Names) -> str:
    return literal(names.t if common_unit([names.t]) else f"{names.t} [{UNKNOWN_UNIT}]")


def over_time(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    """A table of panels with one time axis."""
    figure, axes = plt.subplots(
        rows, columns, sharex=True, squeeze=False, layout="constrained", **options
    )
    for ax in axes.flat:
        ax.grid(alpha=0.25)
    return figure, axes


def stacked(rows: int, height: float = 2.1) -> tuple[Figure, list[Axes]]:
    figure, axes = over_time(rows, 1, figsize=(9, 0.6 + height * rows))
    return figure, list(axes[:, 0])


def by_unit(names: Sequence[str]) -> list[list[int]]:
    """The positions of the signals that share each unit."""
    groups: dict[str | None, list[int]] = {}
    for index, name in enumerate(names):
        groups.setdefault(common_unit([name]), []).append(index)
    return list(groups.values())


def side_legend(ax: Axes, size: Size = None) -> None:
    """Beside the panel, or above it in a narrow figure."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    if size and size[0] < _NARROW:
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left"}
        _row_legend(ax, labels, size[0] - 0.7, title=ax.get_title(), **above)
        ax.set_title("")
    else:
        ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small")


def legend_below(ax: Axes) -> None:
    """Under the label of the axis, where it hides no cell."""
    if labels := ax.get_legend_handles_labels()[1]:
        figure = own_axes(ax)[0]
        lowered = ax.transAxes + ScaledTranslation(0, -0.46, figure.dpi_scale_trans)
        width = ax.get_position().width * figure.get_figwidth()
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": lowered}
        _row_legend(ax, labels, width + 0.6, **below)


def _row_legend(ax: Axes, labels: list[str], inches: float, **place: Any) -> None:
    columns = max(int(inches / (0.35 + 0.048 * max(map(len, labels)))), 1)
    spacing: dict[str, Any] = {
        "columnspacing": 1.0,
        "handlelength": 1.4,
        "borderaxespad": 0.1,
        "labelspacing": 0.2,
    }
    ax.legend(ncols=columns, frameon=False, fontsize="small", **(spacing | place))


def finished(figure: Figure, labels: Labels, size: Size) -> Figure:
    """With the user's texts in place of ours, and at the user's size."""
    for old, new in (labels or {}).items():
        texts = [text for text in figure.findobj(Text) if text.get_text()]
        if not (found := [text for text in texts if text.get_text() == literal(old)]):
            shown = {text.get_text() for text in texts if re.search(r"[^\W\d]", text.get_text())}
            raise unknown_name("label", old, sorted(t for t in shown if "mathdefault" not in t))
        for text in found:
            text.set_text(literal(new))
    if size is not None:
        figure.set_size_inches(*size)
    if size is not None and size[0] <= _PRINTED:
        for text in figure.findobj(Text):
            text.set_fontsize(0.8 * float(text.get_fontsize()))
        for ax in figure.axes:
            ax.tick_params(which="both", labelsize=7.5)
    return figure


def own_axes(ax: Axes | None, size: Size = None) -> tuple[Figure, Axes]:
    if ax is None:
        return plt.subplots(figsize=size or (6.4, 4.8), layout="constrained")
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax
