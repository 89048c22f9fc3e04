"""The matrix exponential and power, and tests of stability that need no eigenvalues."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .linalg import largest, matmul
from .loops import while_loop
from .precision import by_precision
from .scaling import or_else, own_rates
from .types import Count, Flag, Matrix

_MAX_SQUARINGS = 255  # badly matched units cost squarings, but no accuracy
POWER_BITS = 20
BOTTOM = 64  # halvings, after which a time is so short that exp(Ah) is I + Ah

Entry = TypeVar("Entry")


@jax.jit
def expm(matrix: Float[Array, "*blocks n n"]) -> Float[Array, "*blocks n n"]:
    """The matrix exponential, by a Taylor series and repeated squaring of exp(M) - I.

    Leaving the identity out keeps the slow modes of a stiff matrix from being rounded away, and
    unlike `jax.scipy.linalg.expm` it needs no factorisation, which is slow for tiny batched blocks.
    """
    size = lax.stop_gradient(largest(jnp.abs(matrix).sum(axis=-1)))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(4 * size)), 0)
    scaled = matrix * jnp.ldexp(jnp.ones_like(size), -squarings.astype(int))
    orders = jnp.arange(by_precision(12, 7), 1, -1, dtype=matrix.dtype)
    change, _ = lax.scan(lambda e, k: (scaled + matmul(scaled, e) / k, None), scaled, orders)

    _, change = while_loop(
        lambda carry: carry[0] < squarings,
        lambda carry: (carry[0] + 1, doubled(carry[1])),
        (jnp.zeros_like(squarings), change),
        _MAX_SQUARINGS,
    )
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    return jnp.where(squarings <= _MAX_SQUARINGS, identity + change, jnp.nan)


def doublings(
    double: Callable[[Entry], Entry],
    first: Entry,
    levels: int,
    kept: Callable[[Entry], Entry] = lambda entry: entry,
) -> Entry:
    """From an entry for the time 2 ** -`BOTTOM`. Row j is what is `kept` of that for 2 ** -j."""

    def next_level(entry: Entry, _: None) -> tuple[Entry, Entry]:
        return (entry := double(entry)), kept(entry)

    first = lax.scan(lambda entry, _: (double(entry), None), first, length=BOTTOM - levels)[0]
    return lax.scan(next_level, first, length=levels, reverse=True)[1]


def doubled(change: Array) -> Array:
    """From exp(M) - I to exp(2M) - I."""
    return 2 * change + matmul(change, change)


def is_hurwitz(matrix: Float[Array, "*blocks n n"]) -> Flag:
    """Whether x' = Mx decays, at a rate that rounding can tell from zero."""
    matrix = lax.stop_gradient(matrix)
    fastest = or_else(own_rates(matrix).max(axis=-1), 1.0)[..., None, None]
    return own_rates(expm(by_precision(2.0**44, 2.0**20) / fastest * matrix)).max() < 0.02


@jax.jit
def power(matrix: Matrix, exponent: Count) -> Matrix:
    """For an exponent below 2 ** `POWER_BITS`, which may be traced."""

    def next_bit(bit: Count, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        (total, square), left = carry, exponent >> bit
        total = jnp.where(left & 1, matmul(square, total), total)
        return total, jnp.where(left > 1, matmul(square, square), square)

    return lax.fori_loop(0, POWER_BITS, next_bit, (jnp.eye(len(matrix)), matrix))[0]


def is_schur(matrix: Matrix) -> Flag:
    """Whether x⁺ = Mx decays, at a rate that rounding can tell from zero."""
    squarings, matrix = int(by_precision(44, 20)), lax.stop_gradient(matrix)
    return own_rates(lax.fori_loop(0, squarings, lambda _, m: matmul(m, m), matrix)).max() < 0.02
