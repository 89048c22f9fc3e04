"""The equilibrium of an NLP with polyhedral constraints, by sequential quadratic programming."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.status import Status, succeeded
from .._numerics.linalg import all_finite, largest, matmul, matvec
from .._numerics.loops import blank_like, select, undifferentiated
from .._numerics.precision import by_precision
from .._numerics.roots import implicit_root
from .._numerics.scaling import or_else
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
from ..problems._penalties import hinges_of
from ..problems._sets import widths, within_bounds
from ..problems._subproblem import made_convex
from ..qp._derivative import solve_on_face
from ..qp._softening import Softening
from ..qp._solution import QPSolution, cold_start
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ._view import Attempt, SteadyView

_MAX_ITERATIONS, _PATIENCE = 300, 30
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
    secant: "_Secant | None"


class _Secant(NamedTuple):
    """Broyden's method for the zero of the QP's step, as a function of u.

    Under a wrong sensitivity the problem's Jacobian is not symmetric, and the QP has only its
    symmetric part. Its steps may then circle, or creep.
    """

    inverse: Matrix
    step: Input

    def after(self, moved: Input, step: Input, scale: Input, is_kept: Flag) -> "_Secant":
        expected = matvec(self.inverse, self.step - step)
        row = matvec(self.inverse.T, moved / scale**2)
        inverse = self.inverse + jnp.outer(moved - expected, row) / (row * (self.step - step)).sum()
        return _Secant(jnp.where(is_kept & all_finite(inverse), inverse, jnp.eye(len(step))), step)


def input_sizes(
    problem: NLP, u: Input, y: Output, S: Gain, gradient: Input, hessian: Matrix, force: Output
) -> Input:
    """A size for each input that follows its unit: how far it goes for a typical cost."""
    curvature, width = jnp.abs(jnp.diag(hessian)), or_else(widths(problem.inputs, len(u)), np.inf)
    by_output = jnp.abs(cost_gradients(problem, y, u)[0]) + jnp.abs(force)
    cost = jnp.sum(by_output * jnp.abs(y)) + jnp.sum(
        (curvature * jnp.abs(u) + jnp.abs(gradient)) * jnp.abs(u)
    )
    downhill = or_else(jnp.minimum(jnp.abs(gradient) / curvature, width), 0.0)
    cost = jnp.maximum(cost, 1e-4 * jnp.sum(jnp.abs(gradient) * downhill))
    reach = jnp.minimum(or_else(jnp.sqrt(cost / curvature), np.inf), width)
    # Without any of that, the limits on the outputs tell how far the input has to go.
    program = newton_subproblem(problem, hessian, gradient, S, y, u).program
    room = jnp.maximum(*(or_else(jnp.abs(bound), 0.0) for bound in (program.lower, program.upper)))
    by_limits = or_else(room[:, None] / jnp.abs(program.A[:, : len(u)]), np.inf).min(axis=0)
    return or_else(jnp.maximum(jnp.abs(u), or_else(reach, or_else(by_limits, 0.0))), 1.0)


def _iterate(problem: NLP, view: SteadyView, ny: int, start: Attempt, repeated: bool) -> _Iterate:
    """Newton steps within a radius that doubles, and halves when a step turns back.

    The radius keeps the iterates on their branch. It needs no merit function, which would reject
    good steps along curved constraints and cannot be had for a wrong sensitivity. Where the
    linearised output set cannot be met, it is a steep penalty.
    """
    u = within_bounds(problem.inputs, problem.input(start.z, ny))
    nu = len(u)

    def advance(state: _Iterate) -> _Iterate:
        settled = view.settle(state.u)
        y, S, hessian = expand(problem, view, state.u, settled, state.force)
        gradient = reduced_gradient(problem, y, state.u, S)
        scale = input_sizes(problem, state.u, y, S, gradient, hessian, state.force)
        hessian = made_convex(hessian, scale)
        slope = or_else(largest(jnp.c_[gradient, hessian * scale] * scale[:, None]), 1.0)
        hessian += jnp.diag(by_precision(1e-9, 1e-4) * slope / scale**2)
        sub, softening = newton_subproblem(problem, hessian, gradient, S, y, state.u), None
        if problem.outputs:
            if problem.penalty:
                hinges = hinges_of(problem.penalty, ny)
                slope += largest(hinges.weight * matvec(jnp.abs(matmul(hinges.E, S)), scale))
            moves = matvec(jnp.abs(sub.program.A[:, :nu]), scale)
            weights = jnp.where(sub.weights > 0, _SOFTNESS * slope / or_else(moves, 1.0), np.inf)
            softening = Softening(weights, sub.essential)
        solution = solve_program(
            ActiveSet().strategy, sub.program, state.warm, softening, try_first=repeated
        )
        step, secant = solution.x[:nu], state.secant
        converged = largest(step / scale) <= by_precision(1e-9, 1e-4)
        if secant:
            is_slow = view.is_assumed & (state.iteration >= _PATIENCE)
            on_face = is_slow & jnp.all(solution.active == state.warm.active)
            secant = secant.after(state.last_step, step, scale, on_face)
            step = jnp.where(converged, step, matvec(secant.inverse, step))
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
            converged,
            secant,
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
            None if view.is_assumed is False else _Secant(jnp.eye(nu), jnp.zeros(nu)),
        ),
    )
