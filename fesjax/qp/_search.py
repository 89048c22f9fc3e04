"""The search for the active set of one program."""

from typing import NamedTuple

import jax.numpy as jnp

from .._arguments.status import Status, as_code
from ._dual_method import dual_method
from ._osqp import guess_sides
from ._program import Program
from ._solution import QPSolution


class Strategy(NamedTuple):
    """How to search: OSQP's iterations and tolerance, if any, and then the dual method's limit."""

    osqp: tuple[int, float] | None
    max_iterations: int | None


def search(strategy: Strategy, program: Program, warm: QPSolution) -> QPSolution:
    scaled, columns, rows = program.equilibrated()
    sides = program.known_sides(warm.active)
    if strategy.osqp:
        x, dual = (jnp.where(jnp.isfinite(own), own, 0.0) for own in (warm.x, warm.dual))
        sides = guess_sides(scaled, x / columns, dual / rows, sides, *strategy.osqp)
    limit = strategy.max_iterations or 50 + 10 * sum(program.A.shape)
    x, dual, sides, status = dual_method(scaled, sides, limit)
    lower, upper = program.lower, program.upper
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    broken = jnp.isnan(lower) | jnp.isnan(upper)
    # Of the two codes, QP_FAILED is the larger.
    refusal = jnp.where(broken, Status.QP_FAILED, jnp.where(crossed, Status.QP_INFEASIBLE, 0)).max()
    status = as_code(jnp.where(refusal > 0, refusal, status))
    x, dual = (jnp.where(status == Status.OK, own, jnp.nan) for own in (x * columns, dual * rows))
    return QPSolution(x, dual, sides * (status == Status.OK), status)
