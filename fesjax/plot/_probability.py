"""Which parameters drive a loop's failures."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..questions._statistics import binomial_interval, bins_of, entries_of
from ._axes import relabelled, title_of
from ._style import BLUE, GREY, Labels, Size, finished, literal

_MOST_PANELS = 6


def probability(risk: Any, *, labels: Labels = None, size: Size = None) -> Figure:
    """The chance of a bad loop against each drawn number, for the six that explain the most.

    Each point holds about equally many draws, and its bar is an interval at 95 %. A number that
    does not matter by itself stays on the dashed line of the overall chance. `labels` and `size`
    are as in `stability_map`.

    >>> risk = fes.probability(fes.scenarios.siso, {"damping": (0.05, 0.5)}, 1000)
    >>> fes.plot.probability(risk).axes[0].get_xlabel()
    'damping'
    """
    if not hasattr(risk, "drivers"):
        raise TypeError(f"risk must be what probability returns, but is {risk!r:.80}.")
    grid, labels = relabelled(risk.grid, labels)
    entries, names = entries_of(grid), list(risk.drivers)[:_MOST_PANELS]
    columns = min(len(names), 2 if len(names) == 4 else 3)
    rows = -(-len(names) // columns)
    inches = size or (max(1 + 2.8 * columns, 6), 0.9 + 2.5 * rows)
    figure = plt.figure(figsize=inches, layout="constrained")
    for i, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, i + 1, sharey=figure.axes[0] if i else None)
        bins = bins_of(values := entries[name].values)
        sizes, hits = np.bincount(bins), np.bincount(bins, risk.is_bad)
        bars = np.abs(np.array(binomial_interval(hits, sizes)) - hits / sizes)
        ax.errorbar(
            np.bincount(bins, values) / sizes, hits / sizes, bars, fmt=".-", color=BLUE, lw=1
        )
        ax.axhline(risk.value, color=GREY, linestyle="--", linewidth=1)
        ax.set_title(f"explains {risk.drivers[name]:.0%}".replace("%", " %"), fontsize="medium")
        ax.set(xlabel=title_of(entries[name]), ylabel="" if i % columns else "chance")
        is_narrow = np.ptp(values) < 0.02 * np.abs(values).max()  # so its labels are long
        ax.xaxis.set_major_locator(MaxNLocator(2 if is_narrow else 5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
        ax.grid(alpha=0.25)
    value, lower, upper = (f"{100 * share:.3g}" for share in (risk.value, *risk.interval))
    failed = f", with {risk.failed:,} failed draws" if risk.failed else ""
    title = f"Chance of {risk.event}: {value} % ({lower} to {upper} %){failed}"
    figure.suptitle(literal(title), fontsize="medium")
    return finished(figure, labels, size)
