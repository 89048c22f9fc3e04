"""The colours of a map, and its bar. None is near white, which means that there is no value."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from ..analysis._ranking import VERDICTS
from ..analysis.metrics._verdict import Verdict
from ..sweeps._doubts import is_verdict
from ._style import BLACK, BLUE, GREY, ORANGE, SKY, WINE

_VERDICT_COLOURS = BLUE, SKY, GREY, ORANGE, WINE, BLACK  # of `VERDICTS`, from best to worst
VERDICT_NAMES = [verdict.name.lower() for verdict in VERDICTS]


def ranked(verdicts: xr.DataArray) -> xr.DataArray:
    """Each verdict's place from the best to the worst, and NaN where nothing has run."""
    ranks = np.full(len(Verdict), np.nan)
    ranks[list(VERDICTS)] = range(len(VERDICTS))
    return verdicts.copy(data=ranks[np.nan_to_num(verdicts.values, nan=-1).astype(int)])


def two_sided(good_is_low: bool) -> ListedColormap:
    """Blue on the good side and orange on the other, with a sharp step between them."""
    shades = np.linspace(0.3, 1.0, 128)
    colours = np.vstack([colormaps["Blues"](shades[::-1]), colormaps["Oranges"](shades)])
    return ListedColormap(colours if good_is_low else colours[::-1])


def colours_of(array: xr.DataArray, values: np.ndarray) -> dict[str, Any]:
    if is_verdict(array):
        count, colours = len(VERDICTS), ListedColormap(_VERDICT_COLOURS)
        return {"cmap": colours, "norm": BoundaryNorm(np.arange(count + 1) - 0.5, count)}
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if str(array.name).endswith("spectral_radius"):
        norm = TwoSlopeNorm(1.0, min(low, 0.99), np.clip(high, 1.01, 3))
        return {"cmap": two_sided(True), "norm": norm}
    if array.name == "decay_rate":
        most = max(abs(high), 1e-300)
        norm = TwoSlopeNorm(0.0, np.clip(low, -3 * most, -most / 100), most)
        return {"cmap": two_sided(False), "norm": norm}
    viridis = ListedColormap(colormaps["viridis"](np.linspace(0, 0.92, 256)))
    if low > 0 and high > 50 * low:
        # Diverged runs would otherwise take up the whole scale.
        return {"cmap": viridis, "norm": LogNorm(low, min(high, 1e4 * np.quantile(finite, 0.1)))}
    return {"cmap": viridis, "norm": Normalize(low, high)}


def cut_off(norm: Normalize, values: np.ndarray) -> str:
    """Which ends of the bar stand for further values."""
    below, above = np.any(values < norm.vmin), np.any(values > norm.vmax)
    return "both" if below and above else "min" if below else "max" if above else "neither"


def set_ticks(bar: Colorbar) -> None:
    if isinstance(norm := bar.norm, TwoSlopeNorm):  # each side of the boundary has its own scale
        locator, ticks = MaxNLocator(4, steps=[1, 2, 5, 10]), {norm.vcenter}
        for low, high in (norm.vmin, norm.vcenter), (norm.vcenter, norm.vmax):
            assert low is not None and high is not None
            ticks |= {
                float(f"{t:.10g}") for t in locator.tick_values(low, high) if low <= t <= high
            }
        shown = sorted(ticks)
        bar.set_ticks(shown, labels=[f"{tick + 0:g}".replace("-", "−") for tick in shown])
    if type(norm) is Normalize:
        bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10])
    if isinstance(norm, BoundaryNorm):
        bar.set_ticks(range(len(VERDICT_NAMES)), labels=VERDICT_NAMES)
        bar.minorticks_off()
