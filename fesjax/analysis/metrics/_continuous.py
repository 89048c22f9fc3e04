"""Reductions over continuous time."""

import math
from collections.abc import Mapping
from typing import NamedTuple, NoReturn, final

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._numerics.linalg import root
from ..._numerics.types import Scalar, StatusCode, Vector
from ._base import AbstractMetric, Sample
from ._named import as_metric
from ._reductions import Final, Integral, Max, Mean, RootMeanSquare, term_of

Reduction = Integral | Mean | RootMeanSquare | Max | Final


@final
class Continuous(AbstractMetric):
    """A reduction over all times from 0 to the end T of the run, and not only over the samples.

    `Integral` becomes ∫ fn dt, `Mean` that over T, `RootMeanSquare` the root of the mean of ‖fn‖²,
    `Max` the highest value at any time, and `Final` the value as T is reached. T is `steps` τ, or
    exactly `duration`. `fn` sees the plant's present x, y and w, the input that the controller
    holds, and the equilibrium of that instant.

    Integrals are accurate to about 1e-6 of ∫ |fn| dt, and peaks to 1e-4 of fn's range, also where
    `fn` has kinks or jumps; in float32 both to 1e-3. The integrator's own error comes on top. On a
    linear plant, the integral of a quadratic `fn` is exact. A limit that is passed by less than
    1e-4 of the signal's swing may go unseen, and so may a narrow pulse in t within `fn`.

    Args:
        metric: One of these five reductions, or the name of one, such as `"tracking_error"`.

    >>> loop, peak = fes.scenarios.siso(tau=5.0), fes.metrics.Max(lambda sample: sample.y[0])
    >>> [round(float(fes.measure(loop, m, 40)), 3) for m in (peak, fes.metrics.Continuous(peak))]
    [1.009, 1.155]
    """

    metric: Reduction

    def __init__(self, metric: str | AbstractMetric) -> None:
        reduction = as_metric(metric)
        if type(reduction) not in _GROUPS:
            kind = repr(metric) if isinstance(metric, str) else f"a {type(metric).__name__}"
            raise TypeError(
                "Continuous takes an Integral, a Mean, a RootMeanSquare, a Max or a Final, or the "
                f"name of one, but got {kind}."
            )
        self.metric = reduction  # type: ignore[assignment]

    @property
    def units(self) -> str | None:
        """Those of the reduction."""
        return self.metric.units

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


def sampled_version(metric: AbstractMetric) -> AbstractMetric:
    return metric.metric if isinstance(metric, Continuous) else metric


def continuous_among(metrics: Mapping[str, object]) -> dict[str, Reduction]:
    return {name: m.metric for name, m in metrics.items() if isinstance(m, Continuous)}


class Terms(NamedTuple):
    """The entries of all the functions, by what is taken of them."""

    summed: Vector
    peaked: Vector
    last: Vector


_GROUPS = {Integral: 0, Mean: 0, RootMeanSquare: 0, Max: 1, Final: 2}


def terms_at(reductions: Mapping[str, Reduction], sample: Sample) -> Terms:
    groups: list[list[Array]] = [[], [], []]
    for reduction in reductions.values():
        groups[_GROUPS[type(reduction)]].append(term_of(reduction, sample).ravel())
    return Terms(*(jnp.concatenate(group) if group else jnp.zeros(0) for group in groups))


def results_from(
    reductions: Mapping[str, Reduction], totals: Terms, length: Scalar, example: Sample
) -> dict[str, Array]:
    """Given the integrals, the peaks and the last values over a run of that length."""
    left, results = list(totals), {}
    for name, reduction in reductions.items():
        kind, shape = type(reduction), term_of(reduction, example).shape
        value, left[_GROUPS[kind]] = jnp.split(left[_GROUPS[kind]], [math.prod(shape)])
        value = value.reshape(shape) / (length if kind in (Mean, RootMeanSquare) else 1)
        results[name] = root(jnp.where(value < 0, 0.0, value)) if kind is RootMeanSquare else value
    return results
