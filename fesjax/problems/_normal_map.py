"""Newton's method for 0 ∈ G(z) + A(z), on Robinson's normal map v ↦ σ G(J v) + v - J v.

J is the resolvent. Unlike the natural residual, this map evaluates G at feasible points only.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._numerics.linalg import largest, matmul, norm, value_and_jacobian
from .._numerics.loops import blank_like, undifferentiated
from .._numerics.roots import LineSearch, implicit_root, newton_step
from .._numerics.types import Count, Flag, Matrix, Scalar, Vector
from ._base import AbstractProblem
from ._descent import Descent

_MAX_ITERATIONS = 200


class Inclusion(NamedTuple):
    """0 ∈ G(z) + A(z).

    If G rests on a search, as for a steady state, `prepare(z)` does that search and `operator` gets
    its result. The method then holds one copy of the search.
    """

    operator: Callable[[Vector, PyTree], Vector]
    resolve: Callable[[Vector, Vector], Vector] = lambda v, steps: v
    admissible: Callable[[Vector], Vector] = lambda steps: steps
    prepare: Callable[[Vector], PyTree] = lambda z: None


class Root(NamedTuple):
    z: Vector
    found: Flag
    prepared: PyTree  # at a point within tolerance of z
    pressure: Vector  # a positive multiple, entry by entry, of the element of A(z) that balances G


def inclusion_of(
    problem: AbstractProblem, ny: int, operator: Callable[[Vector, PyTree], Vector]
) -> Inclusion:
    """The problem's A, with another G."""
    resolve = functools.partial(problem.resolve, ny=ny)
    return Inclusion(operator, resolve, functools.partial(problem.admissible_steps, ny=ny))


def solve_inclusion(inclusion: Inclusion, z: Vector, *, descend: bool = False) -> Root:
    """A solution near `z`, with derivatives. With `descend`, G is a gradient to go down first."""
    # Each is traced once for its several uses.
    inclusion = inclusion._replace(
        operator=jax.jit(inclusion.operator), resolve=jax.jit(inclusion.resolve)
    )
    last = undifferentiated(lambda z: _iterate(inclusion, z, descend), z)

    def normal_map(v: Vector) -> Vector:
        z = inclusion.resolve(v, last.steps)
        return last.steps * inclusion.operator(z, last.prepared) + (v - z)

    v = implicit_root(normal_map, last.v + last.step)
    z = inclusion.resolve(v, last.steps)
    return Root(z, last.found & jnp.isfinite(v).all(), last.prepared, v - z)


class _Iterate(NamedTuple):
    """The first iteration only chooses σ, at the start or where the descent ends."""

    iteration: Count
    v: Vector
    step: Vector
    merit: Scalar
    steps: Vector  # σ
    reach: Scalar
    prepared: PyTree
    found: Flag
    stuck: Flag


def _iterate(inclusion: Inclusion, start: Vector, descend: bool) -> _Iterate:
    def iterate(state: _Iterate) -> _Iterate:
        first = state.iteration == 0
        v, z, prepared, length = _next_point(inclusion, state, descend)
        value, jacobian = value_and_jacobian(lambda z: inclusion.operator(z, prepared), z)
        steps = jnp.where(first, inclusion.admissible(_step_sizes(z, value, jacobian)), state.steps)
        pushed = jnp.where(first, z - steps * value, v)
        held, turning = value_and_jacobian(lambda v: inclusion.resolve(v, steps), pushed)
        residual, identity = steps * value + (v - z), jnp.eye(len(z))
        slope = matmul(steps[:, None] * jacobian - identity, turning) + identity
        step, found = newton_step(v, residual, slope, state.reach)
        # Keep the part of G that the constraints hold, and leave the rest of the step to Newton.
        v, step = jnp.where(first, z + (pushed - held), v), jnp.where(first, 0.0, step)
        return _Iterate(
            state.iteration + 1,
            v,
            step,
            norm(residual),
            steps,
            jnp.where(first, 4 * largest(v) + 4, state.reach),
            prepared,
            found & ~first,
            ~(jnp.isfinite(v + step).all() & (length > 0)),
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    still, ones, blank = (
        jnp.zeros_like(start),
        jnp.ones_like(start),
        blank_like(inclusion.prepare, start),
    )
    return lax.while_loop(
        lambda state: (state.iteration <= _MAX_ITERATIONS) & ~state.found & ~state.stuck,
        iterate,
        _Iterate(jnp.int32(0), start, still, zero, ones, zero, blank, no, no),
    )


def _next_point(
    inclusion: Inclusion, state: _Iterate, descend: bool
) -> tuple[Vector, Vector, PyTree, Scalar]:
    """v after the line search or the descent, its z, what was prepared there, and the length."""
    first = state.iteration == 0

    def attempt(carry: tuple) -> tuple:
        line, descent, *_ = carry
        v = state.v + line.length * state.step
        v = jnp.where(first, descent.target, v) if descend else v
        z = inclusion.resolve(v, state.steps)
        z = z if descend else jnp.where(first, v, z)
        prepared = inclusion.prepare(z)
        value = inclusion.operator(z, prepared)
        line = line.after(norm(state.steps * value + (v - z)))
        if descend:
            descent = descent.after(z, value)
            line = line._replace(done=jnp.where(first, ~descent.running, line.done))
        return line, descent, v, z, prepared

    line = LineSearch.start(state.merit, whole=state.iteration <= 1)
    start = line, Descent.start(state.v) if descend else None, state.v, state.v, state.prepared
    line, _, v, z, prepared = lax.while_loop(lambda carry: ~carry[0].done, attempt, start)
    return v, z, prepared, line.length


def _step_sizes(z: Vector, value: Vector, jacobian: Matrix) -> Vector:
    """σ that puts each row of G in the units of z. Multipliers get it from the Schur complement."""
    diagonal = jnp.abs(jnp.diag(jacobian))
    own = jnp.where(diagonal > 0, 1 / diagonal, 0.0)
    coupled = jnp.sum(jnp.abs(jacobian * jacobian.T) * own, axis=1)
    constant = jnp.abs(value) / jnp.maximum(jnp.abs(z), 1.0)
    steps = 1 / jnp.where(diagonal > 0, diagonal, jnp.where(coupled > 0, coupled, constant))
    return jnp.where(jnp.isfinite(steps) & (steps > 0), steps, 1.0)
