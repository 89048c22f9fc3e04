"""Metrics that reduce a function of the sample over the samples 1 to `steps`."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._arguments.parametric import as_function
from ..._numerics.linalg import root, total
from ..._numerics.sums import plus, value_of, zero_sum
from ..._numerics.types import StatusCode
from ._base import AbstractMetric, Sample


class _AbstractReduction(AbstractMetric):
    fn: Callable[[Sample], Any] = eqx.field(converter=lambda fn: as_function("fn", fn))
    units: str | None = eqx.field(static=True, default=None, kw_only=True)

    def _value(self, sample: Sample) -> Array:
        return jnp.asarray(self.fn(sample), dtype=float)

    def init(self, sample: Sample) -> PyTree:
        return zero_sum(self._value(sample), sample.is_long)

    def update(self, accumulator: PyTree, sample: Sample) -> PyTree:
        return plus(accumulator, self._value(sample))

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return value_of(accumulator)


@final
class Mean(_AbstractReduction):
    """The mean of `fn(sample)`. As with the other reductions, `units` labels the result in a sweep.

    >>> mean_time = fes.metrics.Mean(lambda sample: sample.t)
    >>> float(fes.measure(fes.scenarios.siso(tau=2.0), mean_time, steps=3))
    4.0
    """

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return value_of(accumulator) / last.steps


@final
class Integral(_AbstractReduction):
    """∫ fn dt over the whole run, as `Continuous` describes it.

    Under `Sampled` it is τ times the sum over the samples, which does not compare periods fairly.
    """

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return value_of(accumulator) * last.loop.tau


@final
class RootMeanSquare(_AbstractReduction):
    """The root of the mean of ‖fn(sample)‖²."""

    def _value(self, sample: Sample) -> Array:
        return total(jnp.ravel(super()._value(sample)) ** 2)

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return root(value_of(accumulator) / last.steps)


@final
class Max(_AbstractReduction):
    """The largest `fn(sample)`, entry by entry."""

    def init(self, sample: Sample) -> Array:
        return jnp.full_like(self._value(sample), -jnp.inf)

    def update(self, accumulator: PyTree, sample: Sample) -> Array:
        return jnp.maximum(accumulator, self._value(sample))


@final
class Final(_AbstractReduction):
    """`fn(sample)` at the last sample."""

    def update(self, accumulator: PyTree, sample: Sample) -> Array:
        return accumulator

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        return self._value(last)


def term_of(reduction: _AbstractReduction, sample: Sample) -> Array:
    """What the reduction sums, or takes the largest or the last of."""
    return reduction._value(sample)
