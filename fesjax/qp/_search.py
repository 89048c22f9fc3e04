"""The search for the active set of one program."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._arguments.status import Status, as_code
from .._kernel.call import in_kernel
from .._numerics.types import Count, Flag
from ._dual_method import dual_method
from ._osqp import guess_sides
from ._program import QP, Dual, Primal, Sides
from ._solution import QPSolution

_SMALL = 45  # variables and rows, beyond which the kernel would refuse it
_FEW_PIVOTS = 16


class Strategy(NamedTuple):
    """How to search: OSQP's iterations and tolerance, if any, and then the dual method's limit."""

    osqp: tuple[int, float] | None
    max_iterations: int | None


def search(strategy: Strategy, program: QP, warm: QPSolution) -> QPSolution:
    """For one program at a time on a CPU, where a small one's pivots are a kernel."""
    scaled, columns, rows = program.equilibrated()
    sides = program.known_sides(warm.active)
    limit = strategy.max_iterations or 50 + 10 * sum(program.A.shape)
    pivot = functools.partial(_pivoted, scaled)
    if strategy.osqp:
        start = (jnp.where(jnp.isfinite(part), part, 0.0) for part in (warm.x, warm.dual))
        x, dual = map(operator.truediv, start, (columns, rows))
        x, dual, sides, status = _with_osqp(pivot, scaled, x, dual, sides, limit, strategy.osqp)
    else:
        x, dual, sides, status = pivot(sides, jnp.int32(limit))
    lower, upper = program.lower, program.upper
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    broken = jnp.isnan(lower) | jnp.isnan(upper)
    # Of the two codes, QP_FAILED is the larger.
    refusal = jnp.where(broken, Status.QP_FAILED, jnp.where(crossed, Status.QP_INFEASIBLE, 0)).max()
    status = as_code(jnp.where(refusal > 0, refusal, status))
    x, dual = (jnp.where(status == Status.OK, part, jnp.nan) for part in (x * columns, dual * rows))
    return QPSolution(x, dual, sides * (status == Status.OK), status)


def _pivoted(program: QP, sides: Sides, limit: Count) -> QPSolution:
    pivots = functools.partial(dual_method, program, sides, limit)
    return in_kernel(pivots, is_part=True) if sum(program.A.shape) <= _SMALL else pivots()


def _with_osqp(
    pivot: Callable[[Sides, Count], QPSolution],
    program: QP,
    x: Primal,
    dual: Dual,
    sides: Sides,
    limit: int,
    settings: tuple[int, float],
) -> QPSolution:
    """OSQP's guess repays its cost only where a few pivots from the last `sides` fall short."""
    iterations, tolerance = settings

    def trip(carry: tuple[Count, QPSolution]) -> tuple[Count, QPSolution]:
        far = carry[0] > 0

        def guess() -> Sides:  # in a batch this runs for all members
            return guess_sides(program, x, dual, sides, iterations * far, tolerance)

        start = lax.cond(far, guess, lambda: sides)
        return carry[0] + 1, pivot(start, jnp.where(far, limit, _FEW_PIVOTS).astype(jnp.int32))

    def goes_on(carry: tuple[Count, QPSolution]) -> Flag:
        return (carry[0] < 2) & (carry[1].status != Status.OK)

    first = jnp.int32(~sides.any()), QPSolution(x, dual, sides, as_code(Status.NOT_RUN))
    return lax.while_loop(goes_on, trip, first)[1]
