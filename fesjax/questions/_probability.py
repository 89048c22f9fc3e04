"""The chance that an uncertain loop is unstable."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool

from .._arguments.status import Status
from .._numerics.types import Numbers
from .._warn import warn
from ..studies._draws import sample
from ..studies._target import Buildable
from ..sweeps._sweep import sweep
from ._criterion import Criterion
from ._statistics import binomial_interval, drivers_of, entries_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_UNDECIDED = "The run is too short to tell, or the metric is NaN, or within rounding of the level."


@dataclasses.dataclass(frozen=True)
class Probability:
    """The result of `probability`.

    Attributes:
        event: What it is the chance of, in words.
        value: The share of the draws that are on the bad side, or have failed.
        interval: It holds the true chance in at least 95 % of such studies. Its lower end counts
            failed draws as good, and its upper end as bad.
        count: How many loops were drawn.
        failed: How many had no answer. `grid.status` gives the causes.
        drivers: For each number that was drawn, the share of the outcome's variance that it
            explains by itself, from the largest down.
        is_bad: For each draw, whether it counts in `value`.
        draws: The values, as axes for `sweep` or for `over=` in `tune` and `compare`.
        grid: The sweep over them.
    """

    event: str
    value: float
    interval: tuple[float, float]
    count: int
    failed: int
    drivers: dict[str, float] = dataclasses.field(repr=False)
    is_bad: Bool[np.ndarray, " count"] = dataclasses.field(repr=False)
    draws: dict[tuple[str, ...], Any] = dataclasses.field(repr=False)
    grid: "xr.Dataset" = dataclasses.field(repr=False)

    def plot(self, **options: Any) -> "Figure":
        """The chance against each parameter, by `plot.probability`."""
        from ..plot import probability

        return probability(self, **options)


def probability(
    target: Buildable,
    distributions: Mapping[Any, Any],
    count: int = 4096,
    *,
    metric: Any = "spectral_radius",
    level: float | None = None,
    below: bool | None = None,
    steps: int | None = None,
    duration: Numbers = None,
    seed: int = 0,
    **options: Any,
) -> Probability:
    """The chance that the spectral radius is 1 or more, or that another metric passes a level.

    The draws are independent, so the number of bad ones is binomial, and the interval is Clopper
    and Pearson's. If none of n is bad, it reaches from 0 to about 3.7 / n.

    Args:
        target: A loop or a function that builds one, as in `sweep`.
        distributions: SciPy's, or bounds, by name, as in `sample`.
        metric: Any that `sweep` takes. Of an array, the worst entry counts. Under `"verdict"`, a
            run that oscillates or diverges is bad, and one that is undecided has failed.
        level: The default is 1 for a radius, and 0 for the decay rate and the proofs. For these
            the level itself is bad too.
        below: Whether the bad side is below the level. By default that holds for `"decay_rate"`
            and the proofs.
        steps, duration: The horizon of a metric that needs a run.
        options: `store`, `client`, `progress` and the like, as in `sweep`.

    >>> from scipy import stats
    >>> risk = fes.probability(fes.scenarios.siso, {"damping": stats.norm(0.5, 0.01)}, 1000)
    >>> risk.value, round(risk.interval[1], 4)
    (0.0, 0.0037)
    """
    criterion = Criterion.of(metric, level, below)
    draws = sample(distributions, count, seed=seed, independent=True)
    grid = sweep(target, draws, steps, criterion.metrics, duration=duration, paired=True, **options)
    excess = criterion.excess(grid)
    is_bad, count = ~(excess < 0), len(excess)
    has_failed = is_bad & ~(excess > 2 * criterion.rounding)
    if failed := int(has_failed.sum()):
        status = Status(int(np.bincount(grid.status.values[has_failed]).argmax()))
        cause = _UNDECIDED if status == Status.OK else status.message
        warn(f"{failed:,} of {count:,} draws have no answer, and count as bad. {cause}")
    lower = binomial_interval(is_bad.sum() - failed, count)[0]
    interval = float(lower), float(binomial_interval(is_bad.sum(), count)[1])
    drivers = drivers_of(entries_of(grid), is_bad)
    return Probability(
        criterion.event, float(is_bad.mean()), interval, count, failed, drivers, is_bad, draws, grid
    )
