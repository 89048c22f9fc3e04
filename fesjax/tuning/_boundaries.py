"""Where stability ends along one parameter: as it is, and as far as it is proven."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._arguments.convert import as_count
from .._arguments.status import Status
from .._numerics.precision import by_precision
from .._numerics.types import Numbers
from ..analysis._ranking import ends_well
from ..analysis.certificates._certify import proven_period
from ..simulation._loop import ClosedLoop
from ..studies._axes import as_axes
from ..studies._family import as_family
from ..studies._ranges import as_range
from ..studies._target import Buildable, build_with
from ..sweeps._sweep import sweep
from ._setup import OFF_THE_TICKS


class StableIntervals(NamedTuple):
    """The result of `stable_intervals`.

    Attributes:
        intervals: Each (start, end) with ρ < 1, in order. An end may be that of the range.
        resolution: The widest gap in the first scan. A stable or an unstable stretch that is
            narrower may have been missed.
        tolerance: Each end within the range is this close to where ρ crosses 1.
        failed: How many scanned values had no ρ, or one that misleads, as under a wrong sign. They
            count as not stable.
    """

    intervals: list[tuple[float, float]]
    resolution: float
    tolerance: float
    failed: int


def stable_intervals(
    target: Buildable, name: str, bounds: Any, *, points: int = 512
) -> StableIntervals:
    """All intervals of one parameter on which the spectral radius is below 1.

    The stable set need not be an interval, so this scans the range and then narrows every crossing
    down, to 1e-9 of its value (1e-5 in float32).

    Args:
        target, name: A loop and a path, or a function and a keyword, as in `sweep`.
        bounds: `(lower, upper)`, or `(lower, upper, "log")` to scan geometrically.
        points: The size of the scan.

    >>> found = fes.stable_intervals(fes.scenarios.siso(gamma=0.8), "tau", (0.1, 8))
    >>> np.round(found.intervals, 6).tolist()
    [[1.592398, 3.086587], [3.419762, 8.0]]
    """
    span, points = as_range(name, bounds), as_count("points", points, least=8)
    if span.lower.ndim:
        raise ValueError(
            f"The bounds of {name} must be numbers, but have shape {span.lower.shape}."
        )

    def radii(values: np.ndarray) -> np.ndarray:
        padded = np.resize(values, points)  # one shape, so one compilation
        grid = sweep(target, {name: padded}, metrics="spectral_radius", progress=False)
        if (grid.status == Status.BETWEEN_TICKS).any():
            raise ValueError(OFF_THE_TICKS)
        counted = np.where(ends_well(grid.status.values), grid.spectral_radius.values, np.nan)
        return counted[: values.size].reshape(values.shape)

    scan = span.at(np.linspace(0, 1, points))
    scanned = radii(scan)
    stable = scanned < 1
    at = np.flatnonzero(stable[1:] != stable[:-1])
    low, high, rows = scan[at], scan[at + 1], np.arange(len(at))
    wanted = by_precision(1e-9, 1e-5) * np.maximum(np.abs(low), high - low)
    while np.any(high - low > wanted):
        edges = np.linspace(low, high, points // len(at) + 2, axis=1)
        crossed = (radii(edges[:, 1:-1]) < 1) != stable[at, None]
        first = np.argmax(np.c_[crossed, np.ones(len(at), bool)], axis=1)
        low, high = edges[rows, first], edges[rows, first + 1]
    ends = [*scan[:1][stable[:1]], *(low + high) / 2, *scan[-1:][stable[-1:]]]
    intervals = [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]
    tolerance = float(wanted.max(initial=0.0))
    return StableIntervals(
        intervals, float(np.diff(scan).max()), tolerance, int(np.isnan(scanned).sum())
    )


def certified_periods(target: Buildable, name: str, values: Any) -> xr.DataArray:
    """`certify(loop).tau_min` for each of the values of one parameter, given as in `sweep`.

    `plot.stability_map(grid, certified=...)` draws the result over the true stable region.
    """
    (axis,) = as_axes({name: values}, paired=False)
    values = axis.values[name]
    is_keyword = name in as_family(target, {name: values}).target.keywords

    def loop_at(value: Numbers) -> ClosedLoop:
        loop = (
            build_with(target, {name: value} if is_keyword else {}) if callable(target) else target
        )
        return loop if is_keyword else loop.replace({name: value})

    periods = [proven_period(loop_at(value if value.ndim else value.item())) for value in values]
    return xr.DataArray(periods, {name: values}, name, name="tau_min")
