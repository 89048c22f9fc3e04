"""What many runs say together. A failed run is NaN, and is never skipped."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

if TYPE_CHECKING:
    import xarray as xr

Draws = Float[np.ndarray, " draws"]

_MOST_BINS = 16


def binomial_interval(hits: Any, count: Any) -> tuple[Any, Any]:
    """Clopper and Pearson's, at 95 %."""
    from scipy.special import betaincinv

    lower = np.where(hits > 0, betaincinv(hits, count - hits + 1, 0.025), 0.0)
    return lower, np.where(hits < count, betaincinv(hits + 1, count - hits, 0.975), 1.0)


def quantiles(
    runs: Float[np.ndarray, "runs ..."], shares: Sequence[float], is_better_high: bool = False
) -> Float[np.ndarray, "shares ..."]:
    """As NumPy's, but a failed run ranks as the worst. A quantile that rests on one is NaN."""
    ranked = -np.sort(-runs, axis=0)[::-1] if is_better_high else np.sort(runs, axis=0)

    def at(place: float) -> np.ndarray:
        low, high, share = ranked[math.floor(place)], ranked[math.ceil(place)], place % 1
        with np.errstate(invalid="ignore"):
            return np.where(low == high, low, (1 - share) * low + share * high)

    return np.array([at(share * (len(runs) - 1)) for share in shares])


def entries_of(grid: "xr.Dataset") -> "dict[str, xr.DataArray]":
    """Each number that varies along the one dimension of a sweep. An array gives its entries."""
    (dim,), entries = grid.status.dims, {}
    for name, values in grid.coords.items():
        if values.dims[:1] == (dim,) and name != "point":
            path = str(name).removesuffix("_values") if values.ndim > 1 else str(name)
            if name == dim and f"{dim}_values" in grid.coords:  # it only numbers the arrays
                continue
            for index in np.ndindex(values.shape[1:]):
                own = f"{path}{list(index) or ''}"
                entries[own] = values[:, *index].rename(own)
    return entries


def bins_of(values: Draws) -> Int[np.ndarray, " draws"]:
    """Groups of about equally many draws, in their order. Equal values stay together."""
    count = int(np.clip(math.sqrt(len(values)) / 2, 2, _MOST_BINS))
    ranks = np.searchsorted(np.sort(values), values)
    return np.unique(ranks * count // len(values), return_inverse=True)[1]


def drivers_of(entries: Mapping[str, Any], outcome: np.ndarray) -> dict[str, float]:
    """Sobol's first-order indices, Var E[outcome | entry] / Var outcome, from the largest down.

    Each is the correlation ratio over bins, less what chance alone would give.
    """

    def explained(bins: np.ndarray) -> float:
        sizes = np.bincount(bins)
        if np.ptp(outcome) == 0 or len(sizes) == len(outcome):
            return 0.0
        within = ((outcome - (np.bincount(bins, outcome) / sizes)[bins]) ** 2).sum()
        return max(1 - float(within / (len(outcome) - len(sizes)) / outcome.var(ddof=1)), 0.0)

    outcome = outcome.astype(float)
    shares = {name: explained(bins_of(np.asarray(values))) for name, values in entries.items()}
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def strongest_pair(entries: Mapping[str, Any], outcome: np.ndarray) -> list[str]:
    """The entry that explains the most, and the one that explains the most of what that leaves."""
    if len(entries) <= 2:
        return list(entries)
    first = next(iter(drivers_of(entries, outcome)))
    bins = bins_of(np.asarray(entries[first]))
    left = outcome - (np.bincount(bins, outcome) / np.bincount(bins))[bins]
    return [first, next(name for name in drivers_of(entries, left) if name != first)]
