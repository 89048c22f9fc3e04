"""A function of the samples over time, on times that loops of different periods share."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arguments.convert import as_choice
from .._arguments.parametric import as_function
from .._numerics.precision import by_precision, float_type
from .._numerics.types import Scalar, StatusCode
from ..analysis.metrics._base import AbstractMetric, Sample
from ..analysis.metrics._named import NAMED_METRICS
from ..simulation._horizon import periods_within
from ..studies._study import named_metrics

Summary = Literal["mean", "peak", "sum"]

_MOST_TIMES = 1000
# Each takes its function from a named metric.
_NAMED: dict[str, tuple[str, Summary]] = {
    "cost": ("cost", "mean"),
    "regret": ("regret", "mean"),
    "cumulative_regret": ("regret", "sum"),
    "error": ("final_error", "mean"),
    "violation": ("final_violation", "peak"),
}


class Times(NamedTuple):
    """From 0 in `intervals` of one `width`, of which the last may be cut short by the `end`."""

    width: float
    intervals: int
    end: float

    @classmethod
    def within(cls, duration: float, shortest_period: float) -> "Times":
        periods = periods_within(duration, shortest_period)
        width = shortest_period * math.ceil(periods / _MOST_TIMES)
        return cls(width, math.ceil(duration / width * (1 - by_precision(1e-12, 1e-6))), duration)

    @property
    def values(self) -> Float[np.ndarray, " times"]:
        return np.minimum(self.width * np.arange(self.intervals + 1), self.end)


@final
class Curve(AbstractMetric):
    """At each time, a summary of the samples since the time before. If none, the last value."""

    fn: Callable[[Sample], Any]
    width: Scalar
    intervals: int = eqx.field(static=True)
    summary: Summary = eqx.field(static=True)

    def _value(self, sample: Sample) -> Scalar:
        value = jnp.asarray(self.fn(sample), dtype=float)
        if value.size != 1 and self.summary != "peak":
            raise ValueError(f"A curve's function must give one number, not shape {value.shape}.")
        return value.max()

    def init(self, sample: Sample) -> PyTree:
        zeros = jnp.zeros(self.intervals + 1)
        first = self._value(sample)
        return zeros if self.summary == "sum" else zeros.at[0].set(first), zeros.at[0].set(1)

    def update(self, accumulator: PyTree, sample: Sample) -> PyTree:
        (values, counts), value = accumulator, self._value(sample)
        place = jnp.ceil(sample.t / self.width * (1 - by_precision(1e-12, 1e-6))).astype(int)
        place = place.clip(0, self.intervals)
        values = (
            values.at[place].max(value) if self.summary == "peak" else values.at[place].add(value)
        )
        return values, counts.at[place].add(1)

    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        values, counts = accumulator
        if self.summary == "sum":
            return jnp.cumsum(values) * last.loop.tau
        latest = lax.cummax(jnp.where(counts > 0, jnp.arange(len(counts)), 0))
        return values[latest] / (counts[latest] if self.summary == "mean" else 1)


def as_curves(curves: Any, times: Times) -> dict[str, Curve]:
    """Names and functions of the sample, by the name of their variable."""

    def curve(given: Any) -> Curve:
        summary: Summary = "mean"
        if isinstance(given, str):
            metric, summary = _NAMED[as_choice("curve", given, _NAMED)]
            given = NAMED_METRICS[metric].fn  # type: ignore[attr-defined]
        width: Any = np.asarray(times.width, float_type())
        return Curve(as_function("A curve", given), width, times.intervals, summary)

    named: Mapping[str, Any] = named_metrics(curves) if curves else {}
    return {f"{name}_curve": curve(given) for name, given in named.items()}
