"""The response of a linear plant to an arbitrary function of time.

The function is interpolated on intervals of length τ / 2^level, and the plant's exact response to
the interpolant comes from a table with one entry per level. So the number of intervals depends on
how rough the function is, and not on how stiff the plant is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev

from ..._arguments.status import Outcome, Status, fail_if
from ..._numerics.expm import BOTTOM, doubled, doublings, expm
from ..._numerics.linalg import matmul, matvec
from ..._numerics.loops import while_loop
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Scalar
from ...plants._base import LinearPart
from ...signals._base import AbstractSignal
from ._base import jump_limit

_DEGREE = 12
_MAX_INTERVALS = 65536

_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_HALVES = [chebyshev.chebvander((_NODES + side) / 2, _DEGREE) @ _TO_SERIES for side in (-1, 1)]
_TO_MEAN = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2


def _table(part: LinearPart, period: Scalar, depth: int) -> tuple[Array, Array]:
    """exp(Ah) - I, and the response to the value at each node, for levels 0 to `depth`."""
    first, second = (jnp.asarray(half, dtype=float) for half in _TO_HALVES)

    def double(entry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, response = entry
        early = matmul(response, first)
        carried = matmul(change, early.reshape(*change.shape[:-1], -1)).reshape(early.shape)
        return doubled(change), early + carried + matmul(response, second)

    h = period * 2.0**-BOTTOM
    entry = part.A * h, part.Bw[..., None] * jnp.asarray(_TO_MEAN, dtype=float) * h
    changes, responses = doublings(double, entry, depth + 1)
    return changes, responses.reshape(*changes.shape[:-1], -1)


def response_by_quadrature(
    part: LinearPart, nw: int, disturbance: AbstractSignal, period: Scalar
) -> Callable[[Scalar, Scalar], tuple[Array, Outcome]]:
    depth, tolerance = int(by_precision(44, 20)), by_precision(1e-10, 1e-5)
    changes, responses = _table(part, period, depth)
    fractions = jnp.asarray((_NODES + 1) / 2, dtype=float)
    to_tail = jnp.asarray(_TO_SERIES[-3:], dtype=float)

    def response(t0: Scalar, t1: Scalar) -> tuple[Array, Outcome]:
        def attempt(carry: tuple) -> tuple:
            done, level, peak, state = carry
            size = jnp.ldexp(jnp.ones_like(done), -level)
            times = t0 + (done + size * fractions) * period
            values = jax.vmap(lambda t: jnp.broadcast_to(disturbance(t), nw), 0, 1)(times)
            known = lax.stop_gradient(values)
            peak = jnp.maximum(peak, jnp.abs(known).max(axis=1))
            misfit = jnp.abs(matmul(known, to_tail.T)).sum(axis=1)
            # A short interval weighs less, which also lets rounding noise in w pass in the end.
            rough = jnp.any(misfit * jnp.sqrt(size) > tolerance * peak)
            rough |= disturbance.next_jump(times[0]) < times[-1]
            accept = ~rough | (level == depth) | (size * period < 4 * epsilon() * t1)
            advanced = state + matvec(changes[level], state)
            advanced += matvec(responses[level], part.by_block(values.ravel()))
            done = jnp.where(accept, done + size, done)
            coarser = (level > 0) & (done % (2 * size) == 0)
            level = jnp.where(accept, level - coarser, level + 1)
            return done, level, peak, jnp.where(accept, advanced, state)

        start = jnp.zeros_like(t0), jnp.int32(0), jnp.zeros(nw), jnp.zeros(part.A.shape[:-1])
        done, _, _, state = while_loop(lambda c: c[0] < 1, attempt, start, _MAX_INTERVALS)
        if disturbance.jump_count:
            state += _moving_jumps(part, nw, disturbance, t0, t1)
        return jnp.where(done < 1, jnp.nan, state), fail_if(done < 1, Status.MAX_STEPS)

    return response


def _moving_jumps(
    part: LinearPart, nw: int, disturbance: AbstractSignal, t0: Scalar, t1: Scalar
) -> Array:
    """Zero, with the derivative that comes from jumps moving within the period.

    The intervals are fixed fractions of the period, so they see no such move.
    """

    def add_jump(carry: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        previous, jump, total = carry
        jump = jnp.where(jump < t1, jump, t1)
        share, time = (jump - t0) / (t1 - t0), lax.stop_gradient(jump)
        drop = jnp.broadcast_to(
            disturbance.piece(previous)(time) - disturbance.piece(time)(time), nw
        )
        kick = matvec(expm(part.A * (t1 - time)), matvec(part.Bw, part.by_block(drop)))
        moved = (t1 - t0) * (share - lax.stop_gradient(share))
        return jump, disturbance.next_jump(jump), total + kick * moved

    start = t0, disturbance.next_jump(t0), jnp.zeros(part.A.shape[:-1])
    return while_loop(lambda carry: carry[1] < t1, add_jump, start, jump_limit(disturbance))[2]
