"""A function of the samples over time, on times that loops of different periods share."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments.convert import as_choice
from .._arguments.parametric import as_function
from .._numerics.precision import by_precision, float_type
from .._numerics.types import Scalar, StatusCode
from ..analysis.metrics._base import AbstractMetric, Sample
from ..analysis.metrics._named import NAMED_METRICS
from ..simulation._horizon import periods_within
from ..studies._study import named_metrics

Summary = Literal["mean", "peak", "integral"]

_MOST_TIMES = 1000
# Each takes its function from a named metric.
_NAMED: dict[str, tuple[str, Summary]] = {
    "cost": ("cost", "mean"),
    "regret": ("regret", "mean"),
    "cumulative_regret": ("regret", "integral"),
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


class _Kept(NamedTuple):
    values: Float[Array, " times"]
    weights: Float[Array, " times"]  # the samples' count, or for an integral the last one's value
    latest: Float[Array, " times"]  # the last sample's time, or -1
    integral: Scalar  # up to the next sample


@final
class Curve(AbstractMetric):
    """At each time, a summary of the samples since the time before. If none, the last holds."""

    fn: Callable[[Sample], Any]
    width: Scalar
    end: Scalar
    intervals: int = eqx.field(static=True)
    summary: Summary = eqx.field(static=True)

    def init(self, sample: Sample) -> _Kept:
        zeros = jnp.zeros(self.intervals + 1)
        return self.update(_Kept(zeros, zeros, zeros - 1, zeros[0]), sample)

    def update(self, accumulator: _Kept, sample: Sample) -> _Kept:
        values, weights, latest, integral = accumulator
        if (value := jnp.asarray(self.fn(sample), dtype=float)).size != 1:
            raise ValueError(f"A curve's function must give one number, not shape {value.shape}.")
        place = jnp.ceil(sample.t / self.width * (1 - by_precision(1e-12, 1e-6)))
        place, value = place.astype(int).clip(0, self.intervals), value.reshape(())
        if self.summary == "integral":
            values, weights = values.at[place].set(integral), weights.at[place].set(value)
            integral += value * sample.loop.tau
        elif self.summary == "mean":
            values, weights = values.at[place].add(value), weights.at[place].add(1)
        else:
            values = values.at[place].max(value)
        return _Kept(values, weights, latest.at[place].set(sample.t), integral)

    def result(self, accumulator: _Kept, last: Sample, status: StatusCode) -> Array:
        places = jnp.arange(self.intervals + 1)
        held = lax.cummax(jnp.where(accumulator.latest >= 0, places, 0))
        values, weights, latest = (entries[held] for entries in accumulator[:3])
        if self.summary == "integral":
            return values + weights * (jnp.minimum(places * self.width, self.end) - latest)
        return values / weights if self.summary == "mean" else values


def as_curves(curves: Any, times: Times) -> dict[str, Curve]:
    """Names and functions of the sample, by the name of their variable."""

    def curve(given: Any) -> Curve:
        summary: Summary = "mean"
        if isinstance(given, str):
            metric, summary = _NAMED[as_choice("curve", given, _NAMED)]
            given = NAMED_METRICS[metric].fn  # type: ignore[attr-defined]
        width, end = np.array([times.width, times.end], float_type())
        return Curve(as_function("A curve", given), width, end, times.intervals, summary)

    named: Mapping[str, Any] = named_metrics(curves) if curves else {}
    return {f"{name}_curve": curve(given) for name, given in named.items()}
