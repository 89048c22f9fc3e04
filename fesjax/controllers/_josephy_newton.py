"""One Newton step on the generalized equation per sample."""

import functools
from typing import Any, NamedTuple, final

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.checks import finite, nonnegative, positive
from .._arguments.convert import as_scalar, as_scalar_or_vector, as_vector
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._numerics.linalg import largest, matmul, matvec, value_and_jacobian
from .._numerics.loops import select
from .._numerics.types import (
    Flag,
    Gain,
    Input,
    Matrix,
    Numbers,
    Output,
    Scalar,
    StatusCode,
    Time,
    Vector,
)
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP, cost_gradients, newton_subproblem, require_polyhedral
from ..problems._normal_map import solve_inclusion
from ..problems._penalties import hinges_of
from ..problems._sets import Box
from ..qp._solve import cold_start, solve_program
from ..qp._solvers import OSQP, AbstractQPSolver
from ..signals._base import at_time
from ._base import AbstractSeeker
from ._hessian import as_hessian, check_hessian, curvature
from ._sensitivity import as_sensitivity, count_outputs, evaluate


class ProgramState(NamedTuple):
    """The state for an `NLP`: (ξ, u, λ), and the last QP's solution as a warm start."""

    xi: Output
    u: Input
    dual: Output
    qp_dual: Vector
    active: Any
    started: Flag
    status: StatusCode


class EquationState(NamedTuple):
    z: Vector
    status: StatusCode


@final
class JosephyNewton(AbstractSeeker):
    """The step z ← z⁺ with 0 ∈ G(z, y) + H (z⁺ - z) + A(z⁺). For an `NLP` it is one SQP step:

        minimise ½ dᵀH d + ∇φ(ξ, u)ᵀd + penalty(ξ + d_ξ)   over d = (d_ξ, d_u),
        subject to ξ + d_ξ = y + S d_u in `outputs`, and u + d_u in `inputs`.

    Its fixed points are the KKT points. If the linearised `outputs` cannot be met, they become an
    ℓ1 penalty for that step and the status is `SOFTENED`. If a QP fails, the controller holds its
    last input and reports the QP's status.

    Args:
        problem: An `NLP` with polyhedral sets. For a `GeneralizedEquation` or a `Game`, H is the
            Jacobian of G, which need not be symmetric, and semismooth Newton solves the step.
        sensitivity: As in `ProximalGradient`.
        hessian: `"exact"`, the Lagrangian's, which is the default; `"gauss-newton"`, the cost's,
            without the curvature of h; or your own: a number ε for ε I, a matrix in (ξ, u) of size
            ny + nu, a matrix in u alone, or a function `(y, u) -> matrix`. Negative curvature along
            the constraint on ξ is mirrored, so that the QP is convex.
        solver: `OSQP()` or `ActiveSet()`.
        damping: Added to the diagonal of H in u, as a number or a vector (nu,). It shortens the
            steps and leaves the fixed points alone.
        softness: The weight of the fallback's penalty, as a multiple of the largest slope in the
            QP.

    >>> problem = fes.NLP(lambda y, u: ((y - 3) ** 2).sum(), outputs=fes.Box(upper=2.0))
    >>> controller = fes.JosephyNewton(problem, [[4.0]], solver=fes.ActiveSet())
    >>> controller.input(controller.step(controller.init([0.0]), [0.0])).tolist()
    [0.5]
    """

    problem: AbstractProblem
    sensitivity: Any
    hessian: Any
    damping: Any
    softness: Scalar
    solver: AbstractQPSolver = eqx.field(static=True)

    def __init__(
        self,
        problem: AbstractProblem,
        sensitivity: Any,
        hessian: Any = None,
        solver: AbstractQPSolver | None = None,
        *,
        damping: Numbers = 0.0,
        softness: Numbers = 1e6,
    ) -> None:
        if not isinstance(problem, AbstractProblem):
            raise TypeError(f"problem must be a fesjax problem, but is {problem!r:.80}.")
        if isinstance(problem, NLP):
            require_polyhedral(problem, "For JosephyNewton")
        elif hessian is not None:
            raise ValueError("hessian applies to an NLP only. Use damping to shorten the steps.")
        if not isinstance(solver, AbstractQPSolver | None):
            raise TypeError(f"solver must be OSQP() or ActiveSet(), but is {solver!r:.80}.")
        self.problem, self.sensitivity = problem, as_sensitivity(sensitivity)
        self.hessian, self.solver = as_hessian(hessian), solver or OSQP()
        self.damping = as_scalar_or_vector("damping", damping)
        self.softness = as_scalar("softness", softness)

    def check_values(self) -> Outcome:
        return first_failure(
            nonnegative(damping=self.damping),
            positive(softness=self.softness),
            finite(sensitivity=self.sensitivity),
            check_hessian(self.hessian),
        )

    def init(self, u0: Input) -> Any:
        problem, u0 = self.problem.at(0.0), as_vector("u0", u0)
        y = jnp.zeros(count_outputs(self.sensitivity, len(u0)))
        if not isinstance(problem, NLP):
            return EquationState(problem.start(u0, y), as_code(Status.OK))
        state = self._resting_at(problem.inputs.project(u0), y, y, u0)
        return state._replace(started=jnp.array(False))

    def step(self, state: Any, y: Output, t: Time = 0.0) -> Any:
        advance = _step_program if isinstance(self.problem, NLP) else _step_equation
        return advance(self, state, as_vector("y", y), jnp.asarray(t, dtype=float))

    def input(self, state: Any) -> Input:
        return state.u if isinstance(self.problem, NLP) else self.problem.input(state.z, 0)

    def status(self, state: Any) -> StatusCode:
        return state.status

    def _resting_at(self, u: Input, y: Output, dual: Vector, z: Vector) -> Any:
        problem, fine = self.problem, as_code(Status.OK)
        if not isinstance(problem, NLP):
            return EquationState(z, fine)
        blank = jnp.zeros((len(u), len(u))), u, jnp.zeros((len(y), len(u))), y, u
        rows = len(jax.eval_shape(lambda: newton_subproblem(problem.at(0.0), *blank)).program.A)
        cold = cold_start(0, rows)
        return ProgramState(y, u, dual, cold.dual, cold.active, jnp.array(True), fine)


def _damping(controller: JosephyNewton, size: int) -> Matrix:
    if controller.damping.shape not in ((), (size,)):
        raise ValueError(
            f"damping must be a number or have shape ({size},), but has {controller.damping.shape}."
        )
    return controller.damping * jnp.eye(size)


@eqx.filter_jit
def _step_program(
    controller: JosephyNewton, state: ProgramState, y: Output, t: Time
) -> ProgramState:
    now, u = at_time(controller, t), state.u
    problem, nu = now.problem, len(state.u)
    assert isinstance(problem, NLP)
    if y.shape != state.xi.shape:
        raise ValueError(f"y must have shape {state.xi.shape}, but has shape {y.shape}.")
    # ξ starts at the first measurement, and λ at the cost's slope there.
    xi = jnp.where(state.started, state.xi, y)
    by_output, by_input = cost_gradients(problem, xi, u)
    dual = jnp.where(state.started, state.dual, by_output)
    S = evaluate(now.sensitivity, u, y)
    model = curvature(now.hessian, problem, now.sensitivity, S, xi, u, dual, y)
    pull_output, pull_input = model.times(y - xi, jnp.zeros(nu))
    gradient = by_input + pull_input + matmul(by_output + pull_output, S)
    hessian = model.reduced + _damping(now, nu)

    def attempt(softness: Any, wanted: Any) -> tuple:
        sub = newton_subproblem(problem, hessian, gradient, S, y, u, softness)
        warm = cold_start(*sub.program.A.shape[::-1])
        if softness is None:
            warm = warm._replace(dual=state.qp_dual, active=state.active)
        solution = solve_program(now.solver, sub.program, warm, jnp.asarray(wanted))
        fine = solution.status == Status.OK
        step, force = select(fine, (solution.x[:nu], sub.output_force(solution)), (0.0, 0.0))
        return (step, force, solution.status), solution

    result, solution = attempt(None, True)
    if problem.outputs is not None:
        infeasible = solution.status == Status.QP_INFEASIBLE

        def soften() -> tuple:
            slope = jnp.maximum(largest(gradient), largest(hessian)) / largest(S).clip(min=1e-12)
            if problem.penalty:
                slope = jnp.maximum(slope, largest(hinges_of(problem.penalty, len(y)).weight))
            (step, force, status), _ = attempt(
                now.softness * jnp.where(slope > 0, slope, 1.0), infeasible
            )
            status = jnp.where(status == Status.OK, as_code(Status.SOFTENED), status)
            return select(infeasible, (step, force, status), result)

        result = lax.cond(eqxi.unvmap_any(infeasible), soften, lambda: result)
    step, force, status = result
    predicted = y + matmul(S, step)
    dual = by_output + model.times(predicted - xi, step)[0] + force
    solved = solution.status == Status.OK
    warm = select(solved, (solution.dual, solution.active), (state.qp_dual, state.active))
    stepped = ProgramState(
        predicted, u + step, dual, *lax.stop_gradient(warm), jnp.array(True), status
    )
    moved = (status == Status.OK) | (status == Status.SOFTENED)
    state = select(moved, stepped, state._replace(status=status))
    return state._replace(u=_inside(problem, state.u, moved))


def _inside(problem: NLP, u: Input, moved: Flag) -> Input:
    """A held input, in a set that may have moved; or a new one, without the rounding of u + d."""
    inputs = problem.inputs
    box = inputs if isinstance(inputs, Box) else getattr(inputs, "within", None) or Box()
    # The derivative is the QP's: clipping by one rounding error must not cut it off.
    exact = lax.stop_gradient(box.project(u)) + (u - lax.stop_gradient(u))
    held = lax.cond(eqxi.unvmap_any(~moved), lambda: inputs.project(u), lambda: u)
    return jnp.where(moved, exact, jnp.where(jnp.isfinite(held), held, u))


@eqx.filter_jit
def _step_equation(
    controller: JosephyNewton, state: EquationState, y: Output, t: Time
) -> EquationState:
    now, z, ny = at_time(controller, t), state.z, len(y)
    problem = now.problem
    u = problem.input(z, ny)
    S: Gain = evaluate(now.sensitivity, u, y)

    def predicted(z: Vector) -> Vector:
        moved = problem.input(z, ny)
        reached = y + matvec(S, moved - u)
        return problem.operator(z, reached, evaluate(now.sensitivity, moved, reached))

    value, jacobian = value_and_jacobian(predicted, z)
    jacobian += _damping(now, len(z))
    stepped, found = solve_inclusion(
        lambda new: value + matmul(jacobian, new - z),
        functools.partial(problem.resolve, ny=ny),
        functools.partial(problem.admissible_steps, ny=ny),
        z,
    )
    return EquationState(jnp.where(found, stepped, z), fail_if(~found, Status.QP_FAILED))
