"""The least and the most that a signal is over a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._numerics.loops import undifferentiated
from .._numerics.precision import just_after
from .._numerics.types import Scalar
from ._base import AbstractSignal, Constant, Scaled, Stack, Sum, signals_in
from ._elementary import Sine, Step
from ._sampled import Samples

_POINTS = 33  # in each smooth piece, and in each quarter of a sine


def widened(span: Array, signal: AbstractSignal, t0: Scalar, t1: Scalar) -> Array:
    """The rows [least, most] of `span`, with what the signal does from t0 to t1."""
    periods = [part.period.min() for part in signals_in(signal) if isinstance(part, Sine)]

    def over_piece(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        t, (least, most) = carry
        longest = jnp.stack([t1 - t0, *(period / 4 for period in periods)]).min()
        end = jnp.minimum(jnp.minimum(t + longest, signal.next_jump(t)), t1)
        times = t + (end - t) * np.linspace(0, 1, _POINTS, dtype=t.dtype)
        piece = signal.piece(t)
        values = jax.vmap(lambda time: piece(time))(times).reshape(_POINTS, -1)
        ends = jnp.minimum(least, values.min(axis=0)), jnp.maximum(most, values.max(axis=0))
        return end, jnp.stack(ends)

    def walk(span: Array) -> Array:
        start = jnp.maximum(t0, 0.0), span
        return lax.while_loop(lambda carry: just_after(carry[0]) < t1, over_piece, start)[1]

    return undifferentiated(walk, span)


def extremes(signal: AbstractSignal) -> Array | None:
    """The rows [least, most] of bounds that hold at all times, or None if none are known."""
    if isinstance(signal, Sine):
        swing = jnp.abs(signal.amplitude) * jnp.ones(signal.shape)
        return jnp.stack([signal.offset - swing, signal.offset + swing])
    if isinstance(signal, Sum | Stack | Scaled):
        parts = [own for own in map(extremes, signal.parts) if own is not None]
        if len(parts) < len(signal.parts):
            return None
        placed = (jax.vmap(functools.partial(signal._place, i))(own) for i, own in enumerate(parts))
        ends = [jnp.stack([own.min(axis=0), own.max(axis=0)], axis=-1) for own in placed]
        return functools.reduce(jnp.add, ends).T
    if isinstance(signal, Step):
        levels = jnp.stack(jnp.broadcast_arrays(signal.before, signal.after))
    elif isinstance(signal, Samples):
        levels = signal.values
    elif isinstance(signal, Constant):
        levels = signal.value[None]
    else:
        return None
    return jnp.stack([levels.min(axis=0), levels.max(axis=0)])
