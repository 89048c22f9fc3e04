"""Which times a metric sees: all, or the samples alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple, NoReturn, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._numerics.linalg import root
from ..._numerics.precision import float_type
from ..._numerics.types import Scalar, StatusCode, Vector
from ._base import AbstractMetric, Sample
from ._named import NAMED_METRICS, as_fold
from ._reductions import Final, Integral, Max, Mean, RootMeanSquare, term_of
from ._settling import SettlingTime, squared_error

Reduction = Integral | Mean | RootMeanSquare | Max | Final | SettlingTime


@final
class Continuous(AbstractMetric):
    """A reduction over all times from 0 to the end T of the run, and not only over the samples.

    `Integral` becomes ∫ fn dt, `Mean` that over T, `RootMeanSquare` the root of the mean of ‖fn‖²,
    `Max` the highest value at any time, and `Final` the value as T is reached. T is `steps` τ, or
    exactly `duration`. `fn` sees the plant's present x, y and w, the input that the controller
    holds, and the equilibrium of that instant. `Integral`, `SettlingTime`, `"constraint_violation"`
    and `"mean_violation"` are continuous without this.

    Integrals are accurate to about 1e-6 of ∫ |fn| dt, and peaks to 1e-4 of fn's range, also where
    `fn` has kinks or jumps; in float32 both to 1e-3. The integrator's own error comes on top. On a
    linear plant, the integral of a quadratic `fn` is exact. A limit that is passed by less than
    1e-4 of the signal's swing may go unseen.

    Args:
        metric: One of these reductions, or the name of one, such as `"tracking_error"`.

    >>> loop, peak = fes.scenarios.siso(tau=5.0), fes.metrics.Max(lambda sample: sample.y[0])
    >>> [round(float(fes.measure(loop, m, 40)), 3) for m in (peak, fes.metrics.Continuous(peak))]
    [1.009, 1.155]
    """

    metric: Reduction

    def __init__(self, metric: str | AbstractMetric) -> None:
        reduction = sampled_version(as_fold(metric))
        if type(reduction) not in _GROUPS:
            kind = repr(metric) if isinstance(metric, str) else f"a {type(metric).__name__}"
            raise TypeError(
                "Continuous takes an Integral, a Mean, a RootMeanSquare, a Max, a Final or a "
                f"SettlingTime, or the name of one, but got {kind}."
            )
        self.metric = reduction  # type: ignore[assignment]

    @property
    def units(self) -> str | None:
        """Those of the reduction."""
        return getattr(self.metric, "units", None)

    def init(self, sample: Sample) -> PyTree:
        """It is no fold over the samples, so this raises, as `update` and `result` do."""
        _refuse()

    def update(self, accumulator: PyTree, sample: Sample) -> PyTree:
        """Raises."""
        _refuse()

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        """Raises."""
        _refuse()


def _refuse() -> NoReturn:
    raise TypeError(
        "A Continuous metric needs the run between its samples. Give it to measure, sweep or tune "
        "itself, and not within another metric."
    )


@final
class Sampled(AbstractMetric):
    """A metric over the samples 1 to `steps` alone, blind to what the plant does between them.

    It is cheaper than its continuous form, and is what a logger at the controller would show.

    Args:
        metric: One of `fesjax.metrics`, or the name of one, such as `"constraint_violation"`.

    >>> loop, time = fes.scenarios.siso(tau=2.0), fes.metrics.Integral(lambda sample: sample.t)
    >>> [round(float(fes.measure(loop, m, 2)), 9) for m in (time, fes.metrics.Sampled(time))]
    [8.0, 12.0]
    """

    metric: AbstractMetric

    def __init__(self, metric: str | AbstractMetric) -> None:
        self.metric = sampled_version(as_fold(metric))

    @property
    def units(self) -> str | None:
        """Those of the metric."""
        return getattr(self.metric, "units", None)

    def init(self, sample: Sample) -> PyTree:
        return self.metric.init(sample)

    def update(self, accumulator: PyTree, sample: Sample) -> PyTree:
        return self.metric.update(accumulator, sample)

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return self.metric.result(accumulator, last, status)


def as_metric(metric: object) -> AbstractMetric:
    """From a name or a metric, over the times that it sees by default."""
    fold = as_fold(metric)
    return Continuous(fold) if is_continuous_by_default(fold) else fold


def is_continuous_by_default(fold: object) -> bool:
    violations = (NAMED_METRICS[name] for name in ("constraint_violation", "mean_violation"))
    return isinstance(fold, Integral | SettlingTime) or any(fold is known for known in violations)


def sampled_version(metric: AbstractMetric) -> AbstractMetric:
    return metric.metric if isinstance(metric, Continuous | Sampled) else metric


def continuous_among(metrics: Mapping[str, object]) -> dict[str, Reduction]:
    return {name: m.metric for name, m in metrics.items() if isinstance(m, Continuous)}


class Terms(NamedTuple):
    """The entries of all the functions, by what is taken of them."""

    summed: Vector
    peaked: Vector
    last: Vector
    settling: Vector


_GROUPS = {Integral: 0, Mean: 0, RootMeanSquare: 0, Max: 1, Final: 2, SettlingTime: 3}


def _term(reduction: Reduction, sample: Sample) -> Array:
    is_settling = isinstance(reduction, SettlingTime)
    return squared_error(sample) if is_settling else term_of(reduction, sample)  # type: ignore[arg-type]


def squared_bands(reductions: Mapping[str, Reduction]) -> np.ndarray:
    bands = [own.band for own in reductions.values() if isinstance(own, SettlingTime)]
    return np.square(bands).astype(float_type())


def terms_at(reductions: Mapping[str, Reduction], sample: Sample) -> Terms:
    groups: list[list[Array]] = [[], [], [], []]
    for reduction in reductions.values():
        groups[_GROUPS[type(reduction)]].append(_term(reduction, sample).ravel())
    return Terms(*(jnp.concatenate(group) if group else jnp.zeros(0) for group in groups))


def results_from(
    reductions: Mapping[str, Reduction], totals: Terms, length: Scalar, example: Sample
) -> dict[str, Array]:
    """Given the integrals, peaks, last values and settling times of a run of that length."""
    left, results = list(totals), {}
    for name, reduction in reductions.items():
        kind, shape = type(reduction), _term(reduction, example).shape
        value, left[_GROUPS[kind]] = jnp.split(left[_GROUPS[kind]], [math.prod(shape)])
        value = value.reshape(shape) / (length if kind in (Mean, RootMeanSquare) else 1)
        value = jnp.where(value <= 0.9 * length, value, jnp.inf) if kind is SettlingTime else value
        results[name] = root(jnp.where(value < 0, 0.0, value)) if kind is RootMeanSquare else value
    return results
