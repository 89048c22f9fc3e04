"""Sums of many terms that keep their digits."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .precision import by_precision
from .types import Flag


class Compensated(NamedTuple):
    """Kahan's sum: the value, and what rounding has added to it."""

    value: Array
    excess: Array


Sum: TypeAlias = Array | Compensated


def is_long(terms: float) -> bool:
    """Whether a plain sum may be off by over 1e-10, or 1e-4 in float32."""
    return terms > by_precision(2**20, 2**10)


def zero_sum(like: Array, long: bool) -> Sum:
    zero = jnp.zeros_like(like)
    return Compensated(zero, zero) if long else zero


def plus(total: Sum, term: Array, where: Flag | None = None) -> Sum:
    if not isinstance(total, Compensated):
        return total + term if where is None else jnp.where(where, total + term, total)
    term = (term if where is None else jnp.where(where, term, 0)) - total.excess
    value = total.value + term
    excess = lax.stop_gradient((value - total.value) - term)
    return Compensated(value, jnp.where(jnp.isfinite(excess), excess, 0))


def value_of(total: Sum) -> Array:
    return total.value if isinstance(total, Compensated) else total
