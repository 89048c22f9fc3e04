"""Where stability ends along one parameter: as it is, and as far as it is proven."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._arguments.convert import as_count
from .._compile.scopes import call_scope
from .._numerics.precision import by_precision
from .._numerics.types import Numbers
from ..analysis.certificates._certify import proven_period
from ..simulation._loop import ClosedLoop
from ..studies._axes import as_axes
from ..studies._family import as_family
from ..studies._target import Buildable, build_with
from ._criterion import Criterion
from ._refinement import Lattice, crossed_cells, crossings
from ._scan import Scan

_LEVELS = 10  # of halving, where the radius bends enough to hide a stretch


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


@call_scope()
def stable_intervals(
    target: Buildable, name: str, bounds: Any, *, points: int = 512
) -> StableIntervals:
    """All intervals of one parameter on which the spectral radius is below 1.

    The stable set need not be an interval, so this scans the range and refines it as
    `stability_boundary` does. It narrows each crossing to 1e-9 of its value (1e-5 in float32).

    Args:
        target, name: A loop and a path, or a function and a keyword, as in `sweep`.
        bounds: `(lower, upper)`, or `(lower, upper, "log")` to scan geometrically.
        points: The size of the scan.

    >>> found = fes.stable_intervals(fes.scenarios.siso(gamma=0.8), "tau", (0.1, 8))
    >>> np.round(found.intervals, 6).tolist()
    [[1.592398, 3.086587], [3.419762, 8.0]]
    """
    points, criterion = as_count("points", points, least=8), Criterion.of("spectral_radius", None)
    scan = Scan(target, {name: bounds}, criterion, 2 * points - 1)
    lattice, span = Lattice(scan, first := criterion.excess(scan.grid), _LEVELS), scan.ranges[name]
    cells = np.sort(crossed_cells(lattice), axis=0)
    cells = cells[(lattice.at(cells) < 0) != (lattice.at(cells + 1) < 0)]
    low, high = span.at(cells[:, 0] / lattice.size), span.at((cells[:, 0] + 1) / lattice.size)
    wanted = by_precision(1e-9, 1e-5) * np.maximum(np.abs(low), high - low)
    share = np.min(wanted / (high - low), initial=1.0) / lattice.size
    inner = crossings(lattice, cells, cells + 1, share, failed=1.0)[:, 0]
    ends = span.at(np.r_[[0.0] * int(first[0] < 0), inner, [1.0] * int(first[-1] < 0)]).tolist()
    return StableIntervals(
        list(zip(ends[::2], ends[1::2], strict=True)),
        float(np.diff(scan.grid[name][::2]).max()),
        float(wanted.max(initial=0.0)),
        int(np.isnan(first[::2]).sum()),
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
