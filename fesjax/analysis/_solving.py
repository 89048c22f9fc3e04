"""Solving a problem on the plant's steady-state map, without the loop's dynamics or gains."""

import functools

import jax.numpy as jnp
from jax import lax

from .._numerics.linalg import largest, norm
from .._numerics.loops import undifferentiated
from .._numerics.precision import by_precision
from .._numerics.types import Flag, Input, Vector
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP, has_output_terms, reduced_gradient
from ..problems._normal_map import solve_inclusion
from ..problems._sets import is_polyhedral
from ._sqp import SteadyModel, solve_by_sqp

_MAX_DESCENT = 300


def solve(problem: AbstractProblem, model: SteadyModel, ny: int, z: Vector) -> tuple[Vector, Flag]:
    """The solution on the branch of `z`, and whether it was found."""
    if isinstance(problem, NLP):
        if has_output_terms(problem) or (
            is_polyhedral(problem.inputs) and not problem.inputs.is_box
        ):
            return solve_by_sqp(problem, model, ny, z)
        z = _descend(problem, model, lax.stop_gradient(z))

    def operator(z: Vector) -> Vector:
        return problem.operator(z, *model(problem.input(z, ny)))

    admissible = functools.partial(problem.admissible_steps, ny=ny)
    return solve_inclusion(operator, functools.partial(problem.resolve, ny=ny), admissible, z)


def _descend(problem: NLP, model: SteadyModel, u: Input) -> Input:
    """Projected gradient steps into the basin of a minimiser; Newton also likes maximisers.

    A step counts only if the gradient changes by well under its size along it, so that it does not
    leap into another basin. That test needs no cost, and so suits a wrong sensitivity too.
    """

    def gradient_at(u: Input) -> Input:
        y, sensitivity = model(u)
        return reduced_gradient(problem, y, u, sensitivity)

    def iterate(state: tuple) -> tuple:
        count, u, gradient, step, first, _ = state
        trial = problem.inputs.project(u - step * gradient)
        new = gradient_at(trial)
        moved, turned = norm(trial - u), norm(new - gradient)
        accept = (count == 0) | (step * turned <= 0.6 * moved)
        opening = 0.03 * jnp.maximum(norm(u), 1.0) / jnp.where(norm(new) > 0, norm(new), 1.0)
        fitted = jnp.where(turned > 0, 0.5 * moved / turned, jnp.inf)
        longer = jnp.where(accept, jnp.minimum(2 * step, fitted), jnp.fmin(step / 2, fitted))
        slope = jnp.where(count == 0, 0.0, moved / step)
        first = jnp.where(accept, jnp.maximum(first, slope), first)
        flat = (slope <= 1e-2 * first) | (moved <= by_precision(1e-13, 1e-7) * largest(u))
        u, gradient = jnp.where(accept, trial, u), jnp.where(accept, new, gradient)
        step = jnp.where(count == 0, opening, longer)
        return count + 1, u, gradient, step, first, (count > 0) & accept & flat

    def run(u: Input) -> Input:
        zero = jnp.zeros(())
        start = 0, u, jnp.zeros_like(u), zero, zero, jnp.array(False)
        horizon = by_precision(1e8, 1e3) * jnp.maximum(largest(u), 1.0)

        def descending(state: tuple) -> Flag:
            return (state[0] < _MAX_DESCENT) & ~state[-1] & (largest(state[1]) < horizon)

        return lax.while_loop(descending, iterate, start)[1]

    return undifferentiated(run, u)
