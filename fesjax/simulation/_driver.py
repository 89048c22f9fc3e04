"""The one loop over a run's periods. What it carries along, or keeps of each, is the caller's."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._numerics.loops import componentwise, counted_loop, recorded, select
from .._numerics.types import Count

Carry = TypeVar("Carry")
Period = Callable[[Carry, Count], tuple[Carry, PyTree]]

# Runs whose stored states exceed this many numbers are recomputed in pieces for the gradient.
_CHECKPOINT_ABOVE = 2**16


def run_periods(
    period: Period,
    start: Carry,
    steps: Count | int,
    *,
    limit: int | None = None,
    keeps_rows: bool = False,
    differentiable: bool = False,
    may_end_early: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan(period, start, range(steps))`, where `steps` may be traced.

    Args:
        limit: A bound on the steps, which rows, reverse mode and a GPU need.
        keeps_rows: Otherwise what `period` returns beside its carry is dropped.
        differentiable: In reverse too, if there is a limit. With rows, that is the steps.
        may_end_early: Whether to look, at each step, if the whole batch has ended.
    """
    if keeps_rows and differentiable:
        return lax.scan(period, start, jnp.arange(steps, dtype=jnp.int32))
    if keeps_rows:
        return recorded(period, start, steps, limit)  # type: ignore[arg-type]
    split, join = componentwise(start)

    def step(k: Count, parts: PyTree) -> PyTree:
        return split(period(join(parts), k)[0])

    if differentiable and limit is not None:
        return join(_checkpointed(step, split(start), steps, limit, may_end_early)), None
    return join(counted_loop(step, split(start), steps, limit)), None


def _checkpointed(
    step: Callable[[Count, PyTree], PyTree],
    carry: PyTree,
    steps: Count | int,
    limit: int,
    padded: bool,
) -> PyTree:
    def masked(carry: PyTree, k: Count) -> tuple[PyTree, None]:
        def taken() -> PyTree:
            return select(k < steps, step(jnp.minimum(k, steps - 1), carry), carry)

        return lax.cond(
            eqxi.unvmap_any(k < steps), taken, lambda: carry
        ) if padded else taken(), None

    if limit * sum(leaf.size for leaf in jax.tree.leaves(carry)) <= _CHECKPOINT_ABOVE:
        return lax.scan(masked, carry, jnp.arange(limit, dtype=jnp.int32))[0]
    width = math.isqrt(limit - 1) + 1
    pieces = jnp.arange(-(-limit // width) * width, dtype=jnp.int32).reshape(-1, width)
    piece = jax.checkpoint(lambda carry, ks: (lax.scan(masked, carry, ks)[0], None))
    return lax.scan(piece, carry, pieces)[0]
