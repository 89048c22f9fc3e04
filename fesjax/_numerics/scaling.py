"""Sizes and rates that do not depend on the units of a vector's entries."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .linalg import power_of_two
from .loops import short_loop
from .precision import epsilon, float_type
from .structure import namespace
from .types import Count, Flag, Matrix, Numbers, Vector


def own_rates(matrix: Float[Array, "*blocks n n"]) -> Float[Array, "*blocks n"]:
    """For each entry of x' = Mx, how fast it acts on itself, directly or through one other.

    Unlike a norm, this is the same in any units of x. If M is stable, the largest is within a
    factor n of its largest eigenvalue.
    """
    xp = namespace(matrix)
    return xp.sqrt(xp.abs(matrix * xp.swapaxes(matrix, -1, -2)).sum(axis=-1))


def condition(matrix: Numbers, inverse: Numbers) -> Numbers:
    """By how much a relative change of a row's entries moves the determinant, in any units."""
    xp = namespace(matrix, inverse)
    return xp.abs(matrix * xp.swapaxes(inverse, -1, -2)).sum(axis=-1).max(initial=0.0)


def is_singular(matrix: Numbers, inverse: Numbers) -> Flag:
    """Whether the rounding of its entries could make it so."""
    return ~(condition(matrix, inverse) * epsilon() < 0.05)


def or_else(size: Numbers, fallback: Numbers) -> Numbers:
    """`size` where it is positive and finite. A subnormal is zero to a CPU, and so to this too."""
    xp = namespace(size, fallback)
    return xp.where((size >= np.finfo(float_type()).tiny) & (size < np.inf), size, fallback)


def sizes_along(matrix: Matrix, axis: int) -> Matrix:
    """What to divide by, so that the largest entry along that axis is one. It has no derivative."""
    return or_else(jnp.abs(lax.stop_gradient(matrix)).max(axis, keepdims=True, initial=0.0), 1.0)


def uneven(size: int) -> np.ndarray:
    """Weights near one, in which symmetric terms do not cancel."""
    return (1 + 0.5 * np.cos(2.4 * np.arange(size) + 0.5)).astype(float_type())


def balancing(matrix: Matrix) -> Vector:
    """Units d in which no entry M[i, j] d[j] / d[i] is far above M's own rates.

    They are powers of two, and all one if M is well scaled as it is.
    """
    xp = namespace(matrix)
    relative = xp.abs(matrix) / or_else(8 * own_rates(matrix).max(initial=0.0), np.inf)

    def widen(carry: tuple[Count, Vector, Flag]) -> tuple[Count, Vector, Flag]:
        count, units, _ = carry
        needed = (relative * units).max(axis=1, initial=0.0)
        grows = needed > 2 * units
        return count + 1, xp.where(grows, needed, units), grows.any() & (count < len(matrix))

    carry = xp.asarray(0, np.int32), xp.ones(len(matrix), matrix.dtype), xp.asarray(True)
    if xp is jnp:
        return power_of_two(short_loop(lambda carry: carry[2], widen, carry, len(matrix) + 1)[1])
    while carry[2]:
        carry = widen(carry)
    return xp.exp2(xp.floor(xp.log2(carry[1])))


def balanced_inverse(matrix: np.ndarray) -> np.ndarray:
    """In NumPy, for a matrix whose rows and columns have the same units."""
    units = np.asarray(balancing(cast(Matrix, matrix)))
    return np.linalg.inv(matrix * units / units[:, None]) * units[:, None] / units
