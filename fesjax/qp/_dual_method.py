"""Goldfarb and Idnani's dual active-set method, inside proximal iterations.

It keeps the multipliers' signs right and adds one violated constraint at a time, so it can start
from any active set and proves infeasibility as it goes. It needs strict convexity, which a tiny
proximal term supplies. Each proximal solution only proposes an active set: what is returned has
been solved again without that term, and has passed the KKT test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._arguments.status import Status, as_code
from .._numerics.linalg import largest, matmul
from .._numerics.precision import by_precision, epsilon
from .._numerics.types import Count, Flag, StatusCode
from ._face import Face, dependence_tolerance
from ._program import QP, Dual, Primal, Sides, tolerance
from ._solution import QPSolution

_FLOOR = 0.02


class _Search(NamedTuple):
    sides: Sides
    entering: Sides  # the side of the one constraint that is being added, or all zero
    centre: Primal
    x: Primal
    size: Primal  # of the terms that were summed to get x
    dual: Dual
    forced: Flag  # no other constraint could have made room for the one that was added last
    verifying: Flag
    iterations: Count
    status: StatusCode


def dual_method(program: QP, sides: Sides, max_iterations: Count) -> QPSolution:
    """Solve an equilibrated program, given a guess of its active set."""
    bounds = jnp.concatenate([program.lower, program.upper])
    reach = largest(jnp.where(jnp.isfinite(bounds), bounds, 0.0))
    slope = largest(program.c) / jnp.where(reach > 0, reach, 1.0)
    proximal = jnp.maximum(
        by_precision(1e-10, 1e-4) * largest(program.Q), by_precision(1e-11, 1e-5) * slope
    )
    proximal = jnp.where(proximal > 0, proximal, 1.0)
    state = _Search(
        sides,
        jnp.zeros_like(sides),
        jnp.zeros_like(program.c),
        jnp.zeros_like(program.c),
        jnp.zeros_like(program.c),
        jnp.zeros_like(program.lower),
        jnp.array(False),
        jnp.array(False),
        jnp.int32(0),
        as_code(Status.NOT_RUN),
    )
    state = lax.while_loop(
        lambda state: (state.status == Status.NOT_RUN) & (state.iterations < max_iterations),
        lambda state: _iterate(program, proximal, state),
        state,
    )
    status = jnp.where(state.status == Status.NOT_RUN, as_code(Status.QP_FAILED), state.status)
    return QPSolution(state.x, state.dual, state.sides, status)


def _iterate(original: QP, proximal: Primal, state: _Search) -> _Search:
    weight = jnp.where(state.verifying, 0.0, proximal)
    program = original._replace(
        Q=original.Q + weight * jnp.eye(len(state.x)), c=original.c - weight * state.centre
    )
    face = Face.of(program.Q, program.A, state.sides != 0)
    # Nearly dependent rows can pass for independent in one order and not in another.
    contradicted = state.forced & jnp.any((state.sides != 0) & ~face.active)
    state = state._replace(sides=state.sides * face.active, iterations=state.iterations + 1)
    x, size, dual = face.minimise(program, state.sides, jnp.where(state.verifying, state.x, 0.0))
    state = lax.cond(state.verifying, _verify, _pivot, program, face, state, x, size, dual)
    broken = ~(face.convex & jnp.isfinite(x).all())
    status = jnp.where(contradicted, as_code(Status.QP_INFEASIBLE), state.status)
    return state._replace(status=jnp.where(broken, as_code(Status.QP_FAILED), status))


def _verify(
    program: QP, face: Face, state: _Search, x: Primal, size: Primal, dual: Dual
) -> _Search:
    dual = program.with_signs(dual, state.sides)
    # A violation too small for the pivot to act on must pass here, or the two would alternate.
    solved = program.is_solved(x, jnp.maximum(size, state.size), dual, state.sides, _FLOOR)
    endless = _is_endless_descent(program, state.x - state.centre)
    status = jnp.where(solved, Status.OK, jnp.where(endless, Status.QP_UNBOUNDED, Status.NOT_RUN))
    return state._replace(
        centre=state.x, x=x, dual=dual, verifying=jnp.array(False), status=as_code(status)
    )


def _is_endless_descent(program: QP, step: Primal) -> Flag:
    ray, slack = step / largest(step), by_precision(1e-10, 1e-4)
    drift = matmul(program.A, ray)
    blocked = (drift > slack) & (program.upper < jnp.inf) | (drift < -slack) & (
        program.lower > -jnp.inf
    )
    flat = jnp.sum(ray * matmul(program.Q, ray)) <= by_precision(1e-14, 1e-6) * largest(program.Q)
    return flat & ~blocked.any() & (jnp.sum(program.c * ray) < -slack * largest(program.c))


def _pivot(program: QP, face: Face, state: _Search, x: Primal, size: Primal, dual: Dual) -> _Search:
    """Drop a constraint that pulls, or else push the most violated one towards its bound."""
    sides, index = state.sides, jnp.arange(len(dual))
    droppable = (sides != 0) & (program.lower < program.upper)
    # At a solution of zero, x is nothing but the rounding that its correction left.
    terms = size + epsilon() * largest(program.c) / largest(program.Q)
    size = terms + _FLOOR * terms.max()
    forces = program.force_sizes(size, dual)
    # The least multiplier that the KKT test would miss if it were set to zero.
    noticed = jnp.min((forces + _FLOOR * forces.max()) / jnp.abs(program.A), axis=1) * tolerance()
    pull = jnp.where(droppable & (-sides * dual > noticed / 8), -sides * dual, 0.0)
    pending = state.entering.any()
    pulling = ~pending & (pull.max() > 0)

    excess = jnp.where(sides == 0, program.infeasibility(x, size, sides), -jnp.inf)
    above = matmul(program.A, x) > program.upper
    worst = (index == jnp.argmax(excess)) & (excess > 0)
    entering = jnp.where(pending, state.entering, worst * jnp.where(above, 1, -1)).astype(
        sides.dtype
    )
    normal = matmul(entering.astype(x.dtype), program.A)
    violation = jnp.sum(normal * x) - jnp.sum(entering * program.bounds_on(entering))

    # Under a multiplier t on the entering constraint, x and the other multipliers are affine in t.
    along = jnp.where(face.owner < 0, matmul(face.directions, normal), 0.0)
    lengths = jnp.abs(face.directions).max(axis=1)
    independent = jnp.any(jnp.abs(along) > 10 * dependence_tolerance() * lengths)
    to_bound = jnp.where(independent, violation / jnp.sum(face.compliance * along**2), jnp.inf)
    release = sides * face.multipliers(normal)
    releasing = droppable & (
        release > dependence_tolerance() * jnp.where(independent, 0, largest(release))
    )
    to_zero = jnp.where(releasing, sides * dual / release, jnp.inf)
    blocked = to_zero.min() < to_bound

    pushing = ~pulling & entering.any()
    leaving = jnp.where(
        pulling, index == jnp.argmax(pull), pushing & blocked & (index == jnp.argmin(to_zero))
    )
    infeasible = pushing & ~independent & ~blocked
    return state._replace(
        sides=jnp.where(leaving, 0, sides) + entering * (pushing & ~blocked),
        entering=entering * (pushing & blocked),
        x=x,
        size=terms,
        forced=pushing & ~releasing.any(),
        verifying=~pulling & ~pushing,
        status=jnp.where(infeasible, as_code(Status.QP_INFEASIBLE), state.status),
    )
