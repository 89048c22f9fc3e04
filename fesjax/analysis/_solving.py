"""Solving a problem on the plant's steady-state map, without the loop's dynamics or gains."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._base.convert import by_precision
from .._base.linalg import largest, norm, value_and_jacobian
from .._base.loops import undifferentiated
from .._base.roots import implicit_root, newton
from .._base.types import Flag, Gain, Input, Matrix, Output, Vector
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP

_MAX_DESCENT = 300


# From u to h(u) at a fixed disturbance, and the sensitivity that the problem is to use.
SteadyModel = Callable[[Input], tuple[Output, Gain]]


def solve(problem: AbstractProblem, model: SteadyModel, ny: int, z: Vector) -> tuple[Vector, Flag]:
    """A solution near `z`, as a root of Robinson's normal map v ↦ σ G(J v) + v - J v.

    J is the resolvent. Unlike the natural residual, this map evaluates G at feasible points only.
    """

    def operator(z: Vector) -> Vector:
        return problem.operator(z, *model(problem._input(z, ny)))

    z = lax.stop_gradient(z)
    if isinstance(problem, NLP):
        z = _descend(problem, model, z)
    value, jacobian = lax.stop_gradient(value_and_jacobian(operator, z))
    steps = problem._admissible(_step_sizes(jacobian), ny)

    @jax.jit  # traced once for its several uses
    def normal_map(v: Vector) -> Vector:
        z = problem.resolve(v, steps)
        return steps * operator(z) + (v - z)

    # Keep the part of G that the constraints hold, and leave the rest of the step to Newton.
    pushed = z - steps * value
    start = lax.stop_gradient(z + (pushed - problem.resolve(pushed, steps)))
    v, found = implicit_root(normal_map, start, lambda v: newton(normal_map, v))
    return problem.resolve(v, steps), found


def _step_sizes(jacobian: Matrix) -> Vector:
    """σ that puts each row of G in the units of z. Multipliers get it from the Schur complement."""
    diagonal = jnp.abs(jnp.diag(jacobian))
    own = jnp.where(diagonal > 0, 1 / diagonal, 0.0)
    coupled = jnp.sum(jnp.abs(jacobian * jacobian.T) * own, axis=1)
    steps = 1 / jnp.where(diagonal > 0, diagonal, coupled)
    return jnp.where(jnp.isfinite(steps) & (steps > 0), steps, 1.0)


def _descend(problem: NLP, model: SteadyModel, u: Input) -> Input:
    """Projected gradient steps into the basin of a minimiser; Newton also likes maximisers.

    A step counts only if the gradient changes by less than its size along it, so that it does not
    leap into another basin. That test needs no cost, and so suits a wrong sensitivity too.
    """

    def gradient_at(u: Input) -> Input:
        y, sensitivity = model(u)
        return problem._reduced_gradient(y, u, sensitivity)

    def iterate(state: tuple) -> tuple:
        count, u, gradient, step, first, _ = state
        trial = problem.inputs.project(u - step * gradient)
        new = gradient_at(trial)
        moved, turned = norm(trial - u), norm(new - gradient)
        accept = (count == 0) | (step * turned <= 1.01 * moved)
        opening = 1e-3 * jnp.maximum(norm(u), 1.0) / jnp.where(norm(new) > 0, norm(new), 1.0)
        fitted = jnp.where(turned > 0, moved / turned, jnp.inf)
        longer = jnp.where(accept, jnp.minimum(4 * step, fitted), jnp.fmin(step / 2, fitted))
        slope = jnp.where(count == 0, 0.0, moved / step)
        first = jnp.where(accept, jnp.maximum(first, slope), first)
        flat = (slope <= 1e-4 * first) | (moved <= by_precision(1e-13, 1e-7) * largest(u))
        u, gradient = jnp.where(accept, trial, u), jnp.where(accept, new, gradient)
        step = jnp.where(count == 0, opening, longer)
        return count + 1, u, gradient, step, first, (count > 0) & accept & flat

    def run(u: Input) -> Input:
        zero = jnp.zeros(())
        start = 0, u, jnp.zeros_like(u), zero, zero, jnp.array(False)
        return lax.while_loop(lambda s: (s[0] < _MAX_DESCENT) & ~s[-1], iterate, start)[1]

    return undifferentiated(run, u)
