"""The equilibrium of an NLP with polyhedral constraints, by sequential quadratic programming."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.status import Status, succeeded
from .._numerics.linalg import largest, matvec
from .._numerics.loops import blank_like, select, undifferentiated
from .._numerics.precision import by_precision
from .._numerics.roots import implicit_root
from .._numerics.types import Count, Flag, Gain, Input, Matrix, Output, Scalar, Vector
from ..plants._settling import Settled
from ..problems._nlp import (
    NLP,
    cost_gradients,
    has_output_terms,
    newton_subproblem,
    reduced_gradient,
    subproblem_shape,
)
from ..problems._sets import within_bounds
from ..problems._subproblem import made_convex
from ..qp._derivative import solve_on_face
from ..qp._solution import QPSolution, cold_start
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ._view import Attempt, SteadyView

_MAX_ITERATIONS = 300
_SOFTNESS = 1e6


def expand(
    problem: NLP, view: SteadyView, u: Input, settled: Settled | None, force: Output
) -> tuple[Output, Gain, Matrix]:
    """h, its sensitivity, and the Hessian in u of the Lagrangian along y = h(u).

    `force` is the multiplier of the nonsmooth terms.
    """

    def gradient(u: Input) -> tuple[Input, tuple[Output, Gain]]:
        y, S = view.linearised(u, settled)
        return reduced_gradient(problem, y, u, S) + matvec(S.T, force), (y, S)

    hessian, (y, S) = jax.jacfwd(gradient, has_aux=True)(u)
    return y, S, (hessian + hessian.T) / 2


def solve_by_sqp(
    problem: NLP, view: SteadyView, ny: int, start: Attempt, *, repeated: bool
) -> tuple[Attempt, Flag, Settled | None]:
    last = undifferentiated(lambda start: _iterate(problem, view, ny, start, repeated), start)
    nu = len(last.u)

    # At the solution the step is zero whatever the Hessian, so a fixed one serves all derivatives.
    def residual(both: Vector) -> Vector:
        u, force = both[:nu], both[nu:]
        y, S = view.linearised(u, last.settled)
        sub = newton_subproblem(problem, last.hessian, reduced_gradient(problem, y, u, S), S, y, u)
        step, multipliers = solve_on_face(sub.program, last.warm.active)
        return jnp.concatenate([-step[:nu], force - sub.output_force(multipliers)])

    u, force = jnp.split(implicit_root(residual, jnp.concatenate([last.u, last.force])), [nu])
    z = u = within_bounds(problem.inputs, u)
    if has_output_terms(problem):
        y = view.linearised(u, last.settled)[0]
        z = jnp.concatenate([y, u, cost_gradients(problem, y, u)[0] + force])
    found = last.converged & (last.warm.status == Status.OK)
    return Attempt(z, last.warm.active), found, last.settled


class _Iterate(NamedTuple):
    iteration: Count
    u: Input
    force: Output
    last_step: Input
    radius: Scalar
    hessian: Matrix
    warm: QPSolution
    settled: Settled | None
    converged: Flag


def _iterate(problem: NLP, view: SteadyView, ny: int, start: Attempt, repeated: bool) -> _Iterate:
    """Newton steps within a radius that doubles, and halves when a step turns back.

    The radius keeps the iterates on their branch. It needs no merit function, which would reject
    good steps along curved constraints and cannot be had for a wrong sensitivity. Where the
    linearised output set cannot be met, it is a steep penalty.
    """
    u = within_bounds(problem.inputs, problem.input(start.z, ny))
    lower, upper = problem.inputs.entry_bounds() or (-np.inf, np.inf)
    nu, width = len(u), jnp.broadcast_to(upper - lower, u.shape)

    def advance(state: _Iterate) -> _Iterate:
        settled = view.settle(state.u)
        y, S, hessian = expand(problem, view, state.u, settled, state.force)
        gradient, hessian = reduced_gradient(problem, y, state.u, S), made_convex(hessian)
        scale = jnp.maximum(jnp.abs(state.u), jnp.where(width < 1e4, width, 1.0)).clip(min=1e-12)
        slope = jnp.maximum(largest(gradient * scale), largest(hessian * scale * scale[:, None]))
        slope = jnp.where(slope > 0, slope, 1.0)
        hessian += jnp.diag(by_precision(1e-9, 1e-4) * slope / scale**2)
        sub, softening = newton_subproblem(problem, hessian, gradient, S, y, state.u), None
        if problem.outputs:
            softness = _SOFTNESS * slope / largest(S * scale).clip(min=1e-12)
            if problem.penalty:
                softness += 1e3 * largest(problem.penalty.intervals().weight)
            softening = sub.softening(softness)
        solution = solve_program(
            ActiveSet().strategy, sub.program, state.warm, softening, try_first=repeated
        )
        step = solution.x[:nu]
        length, last = largest(step / scale), largest(state.last_step / scale)
        turned = (jnp.sum(step * state.last_step / scale**2) < 0) & (length > last / 2)
        radius = jnp.where(turned, last / 2, jnp.minimum(2 * state.radius, 4.0))
        step = step * jnp.minimum(radius / length, 1.0).clip(min=0.0)
        moved = _Iterate(
            state.iteration + 1,
            state.u + step,
            sub.output_force(solution.dual),
            step,
            radius,
            hessian,
            solution,
            settled,
            length <= by_precision(1e-9, 1e-4),
        )
        half = state.last_step / 2
        retreated = state._replace(
            iteration=moved.iteration, u=state.u - half, last_step=half, radius=state.radius / 4
        )
        state = select(succeeded(solution.status), moved, retreated)
        return state._replace(settled=settled)

    warm = cold_start(*subproblem_shape(problem, nu, ny))._replace(active=start.discrete)
    return lax.while_loop(
        lambda state: (
            (state.iteration < _MAX_ITERATIONS) & ~state.converged & (state.radius > 1e-14)
        ),
        advance,
        _Iterate(
            jnp.int32(0),
            u,
            jnp.zeros(ny),
            jnp.zeros(nu),
            jnp.full((), 0.025),
            jnp.eye(nu),
            warm,
            blank_like(view.settle, u),
            jnp.array(False),
        ),
    )
