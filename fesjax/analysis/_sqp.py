"""The equilibrium of an NLP with polyhedral constraints, by sequential quadratic programming."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.status import Status
from .._numerics.linalg import all_finite, largest, matvec
from .._numerics.loops import select, undifferentiated
from .._numerics.precision import by_precision
from .._numerics.roots import implicit_root
from .._numerics.types import Count, Flag, Gain, Input, Matrix, Output, Scalar, Vector
from ..problems._nlp import (
    NLP,
    cost_gradients,
    has_output_terms,
    newton_subproblem,
    reduced_gradient,
)
from ..problems._penalties import hinges_of
from ..problems._sets import Box
from ..problems._subproblem import Subproblem, made_convex
from ..qp._solve import QPSolution, cold_start, solve_program
from ..qp._solvers import ActiveSet

# From u to h(u) at a fixed disturbance, and the sensitivity that the problem is to use.
SteadyModel = Callable[[Input], tuple[Output, Gain]]

_MAX_ITERATIONS = 300
_SOFTNESS = 1e6


def reduced_hessian(problem: NLP, model: SteadyModel, u: Input, force: Output) -> Matrix:
    """The Hessian in u of the Lagrangian along y = h(u), given the nonsmooth terms' multiplier."""

    def gradient(u: Input) -> Input:
        y, sensitivity = model(u)
        return reduced_gradient(problem, y, u, sensitivity) + matvec(sensitivity.T, force)

    hessian = jax.jacfwd(gradient)(u)
    return (hessian + hessian.T) / 2


def solve_by_sqp(problem: NLP, model: SteadyModel, ny: int, z: Vector) -> tuple[Vector, Flag]:
    start = lax.stop_gradient(problem.input(z, ny))
    u, hessian, last, found = undifferentiated(lambda u: _iterate(problem, model, ny, u), start)

    # At the solution the step is zero whatever the Hessian, so a fixed one serves all derivatives.
    @jax.jit
    def newton_step(u: Input) -> tuple[Input, Output, Output]:
        y, sensitivity = model(u)
        gradient = reduced_gradient(problem, y, u, sensitivity)
        sub = newton_subproblem(problem, hessian, gradient, sensitivity, y, u)
        solution = solve_program(None, sub.program, last, jnp.array(True))
        dual = cost_gradients(problem, y, u)[0] + sub.output_force(solution)
        return solution.x[: len(u)], y, dual

    u, found = implicit_root(lambda u: newton_step(u)[0], u, lambda u: (u, found))
    _, y, dual = newton_step(u)
    return jnp.concatenate([y, u, dual]) if has_output_terms(problem) else u, found


def _solved(sub: Subproblem, warm: QPSolution) -> QPSolution:
    return solve_program(ActiveSet(), sub.program, warm, jnp.array(True))


class _Iterate(NamedTuple):
    iteration: Count
    u: Input
    force: Output
    last_step: Input
    radius: Scalar
    hessian: Matrix
    warm: QPSolution
    converged: Flag


def _iterate(problem: NLP, model: SteadyModel, ny: int, u: Input) -> tuple:
    """Newton steps within a radius that doubles, and halves when a step turns back.

    The radius keeps the iterates on their branch. It needs no merit function, which would reject
    good steps along curved constraints and cannot be had for a wrong sensitivity. The output set is
    a steep penalty throughout, so that no subproblem is infeasible.
    """
    nu = len(u)
    u = problem.inputs.project(u)
    box = problem.inputs if isinstance(problem.inputs, Box) else Box()
    width = jnp.broadcast_to(box.upper - box.lower, u.shape)

    def subproblem_at(state: _Iterate) -> tuple[Subproblem, Matrix, Input]:
        y, sensitivity = model(state.u)
        gradient = reduced_gradient(problem, y, state.u, sensitivity)
        hessian = made_convex(reduced_hessian(problem, model, state.u, state.force))
        scale = jnp.maximum(jnp.abs(state.u), jnp.where(width < 1e4, width, 1.0)).clip(min=1e-12)
        slope = jnp.maximum(largest(gradient * scale), largest(hessian * scale * scale[:, None]))
        slope = jnp.where(slope > 0, slope, 1.0)
        hessian += jnp.diag(by_precision(1e-9, 1e-4) * slope / scale**2)
        softness = _SOFTNESS * slope / largest(sensitivity * scale).clip(min=1e-12)
        if problem.penalty:
            softness += 1e3 * largest(hinges_of(problem.penalty, ny).weight)
        return (
            newton_subproblem(problem, hessian, gradient, sensitivity, y, state.u, softness),
            hessian,
            scale,
        )

    def advance(state: _Iterate) -> _Iterate:
        sub, hessian, scale = subproblem_at(state)
        solution = _solved(sub, state.warm)
        step = solution.x[:nu]
        length, last = largest(step / scale), largest(state.last_step / scale)
        turned = (jnp.sum(step * state.last_step / scale**2) < 0) & (length > last / 2)
        radius = jnp.where(turned, last / 2, jnp.minimum(2 * state.radius, 4.0))
        step = step * jnp.minimum(radius / length, 1.0).clip(min=0.0)
        converged = length <= by_precision(1e-9, 1e-4)
        moved = _Iterate(
            state.iteration + 1,
            state.u + step,
            sub.output_force(solution),
            step,
            radius,
            hessian,
            solution,
            converged,
        )
        half = state.last_step / 2
        retreated = state._replace(
            iteration=moved.iteration, u=state.u - half, last_step=half, radius=state.radius / 4
        )
        return select(all_finite(moved), moved, retreated)

    zero = jnp.zeros(nu)
    state = _Iterate(
        jnp.int32(0),
        u,
        jnp.zeros(ny),
        zero,
        jnp.full((), 0.025),
        jnp.eye(nu),
        cold_start(0, 0),
        jnp.array(False),
    )
    rows, columns = jax.eval_shape(subproblem_at, state)[0].program.A.shape
    state = lax.while_loop(
        lambda state: (
            (state.iteration < _MAX_ITERATIONS) & ~state.converged & (state.radius > 1e-14)
        ),
        advance,
        state._replace(warm=cold_start(columns, rows)),
    )
    u, last, found = problem.inputs.project(state.u), state.warm, state.converged
    if problem.outputs is not None:  # the penalty has stood in for them so far
        y, sensitivity = model(u)
        gradient = reduced_gradient(problem, y, u, sensitivity)
        hard = newton_subproblem(problem, state.hessian, gradient, sensitivity, y, u)
        last = _solved(hard, cold_start(*hard.program.A.shape[::-1]))
        stays = largest(last.x[:nu] / jnp.maximum(jnp.abs(u), 1.0)) <= by_precision(1e-7, 1e-3)
        found &= (last.status == Status.OK) & stays
    return u, state.hessian, last, found
