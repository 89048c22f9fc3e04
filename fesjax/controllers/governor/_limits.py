"""The limits on y, and the room that they leave for a step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import TINY, clip, matmul, matvec
from ..._numerics.precision import epsilon
from ..._numerics.structure import namespace
from ..._numerics.types import Flag, Input, Matrix, Output, State
from ...problems._sets import Box, Rows
from ._forecast import DRIFT, Forecast

# The least and the most that y - C x can be, were w at the middle of its range.
Offsets = Float[Array, "2 ny"]


class Room(NamedTuple):
    """Bounds on a step d. Those on the way always admit d = 0."""

    on_the_way: Rows
    at_rest: Rows
    slack: Output  # what rounding and an unnoticed drift may explain
    is_left: Flag  # whether a held input is known to keep y within the limits
    strictly: Rows  # on the way, for a step after which that is known

    def admits(self, step: Input) -> Flag:
        A, lower, upper = self.strictly
        return jnp.all((lower <= matvec(A, step)) & (matvec(A, step) <= upper))

    def leaving(self, resolution: Input | float) -> "Room":
        """With room on the way for a step that is off by so much."""
        A, lower, upper = self.on_the_way
        kept = (jnp.abs(A) * resolution).sum(axis=1)
        rows = Rows(A, jnp.minimum(lower + kept, 0.0), jnp.maximum(upper - kept, 0.0))
        return self._replace(on_the_way=rows)

    def rests_within(self, step: Input) -> Flag:
        A, lower, upper = self.at_rest
        return jnp.all(jnp.maximum(lower - matvec(A, step), matvec(A, step) - upper) <= self.slack)


class Margins(NamedTuple):
    lower: Output
    upper: Output
    margin: Output
    swing: Output  # the most that w can move y

    @classmethod
    def of(cls, box: Box, margin: Array | None, w_bound: Array | None, gains: Matrix) -> "Margins":
        """`gains` has what a unit of each w can do to each y."""
        xp, ny = namespace(box, margin, w_bound, gains), len(gains)
        lower, upper = (xp.broadcast_to(bound, (ny,)) for bound in box.entry_bounds())
        if margin is None:
            low, high = (xp.where(xp.isfinite(bound), bound, 0.0) for bound in (lower, upper))
            is_free = (lower == -np.inf) & (upper == np.inf)
            margin = xp.where(is_free, 1.0, 0.01 * xp.abs(high - low))
        swing = xp.zeros_like(lower)
        if w_bound is not None:
            swing = xp.sum(xp.asarray(gains) * xp.asarray(w_bound), axis=1)
        return cls(lower, upper, xp.broadcast_to(margin, (ny,)), swing)

    @property
    def binds(self) -> Bool[Array, " ny"]:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @property
    def inset(self) -> Output:
        """How far inside the limits y rests under a constant w."""
        return self.margin + 2 * self.swing

    def offsets_from(self, offset: Output) -> Offsets:
        return offset + jnp.stack([-self.swing, self.swing])

    def narrowed(self, known: Offsets, seen: Offsets, terms: Output) -> tuple[Offsets, Flag]:
        """What both allow, and whether they disagree beyond the rounding of `terms`."""
        low, high = jnp.maximum(known[0], seen[0]), jnp.minimum(known[1], seen[1])
        return jnp.stack([low, high]), jnp.any(self.binds & (low - high > self._slack(terms)))

    def are_kept(self, y: Output, noise: Output) -> Flag:
        """Whether the true y is within them, and its measurement as good as exact."""
        slack = self._slack(jnp.abs(y))
        beyond = jnp.maximum(self.lower - y, y - self.upper)
        return ~jnp.any(self.binds & ((beyond > slack) | (jnp.abs(noise) > slack)))

    def _slack(self, terms: Output) -> Output:
        return DRIFT * self.margin + 64 * epsilon() * terms

    def room(self, forecast: Forecast, u: Input, unsettled: State, offsets: Offsets) -> Room:
        """Given the input so far, and the model's distance from rest under it."""
        settled = matvec(forecast.S, u) + offsets + jnp.stack([-self.swing, self.swing])
        slack = self._slack(matvec(jnp.abs(forecast.S), jnp.abs(u)) + jnp.abs(settled).max(axis=0))
        down, up = self.lower - settled[0], self.upper - settled[1]
        at_rest = Rows(forecast.S, down + self.margin, up - self.margin)
        free = _weighted(forecast.free, unsettled)
        guard, allowed = forecast.gap + 2 * DRIFT * self.margin, slack[:, None]
        fall, rise = (down + guard)[:, None] - free, (up - guard)[:, None] - free
        is_left = jnp.all((fall <= allowed) & (rise >= -allowed))
        strictly = (fall - allowed).ravel(), (rise + allowed).ravel()
        # A row that is lost anyway must not keep y from coming back by way of an inverse response.
        too_low, too_high = at_rest.lower[:, None] > allowed, at_rest.upper[:, None] < -allowed
        fall = jnp.where(too_low & (fall > allowed), -jnp.inf, clip(fall, -np.inf, 0.0))
        rise = jnp.where(too_high & (rise < -allowed), jnp.inf, clip(rise, 0.0, np.inf))
        forced = forecast.forced.reshape(len(u), fall.size).T
        on_the_way = Rows(forced, fall.ravel(), rise.ravel())
        return Room(on_the_way, at_rest, slack, is_left, Rows(forced, *strictly))


def _weighted(layers: Array, weights: State) -> Array:
    """Written out for a few states, so that a batch never stores its rows."""
    if len(weights) > TINY:
        return matmul(layers.T, weights).T
    return sum(
        (layer * weight for layer, weight in zip(layers, weights, strict=True)), jnp.zeros(())
    )
