"""One Newton step on the generalized equation per sample."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import nonnegative, positive
from .._arguments.convert import as_scalar, as_scalar_or_vector, as_vector
from .._arguments.functions import try_on
from .._arguments.paths import absent
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._numerics.linalg import matmul, matvec, value_and_jacobian
from .._numerics.structure import placeholder
from .._numerics.types import Input, Numbers, Output, Scalar, StatusCode, Time, Vector
from ..problems._base import AbstractProblem, Solution
from ..problems._nlp import NLP, program_of, require_polyhedral
from ..problems._normal_map import inclusion_of, perturbed, solve_inclusion
from ..qp._solvers import AbstractQPSolver, as_solver
from ..signals._base import at_time
from ._base import AbstractController, AbstractSeeker
from ._dither import nudged_unknown, unknown_for
from ._frame import Algorithm
from ._hessian import HessianChoice, as_hessian, check_hessian, damping_matrix
from ._newton_program import NewtonOnProgram
from ._sensitivity import (
    AbstractSensitivity,
    Sensitivity,
    as_sensitivity,
    first_memory,
    nudge_of,
    sense_with_slope,
    sensitivity_model,
)
from ._step_limit import as_max_step, limited_unknown


class EquationState(NamedTuple):
    """The equation's unknown, and how the last step ended."""

    z: Vector
    status: StatusCode
    memory: PyTree = None  # the sensitivity's


@final
class JosephyNewton(Algorithm, AbstractSeeker):
    """The step z ← z⁺ with 0 ∈ G(z, y) + H (z⁺ - z) + A(z⁺). For an `NLP` it is one SQP step:

        minimise ½ dᵀH d + ∇φ(ξ, u)ᵀd + penalty(ξ + d_ξ)   over d = (d_ξ, d_u),
        subject to ξ + d_ξ = y + S d_u in `outputs`, and u + d_u in `inputs`.

    Its fixed points are the KKT points. If the linearised `outputs` cannot be met, they become an
    ℓ1 penalty for that step and the status is `SOFTENED`. If a QP fails, the controller holds its
    last input and reports the QP's status.

    Args:
        problem: An `NLP` with polyhedral sets. For any other problem, H is the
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
        max_step: The most that an input may move per sample: a number, or one per input. For an
            `NLP`, |d_u| <= max_step is a constraint of the QP. Any other step is shortened.

    >>> problem = fes.NLP(lambda y, u: ((y - 3) ** 2).sum(), outputs=fes.Box(upper=2.0))
    >>> controller = fes.JosephyNewton(problem, [[4.0]], solver=fes.ActiveSet())
    >>> controller.input(controller.step(controller.init([0.0]), [0.0])).tolist()
    [0.5]
    """

    problem: AbstractProblem
    sensitivity: Sensitivity
    hessian: HessianChoice
    damping: Array
    softness: Scalar
    solver: AbstractQPSolver = eqx.field(static=True)
    max_step: Array | None = absent(np.inf)

    def __init__(
        self,
        problem: AbstractProblem,
        sensitivity: Any,
        hessian: Any = None,
        solver: AbstractQPSolver | None = None,
        *,
        damping: Numbers = 0.0,
        softness: Numbers = 1e6,
        max_step: Numbers = None,
    ) -> None:
        if not isinstance(problem, AbstractProblem):
            raise TypeError(f"problem must be a fesjax problem, but is {problem!r:.80}.")
        if program := program_of(problem):
            require_polyhedral(program, "For JosephyNewton")
        elif hessian is not None:
            raise ValueError("hessian applies to an NLP only. Use damping to shorten the steps.")
        self.problem, self.sensitivity = problem, as_sensitivity(sensitivity)
        self.hessian, self.solver = as_hessian(hessian), as_solver(solver)
        self.damping = as_scalar_or_vector("damping", damping)
        self.softness = as_scalar("softness", softness)
        self.max_step = as_max_step(max_step)
        if program and callable(hessian):
            _try_hessian(self.hessian, program, sensitivity_model(self.sensitivity))

    def _check_gains(self) -> Outcome:
        valid = nonnegative(damping=self.damping), positive(softness=self.softness)
        return first_failure(*valid, check_hessian(self.hessian))

    def init(self, u0: Input) -> PyTree:
        now, u0 = at_time(self, 0.0), as_vector("u0", u0)
        if sqp := _as_sqp(now):
            return sqp.init(u0)
        y = jnp.zeros(sensitivity_model(now.sensitivity).count_outputs(len(u0)))
        memory = first_memory(now.sensitivity, u0)
        return EquationState(now.problem.start(u0, y), as_code(Status.OK), memory)

    def _advance(self, state: PyTree, y: Output) -> PyTree:
        sqp = _as_sqp(self)
        return sqp.step(state, y) if sqp else _step_equation(self, state, y)

    def input(self, state: PyTree) -> Input:
        return state.u if program_of(self.problem) else self.problem.input(state.z, 0)

    def with_input(self, state: PyTree, u: Input) -> PyTree:
        if program_of(self.problem):
            return super().with_input(state, u)
        return state._replace(z=unknown_for(self.problem.at(0.0), state.z, u))

    def status(self, state: PyTree) -> StatusCode:
        return state.status

    def at_rest(self, solution: Solution, t: Time) -> tuple[AbstractController, PyTree]:
        now = at_time(self, t)
        if sqp := _as_sqp(now):
            return sqp.at_rest(solution)
        return now, EquationState(solution.z, as_code(Status.OK))


def _try_hessian(hessian: Any, program: NLP, model: AbstractSensitivity) -> None:
    if nu := program.inputs.size or model.count_inputs():
        point = placeholder(model.count_outputs(nu)), placeholder(nu)
        try_on(lambda y, u: at_time(hessian, 0.0)(y, u), *point)


def _as_sqp(now: JosephyNewton) -> NewtonOnProgram | None:
    if (program := program_of(now.problem)) is None:
        return None
    settings = now.hessian, now.damping, now.softness, now.max_step, now.solver.strategy
    return NewtonOnProgram(program, now.sensitivity, *settings)


def _step_equation(now: JosephyNewton, state: EquationState, y: Output) -> EquationState:
    """For a game or a generalized equation, by semismooth Newton."""
    problem, z, ny = now.problem, state.z, len(y)
    u = problem.input(z, ny)
    memory, S, slope = sense_with_slope(now.sensitivity, state.memory, u, y)

    def predicted(z: Vector) -> Vector:
        move = problem.input(z, ny) - u
        return problem.operator(z, y + matvec(S, move), S + slope(move) if slope else S)

    value, jacobian = value_and_jacobian(predicted, z)
    jacobian += damping_matrix(now.damping, len(z))
    linearised = inclusion_of(
        problem,
        ny,
        lambda new, _, perturbation: perturbed(value, perturbation) + matmul(jacobian, new - z),
    )
    stepped, found, *_ = solve_inclusion(linearised, z)
    stepped = nudged_unknown(problem, stepped, nudge_of(now.sensitivity, memory), ny)
    stepped = limited_unknown(problem, z, stepped, ny, now.max_step)
    status = fail_if(~found, Status.QP_FAILED)
    return EquationState(jnp.where(found, stepped, z), status, memory)
