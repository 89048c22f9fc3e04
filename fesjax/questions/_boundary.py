"""Where stability ends in a plane of two parameters."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._arguments.checks import positive
from .._arguments.convert import as_count
from .._compile.scopes import call_scope
from .._numerics.precision import by_precision
from .._numerics.types import Numbers
from ..studies._progress import progress_line
from ..studies._ranges import as_ranges
from ..studies._target import Buildable
from ._contours import contours
from ._criterion import Criterion
from ._refinement import Lattice, crossed_cells
from ._scan import Scan

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_FINEST, _MOST_POINTS = 1e-6, 2049


@dataclasses.dataclass(frozen=True)
class StabilityBoundary:
    """The result of `stability_boundary`. Points have their columns in the order of `bounds`.

    Attributes:
        curves: Arrays of shape (n, 2), the longest first. Each has the stable side on its left,
            and an island's ends with its first point.
        resolution: The widest gap of the first sweep, by parameter. An island or a tongue that is
            narrower may have been missed.
        spacing: The side of the finest cells, as a share of each range. Between its points a curve
            is within one such cell, and a tongue is followed until it is thinner than one.
        tolerance: Each point is this close to the crossing, as a share of each range.
        failed: The points that were tried and had no answer, with shape (n, 2). They are neither
            stable nor unstable, and a curve ends where they begin.
        evaluations: How many loops were computed.
        grid: The first sweep, whose `status` gives the causes of failures.
        metric, level: What the curves are the contour of.
    """

    curves: list[Float[np.ndarray, "n 2"]] = dataclasses.field(repr=False)
    resolution: dict[str, float]
    spacing: float
    tolerance: float
    failed: Float[np.ndarray, "failed 2"] = dataclasses.field(repr=False)
    evaluations: int
    grid: "xr.Dataset" = dataclasses.field(repr=False)
    metric: str
    level: float

    def plot(self, **options: Any) -> "Figure":
        """The curves over the first sweep, by `plot.stability_map`."""
        from ..plot import stability_map

        return stability_map(self, **options)


@call_scope()
def stability_boundary(
    target: Buildable,
    bounds: Mapping[str, Any],
    tolerance: float | None = None,
    *,
    metric: Any = "spectral_radius",
    level: float | None = None,
    steps: int | None = None,
    duration: Numbers = None,
    points: int = 129,
    spacing: float = 1 / 2048,
    progress: bool = True,
    **options: Any,
) -> StabilityBoundary:
    """The curves on which the spectral radius crosses 1, in a plane of two parameters.

    It starts from a sweep of `points` × `points`. It halves each cell whose corners differ, and
    each in which ρ bends enough to hide a crossing, down to `spacing`. A curve is followed into
    any cell that it enters. Chandrupatla's method then finds it on each side of the finest cells.
    Where ρ jumps across 1, as when a bound becomes active, the curve follows the jump.

    Args:
        target: A loop or a function that builds one, as in `sweep`.
        bounds: For two names, `(lower, upper)`, or `(lower, upper, "log")`.
        tolerance: Of each point, as a share of the ranges. The default is 1e-12, or 1e-6 in
            float32.
        metric, level: Another contour, as in `probability`.
        steps, duration: The horizon of a metric that needs a run.
        points: Rounded up to an odd number. Take several for each swing of a ringing plant that
            fits into the range of τ.
        options: `store`, `client`, `engine` and `chunk_size`, as in `sweep`. The store is a folder
            with a store for each batch.

    >>> bounds = {"tau": (0.5, 8), "controller.gamma": (0.05, 1.5)}
    >>> (curve,) = fes.stability_boundary(fes.scenarios.siso(), bounds, spacing=0.01).curves
    >>> loop = fes.scenarios.siso(tau=curve[40, 0], gamma=curve[40, 1])
    >>> round(float(fes.spectral_radius(loop)), 8)
    1.0
    """
    if len(ranges := as_ranges(bounds)) != 2:
        raise ValueError(
            f"bounds must name two parameters, but has {len(ranges)}. For one, take "
            "stable_intervals."
        )
    if flat := [name for name, span in ranges.items() if np.any(span.lower == span.upper)]:
        raise ValueError(f"The bounds of {flat[0]} must differ.")
    tolerance = by_precision(1e-12, 1e-6) if tolerance is None else tolerance
    positive(tolerance=tolerance, spacing=spacing)
    if (points := as_count("points", points, least=3) | 1) > _MOST_POINTS or spacing < _FINEST:
        raise ValueError(f"points must be at most {_MOST_POINTS}, and spacing at least {_FINEST}.")
    levels = max(math.ceil(-math.log2(spacing * (points - 1))), 0)
    criterion = Criterion.of(metric, level)
    with progress_line(levels + 2, 0, "level", shown=progress) as advance:
        scan = Scan(target, bounds, criterion, points, steps=steps, duration=duration, **options)
        lattice = Lattice(scan, first := criterion.excess(scan.grid), levels)
        curves = contours(lattice, crossed_cells(lattice, lambda: advance(1)), tolerance)
    failed = scan.values_at(np.argwhere(np.isnan(first)) / (points - 1))
    return StabilityBoundary(
        [scan.values_at(curve) for curve in curves],
        {name: float(np.diff(scan.grid[name]).max()) for name in ranges},
        1 / lattice.size,
        float(max(min(tolerance, 1 / lattice.size), by_precision(1e-15, 2e-7))),
        np.concatenate([failed, *scan.failures]),
        scan.evaluations,
        scan.grid,
        criterion.name,
        criterion.level,
    )
