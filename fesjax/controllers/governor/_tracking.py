"""The governor's model, as it follows the plant from one reading to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._numerics.expm import expm
from ..._numerics.linalg import matvec
from ..._numerics.loops import select
from ..._numerics.scaling import or_else
from ..._numerics.types import Flag, Input, Matrix, Output, Scalar, State
from ...plants._linear import LinearPlant
from ._forecast import Forecast
from ._limits import Margins, Offsets

JITTER = 0.0101  # by which a live period may be longer or shorter than is stated


class Tracked(NamedTuple):
    """The model at a reading, and what that tells of y - C x."""

    x: State
    unsettled: State  # its distance from rest
    seen: Offsets
    narrowed: Offsets  # with what was known before
    contradicts: Flag


def tracked(
    model: LinearPlant,
    limits: Margins,
    forecast: Forecast,
    before: tuple[State, Offsets, Flag],
    u: Input,
    y: Output,
) -> Tracked:
    """From the last x and offsets, and whether those are known, after u was held."""
    (x, known, is_known), rest = before, matvec(forecast.X, u)

    def after(transition: Matrix) -> Tracked:
        unsettled = matvec(transition, x - rest)
        now = rest + unsettled
        seen = limits.offsets_from(y - matvec(model.C, now))
        terms = jnp.abs(y) + matvec(jnp.abs(model.C), jnp.abs(now))
        narrowed, contradicts = limits.narrowed(known, seen, terms)
        return Tracked(now, unsettled, seen, narrowed, is_known & contradicts)

    stated = after(forecast.transition)
    if forecast.lived is None:
        return stated
    length, weights = forecast.lived.length, jnp.where(limits.binds, 1 / limits.margin, 0.0)

    def retimed(_: object, so_far: tuple[Scalar, Tracked]) -> tuple[Scalar, Tracked]:
        """A Gauss-Newton step towards the length of the period that explains the reading."""
        delay, (_, unsettled, seen, *_) = so_far
        miss = jnp.maximum(seen[0] - known[1], 0.0) + jnp.minimum(seen[1] - known[0], 0.0)
        slope = weights * matvec(model.C, matvec(model.A, unsettled))
        delay += (slope * weights * miss).sum() / or_else((slope**2).sum(), 1.0)
        delay = jnp.clip(delay, -JITTER * length, JITTER * length)
        return delay, after(expm(model.A * (length + delay)))

    def explained() -> Tracked:
        found = lax.fori_loop(0, 4, retimed, (jnp.zeros_like(length), stated))[1]
        return select(found.contradicts, stated, found)

    return lax.cond(stated.contradicts, explained, lambda: stated)
