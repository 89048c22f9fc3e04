"""A function on a panel of time, known at the seven Gauss-Lobatto nodes.

Their gaps are irrational, so no oscillation looks the same at all of them.
"""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .linalg import clip
from .types import Scalar, Vector

AtNodes = Float[Array, "7 size"]

_ROOTS = np.r_[-1.0, legendre.Legendre.basis(6).deriv().roots().real, 1.0]
NODES = (_ROOTS + 1) / 2  # as fractions of the panel
_TO_POWERS = np.linalg.inv(np.vander(_ROOTS, increasing=True))
_TO_SERIES = np.linalg.inv(legendre.legvander(_ROOTS, 6))


def weighted(weights: np.ndarray, values: Iterable[Array]) -> Array:
    """Written out, so that it fuses over a batch."""
    first, *rest = (
        float(w) * row for w, row in zip(weights, values, strict=True) if abs(w) > 1e-14
    )
    return sum(rest, first)


def mean(values: AtNodes) -> Vector:
    """It is exact up to degree 11."""
    return weighted(_TO_SERIES[0], values)


def interpolant(values: Vector) -> Callable[[Scalar], Scalar]:
    """The polynomial through them, as a function of the fraction of the panel."""
    *lower, top = (weighted(row, values) for row in _TO_POWERS)
    return lambda s: functools.reduce(lambda sum, term: sum * (2 * s - 1) + term, lower[::-1], top)


def roughness(values: AtNodes, weights: dict[int, float]) -> Vector:
    """A weighted sum of the sizes of the Legendre terms of these degrees."""
    first, *rest = (w * jnp.abs(weighted(_TO_SERIES[n], values)) for n, w in weights.items())
    return sum(rest, first)


def peak(values: AtNodes) -> Vector:
    """The highest point of the parabolas through three neighbouring nodes."""
    highest = jnp.maximum(values[0], values[-1])
    for i in range(1, len(NODES) - 1):
        gaps, near = NODES[i - 1 : i + 2] - NODES[i], values[i - 1 : i + 2]
        slope, bend = (weighted(row, near) for row in np.linalg.inv(np.vander(gaps, 3, True))[1:])
        top = clip(-slope / jnp.where(bend < 0, 2 * bend, jnp.inf), float(gaps[0]), float(gaps[2]))
        top = lax.stop_gradient(top)  # at the top, the value has no slope in the place
        highest = jnp.maximum(highest, values[i] + top * (slope + top * bend))
    return highest
