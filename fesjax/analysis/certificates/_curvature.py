"""Tests of a user's claim that the cost's Hessian in y stays within a range.

They can refute it, but not confirm it. They look along lines through the loop's point of rest:
at several distances, and on both sides of each place where the slope changes its formula.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics.linalg import norm
from ..._numerics.scaling import or_else, uneven
from ..._numerics.switches import Kind, Switches, first_change
from ..._numerics.types import Count, Flag, Output, Scalar, Vector
from ._algebra import is_definite, symmetric

_DISTANCES = np.r_[np.geomspace(1e-6, 1e-1, 16), np.linspace(0.1, 2, 96), np.geomspace(2, 1e6, 18)]
_MOST_CHANGES = 256

Slope = Callable[[Output], Output]


def hidden_jump(slope: Slope, y: Output) -> str | None:
    """An operation by which the slope may jump, at places that cannot be found."""
    return Switches(slope, y).unfound(Kind.JUMP, Kind.TIE)


def keeps_range(slope: Slope, rest: Output, curvature: Vector) -> Flag:
    def at_point(y: Output) -> Flag:
        hessian, identity = symmetric(jax.jacfwd(slope)(y)), np.eye(len(y))
        least, most = curvature + 1e-9 * curvature[1] * np.array([-1, 1])
        is_within = is_definite(hessian - least * identity) & is_definite(most * identity - hessian)
        return is_within | jnp.isnan(hessian).any()

    count = len(rest)
    lines = np.vstack([uneven(count), uneven(count) * (-1) ** np.arange(count), np.eye(count)[:8]])
    lines = np.unique(np.vstack([lines, -lines]), axis=0) * or_else(jnp.abs(rest), 1.0)
    # About zero too, where many costs have their sharpest bend.
    near = [origin + _DISTANCES[:, None, None] * lines for origin in (rest, 0 * rest)]
    points = jnp.vstack([rest, 0 * rest, *(rows.reshape(-1, count) for rows in near)])
    switches = Switches(slope, rest)

    def along(line: Output) -> Flag:
        def point(s: Scalar) -> Output:
            return rest + (s - 1) * line

        def past_change(carry: tuple[Count, Scalar, Flag]) -> tuple[Count, Scalar, Flag]:
            ends = first_change(
                lambda s: switches.branches(point(s), only_monotone=True), carry[1], far
            )
            # Slightly apart, since the slope on a kink itself may be neither side's.
            before, after = point(ends[0] * (1 - 1e-9)), point(ends[1] * (1 + 1e-9))
            first, second = slope(before), slope(after)
            allowed = 1.01 * curvature[1] * norm(after - before) + 1e-12 * (
                norm(first) + norm(second)
            )
            holds = ~(norm(second - first) > allowed) & at_point(before) & at_point(after)
            return carry[0] + 1, ends[1], holds | (ends[0] == far)

        start = jnp.int32(0), jnp.full((), 1 - 1e-6), jnp.array(True)
        return lax.while_loop(
            lambda c: c[2] & (c[1] < far) & (c[0] < _MOST_CHANGES), past_change, start
        )[2]

    far = jnp.full((), 1e12)
    return jax.vmap(at_point)(points).all() & jax.vmap(along)(lines).all()
