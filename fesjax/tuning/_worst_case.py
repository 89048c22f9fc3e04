"""The worst loop within a box of parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments.convert import as_count
from .._arguments.status import Status, succeeded
from .._compile.scopes import call_scope
from .._numerics.types import Numbers
from .._warn import warn
from ..analysis._measure import is_better_high, measure
from ..analysis._ranking import NEAR_LIMITS, VERDICTS, ends_well, ranked
from ..simulation._loop import ClosedLoop
from ..studies._progress import progress_line
from ..studies._study import as_metrics
from ..studies._target import Buildable, calling_builder_if_needed
from ._limits import OWN_LIMITS, with_own_limits
from ._search import evolve, sweep_at
from ._setup import Setup

_METRIC = "the metric"


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """The worst point that `worst_case` saw.

    Attributes:
        params: Its parameters by name, as floats or NumPy arrays.
        value: The metric there. It is infinite if the run overflowed, and NaN if it failed.
        loop: The loop with those parameters, or None if they give no valid one.
        status: The `Status` of that point.
        stopped: Why the search ended: `"converged"`, `"failure"` or `"iterations"`.
    """

    params: dict[str, Any]
    value: float
    loop: ClosedLoop | None = dataclasses.field(repr=False)
    status: Status
    stopped: str


@calling_builder_if_needed
@call_scope()
def worst_case(
    target: Buildable,
    bounds: Mapping[str, Any],
    metric: Any = "spectral_radius",
    *,
    steps: int | None = None,
    duration: Numbers = None,
    least: bool | None = None,
    iterations: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> WorstCase:
    """Search a box of parameters for the largest value of a metric.

    It is a search and no proof: a narrow peak can be missed. It starts from the target's own
    values, the box's corners if it has at most 32, and points spread over it, and goes on by
    differential evolution. A loop that fails, or ends outside its limits, is worse than any other,
    and comes with a warning. Verdicts rank from converged over settling, undecided, oscillating and
    diverged to failed.

    Args:
        target, bounds, steps, duration: As in `tune`.
        metric: Any that `sweep` takes. Of an array, the worst entry counts.
        least: Whether the least value is the worst. By default that holds for `"decay_rate"`
            and the proofs.
        iterations: The most generations, each a sweep of 128 points.

    >>> worst = fes.worst_case(fes.scenarios.siso(), {"tau": (2.0, 8.0)})
    >>> round(worst.params["tau"], 2), round(worst.value, 3)
    (3.24, 1.031)
    """
    iterations, given = as_count("iterations", iterations), as_metrics({_METRIC: metric})[_METRIC]
    metrics = {_METRIC: ranked(given)}
    sign = -1 if (is_better_high(metrics[_METRIC]) if least is None else least) else 1
    found: list[tuple[tuple[int, float], np.ndarray, int]] = []

    def merits(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid = sweep_at(setup, points, (steps, duration), metrics)
        values = (sign * grid[_METRIC].values.astype(float)).reshape(len(points), -1).max(axis=1)
        status = grid.status.values
        has_failed = ~succeeded(status) | np.isnan(values)
        is_sound = ends_well(status)
        if OWN_LIMITS.key in grid:  # a softened run may have come back within its limits, or not
            is_outside = grid[OWN_LIMITS.key].values > NEAR_LIMITS
            is_sound &= ~(is_outside & (status == Status.SOFTENED))
        tier = np.where(has_failed, -1, 1 * is_sound)
        value = np.where(has_failed, 0.0, -values)
        i = np.lexsort((value, tier))[0]
        found.append(((tier[i], value[i]), points[i], status[i]))
        advance(1)
        return tier, value

    with progress_line(iterations, 0, "it", shown=progress) as advance:
        setup = Setup(target, bounds, None, {})
        metrics = with_own_limits((), metrics, setup.family.member)[1]
        converged = evolve(setup, merits, iterations, seed)
    (tier, value), point, code = min(found, key=lambda entry: entry[0])
    params, status = setup.params_at(point), Status(int(code))
    if tier >= 0:
        stopped = "failure" if tier == 0 else "converged" if converged else "iterations"
        worst = -sign * value if metrics[_METRIC] is given else VERDICTS[int(-sign * value)]
        if tier == 0:
            warn(f"The worst case ends badly, at {params}. {status.message}")
        return WorstCase(params, float(worst), setup.loop_with(params), status, stopped)
    cause = "The metric is NaN." if succeeded(status) else status.message
    warn(f"The worst case fails, at {params}. {cause}")
    try:
        loop = setup.loop_with(params)
    except ValueError:
        loop = None
    value = sign * np.inf if status == Status.NONFINITE else np.nan
    if metrics[_METRIC] is not given and loop is not None:
        value = float(measure(loop, given, steps, duration=duration))
    return WorstCase(params, value, loop, status, "failure")
