"""When an error last left its band, which is a share of its peak.

The peak so far will do: the error is outside the band when it reaches its final peak, so all that
was judged before that is overruled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics import lobatto
from ..._numerics.lobatto import NODES, AtNodes
from ..._numerics.types import Scalar, Vector

_GRID = 128  # points of the last panel, between two of which the crossing is then found


class Excursions(NamedTuple):
    """For each squared error, its peak and the last panel in which it was outside its band."""

    peak: Vector
    nodes: AtNodes
    start: Vector
    length: Vector

    @classmethod
    def none(cls, count: int) -> "Excursions":
        zero = jnp.zeros(count)
        return cls(zero, jnp.zeros((len(NODES), count)), zero, zero)

    def after(
        self, is_outside: Array, nodes: AtNodes, start: Scalar, length: Scalar
    ) -> "Excursions":
        later = zip((nodes, start, length), self[1:], strict=True)
        return Excursions(self.peak, *(jnp.where(is_outside, new, old) for new, old in later))

    def ends(self, shares: np.ndarray) -> Vector:
        """The times from which each stays within that share of its peak."""
        return self.start + self.length * jax.vmap(_last_crossing, 1)(
            self.nodes - shares * self.peak
        )


def _last_crossing(excess: Vector) -> Scalar:
    """As a fraction of the panel."""
    curve = lobatto.interpolant(excess)

    def scanned(i: Array, best: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        """If the error only grazes the band, the highest point stands for the last one outside."""
        value = lax.stop_gradient(curve(i / _GRID))
        takes = (value > 0) | (value >= best[1])
        return jnp.where(takes, i / _GRID, best[0]), jnp.maximum(value, best[1])

    start = jnp.zeros(()), jnp.full((), -jnp.inf)
    left = lax.scan(lambda b, i: (scanned(i, b), None), start, jnp.arange(_GRID + 1.0))[0][0]
    here, there = curve(left), curve(left + 1 / _GRID)
    crosses = (here > 0) & (there <= 0) & (left < 1)
    near = lax.stop_gradient(left + jnp.where(crosses, here / (here - there), 0.0) / _GRID)
    # A Newton step, which also gives the crossing its derivative.
    value, slope = jax.jvp(curve, (near,), (jnp.ones_like(near),))
    is_steep = crosses & (_GRID * jnp.abs(value) < -slope)
    return near - jnp.where(is_steep, value, 0.0) / lax.stop_gradient(
        jnp.where(is_steep, slope, 1.0)
    )
