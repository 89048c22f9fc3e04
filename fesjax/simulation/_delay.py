"""Dead time. Under a hold, a channel switches once a period, from one past input to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.precision import just_after
from .._numerics.structure import namespace
from .._numerics.types import Input, Scalar, Vector
from ..plants._base import AbstractPlant

Past = Float[Array, "history nu"]  # u[k-1], u[k-2], and so on


class Channels(NamedTuple):
    """Input i of `plant` is u[sources[i]], delayed by delays[i], or all by one number."""

    plant: AbstractPlant
    sources: np.ndarray
    delays: Array


def channels_of(plant: AbstractPlant, delay: Array | None) -> Channels | None:
    """The plant's own dead times and those of its inputs together, or None if there are none."""
    if delay is not None and delay.shape not in ((), (plant.nu,)):
        raise ValueError(
            f"delay must be a number or have shape ({plant.nu},), but has {delay.shape}."
        )
    if (dead := plant.dead_times()) is None:
        return None if delay is None else Channels(plant, np.arange(plant.nu), delay)
    sources, xp = np.array(dead.sources), namespace(dead.delays, delay)
    added = 0.0 if delay is None else xp.broadcast_to(delay, (plant.nu,))[sources]
    return Channels(dead.plant, sources, xp.add(dead.delays, added))


def whole_periods(delays: Array, tau: Scalar) -> Array:
    """As floats. 0.3 / 0.1 counts as 3."""
    xp = namespace(delays, tau)
    return xp.floor(just_after(xp.divide(delays, tau)))


class DelayLine:
    """What each channel carries when, within any one period."""

    def __init__(self, channels: Channels, tau: Scalar) -> None:
        periods, self.sources = whole_periods(channels.delays, tau), channels.sources
        self.lags: Int[Array, " switches"] = jnp.atleast_1d(periods).astype(jnp.int32)
        share = jnp.atleast_1d(channels.delays - periods * tau)
        # Rounding may leave it just below zero, where it must still keep its derivative.
        self.offsets = share - lax.stop_gradient(jnp.minimum(share, 0.0))
        self.reached = just_after(self.offsets + channels.delays) - channels.delays
        before = jnp.tril(self.offsets[:, None] == self.offsets, -1)
        self.ranks = ((self.offsets[:, None] > self.offsets) | before).sum(axis=1)
        ranked = self.ranks == np.arange(len(self.ranks))[:, None]
        self.switches = jnp.where(ranked, self.offsets, 0.0).sum(axis=1)

    def _around_switch(self, u: Input, past: Past) -> tuple[Vector, Vector]:
        held = jnp.concatenate([u[None], past])
        old, new = (held.at[self.lags + i, self.sources].get(mode="clip") for i in (1, 0))
        return old, new

    def stretches(self, u: Input, past: Past) -> Float[Array, "switches+1 channels"]:
        """The channels from the sample on, and after each of the `switches`."""
        old, new = self._around_switch(u, past)
        return jnp.where(self.ranks < np.arange(len(self.ranks) + 1)[:, None], new, old)

    def just_before(self, offset: Scalar | None, u: Input, past: Past) -> Vector:
        """The channels up to `offset` after the sample, or up to the next sample."""
        old, new = self._around_switch(u, past)
        return new if offset is None else jnp.where(self.reached < offset, new, old)


def shifted(past: Past | None, u: Input) -> Past | None:
    return None if past is None else jnp.concatenate([u[None], past[:-1]])
