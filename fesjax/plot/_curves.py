"""The curves of a comparison, laid over each other."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._arguments.convert import as_choice
from ..questions._statistics import quantiles
from ._axes import relabelled, title_of
from ._style import Labels, Size, colour, finished, literal, over_time

_DASHES = "-", "--", "-.", ":"  # so that they can be told apart in grey
_ROUNDING = 1e-12


def curves(
    found: xr.Dataset,
    names: str | Sequence[str] | None = None,
    *,
    band: float = 0.8,
    log: bool | Sequence[str] = ("regret", "error"),
    labels: Labels = None,
    size: Size = None,
) -> Figure:
    """A panel for each curve of `compare`, with each loop's median and a band over its runs.

    A failed run ranks as the worst, so it leaves a band open above, and the legend counts it.

    Args:
        names: The default is all curves, but for a violation that is zero throughout.
        band: The share of the runs that the band holds, about the median.
        log: The curves that get a log scale, or True for all. Where one is negative, that scale is
            linear about zero.
        labels, size: As in `stability_map`.

    >>> loops = {f"γ = {gamma}": fes.scenarios.siso(gamma=gamma) for gamma in (0.2, 0.8)}
    >>> found = fes.compare(loops, "final_error", steps=10, curves="error")
    >>> fes.plot.curves(found).axes[0].get_yscale()
    'log'
    """
    if not isinstance(found, xr.Dataset) or "loop" not in found.dims or "time" not in found.dims:
        raise TypeError("This takes what compare returns, and needs curves. Name some in curves=.")
    if not 0 <= band <= 1:
        raise ValueError(f"band must be a share from 0 to 1, but is {band!r}.")
    known = [str(n).removesuffix("_curve") for n in found.data_vars if "time" in found[n].dims]
    if names is None:
        names = [n for n in known if n != "violation" or np.any(found[f"{n}_curve"] > 0)] or known
    names = [as_choice("curve", n, known) for n in ([names] if isinstance(names, str) else names)]
    found, labels = relabelled(found, labels)
    columns = 1 if size and size[0] < 5 else 2 if len(names) == 4 else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure, axes = over_time(rows, columns, figsize=size or (1 + 3.4 * columns, 0.8 + 2.7 * rows))
    for name, ax in itertools.zip_longest(names, axes.flat):
        if name is None:
            ax.remove()
            continue
        array = found[f"{name}_curve"].rename(name).transpose("loop", ..., "time")
        _draw(
            ax, array, band, log if isinstance(log, bool) else name in log, found.failed.values == 0
        )
    for ax in figure.axes[-columns:]:
        ax.set_xlabel(title_of(found.time))
        ax.tick_params(labelbottom=True)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    runs = found.status.size // found.sizes["loop"]
    titles = [
        literal(name) + (f" ({failed} of {runs} end badly)" if failed else "")
        for name, failed in zip(found.loop.values, found.failed.values, strict=True)
    ]
    inches = [0.6 + 0.07 * len(title) for title in titles]
    width = figure.get_figwidth()
    across = len(titles) if sum(inches) < width else max(int(width / max(inches)), 1)
    handles = figure.axes[0].lines
    figure.legend(handles, titles, loc="outside upper center", ncols=across, frameon=False)
    return finished(figure, labels, size)


def _draw(ax: Axes, array: xr.DataArray, band: float, log: bool, is_sound: np.ndarray) -> None:
    t, shares = array.time.values, ((1 - band) / 2, 0.5, (1 + band) / 2)
    spreads = np.array([quantiles(runs.reshape(-1, len(t)), shares) for runs in array.values])
    spreads = np.where(np.abs(spreads) < 1e100, spreads, np.nan)  # beyond that, the ticks overflow
    if is_sound.any():  # a run that diverges leaves the frame
        most = np.nanmax(np.abs(spreads[is_sound]), initial=0) * (1e3 if log else 3)
        spreads = np.where(np.abs(spreads) > (most or np.inf), np.nan, spreads)
    for i, (low, median, high) in enumerate(spreads):
        ax.plot(t, median, _DASHES[i % len(_DASHES)], color=colour(i), linewidth=1.2)
        ax.fill_between(t, low, high, color=colour(i), alpha=0.2, linewidth=0)
    known = spreads[np.isfinite(spreads)]
    if log and np.any(known > 0):
        if (least := known.min()) < -_ROUNDING * known.max():
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-least)))
            ax.set_ylim(bottom=1.2 * least)
        else:
            ax.set_yscale("log")
    ax.set(ylabel=title_of(array), xlim=(t[0], t[-1]), ylim=ax.get_ylim())
    for i, (low, _, high) in enumerate(spreads):
        if np.any(is_open := np.isnan(high) & np.isfinite(low)):
            ax.fill_between(t, low, ax.get_ylim()[1], is_open, color=colour(i), alpha=0.1, lw=0)
