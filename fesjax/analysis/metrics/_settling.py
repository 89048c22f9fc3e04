"""Settling time."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.linalg import norm, total
from ..._numerics.precision import epsilon
from ..._numerics.types import StatusCode
from ._base import AbstractMetric, Sample


@final
class SettlingTime(AbstractMetric):
    """The time from which ‖y - y*‖ stays within `band` times its peak.

    It is infinite if the error was still outside the band in the last tenth of the run, since a
    lasting oscillation passes through the band too. Under `Sampled` it is the time of a sample.

    >>> loop, settling = fes.scenarios.siso(tau=5.0), fes.metrics.SettlingTime(0.02)
    >>> round(float(fes.measure(loop, settling, steps=40)), 2)
    26.2
    """

    band: float = eqx.field(static=True, default=0.02, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.band < 1:
            raise ValueError(f"band must lie between 0 and 1, but is {self.band}.")

    def init(self, sample: Sample) -> tuple[Array, Array]:
        return self.update((jnp.zeros(()), jnp.zeros(())), sample)

    def update(self, accumulator: tuple[Array, Array], sample: Sample) -> tuple[Array, Array]:
        peak, settled_at = accumulator
        error = norm(sample.y - sample.reference.y)
        peak = jnp.maximum(peak, error)
        inside = error <= self.band * peak + 100 * epsilon() * norm(sample.y)
        return peak, jnp.where(inside, settled_at, sample.k + 1)

    def result(self, accumulator: tuple[Array, Array], last: Sample, status: StatusCode) -> Array:
        settled_at = accumulator[1]
        return jnp.where(settled_at <= 0.9 * last.steps, settled_at * last.loop.tau, jnp.inf)


def squared_error(sample: Sample) -> Array:
    """‖y - y*‖², less what rounding explains."""
    return total((sample.y - sample.reference.y) ** 2) - total((100 * epsilon() * sample.y) ** 2)
