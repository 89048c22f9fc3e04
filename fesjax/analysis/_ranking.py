"""The one rule for how a loop's ending counts, wherever loops are ranked."""

from typing import Any, NamedTuple, cast, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.status import Status, succeeded
from .._numerics.scaling import or_else
from .._numerics.types import Scalar, StatusCode
from ..simulation._ending import FinalLimits, limits_of
from .metrics._base import AbstractMetric, Sample
from .metrics._verdict import Convergence, Verdict

# From the best to the worst. Their codes are in another order, which files have fixed.
VERDICTS = (
    *(Verdict.CONVERGED, Verdict.SETTLING, Verdict.UNDECIDED),
    *(Verdict.OSCILLATING, Verdict.DIVERGED, Verdict.FAILED),
)
NEAR_LIMITS = 1e-3  # the most by which a tuned loop may end outside its limits, in their size


def ends_well(status: Any) -> Any:
    """Whether a loop may be called the best, or stable. Any other may still have numbers."""
    return succeeded(status) & (status != Status.OUTSIDE_LIMITS)


@final
class VerdictRank(AbstractMetric):
    """The verdict's place in `VERDICTS`, as a number that can be compared."""

    def init(self, sample: Sample) -> PyTree:
        return Convergence().init(sample)

    def update(self, accumulator: PyTree, sample: Sample) -> PyTree:
        return Convergence().update(accumulator, sample)

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return jnp.asarray(np.argsort(VERDICTS), float)[
            Convergence().result(accumulator, last, status)
        ]


def ranked(metric: object) -> object:
    return VerdictRank() if isinstance(metric, Convergence) else metric


class _Excess(NamedTuple):
    least: Scalar  # in the last quarter
    most: Scalar  # in all of the run


@final
class ExcessAtEnd(AbstractMetric):
    """How far a run ends outside its problem's limits, against them or its largest excess.

    The least excess in the last quarter counts, since noise and steps cross a limit now and then.
    It is above `NEAR_LIMITS` for a run that does not end well.
    """

    def init(self, sample: Sample) -> _Excess:
        return _Excess(jnp.full((), jnp.inf), jnp.zeros(()))

    def update(self, accumulator: _Excess, sample: Sample) -> _Excess:
        excess = _limits(sample).excess(sample.t, sample.y, sample.u)
        is_late = sample.k >= sample.steps - sample.steps // 4
        least = jnp.where(is_late & (excess < accumulator.least), excess, accumulator.least)
        return _Excess(least, jnp.maximum(accumulator.most, excess))

    def result(self, accumulator: _Excess, last: Sample, status: StatusCode) -> Array:
        size = jnp.maximum(accumulator.most, _limits(last).size(last.t, last.y, last.u))
        share = accumulator.least / or_else(size, 1.0)
        return share + jnp.where(ends_well(status) | (share > NEAR_LIMITS), 0.0, 2 * NEAR_LIMITS)


def _limits(sample: Sample) -> FinalLimits:
    return cast(FinalLimits, limits_of(sample.loop))
