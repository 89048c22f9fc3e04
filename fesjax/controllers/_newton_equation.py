"""The Josephy-Newton step on a generalized equation or a game, by semismooth Newton."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arguments.status import Status, as_code, fail_if
from .._numerics.linalg import matmul, matvec, value_and_jacobian
from .._numerics.types import Input, Output, StatusCode, Time, Vector
from ..problems._base import AbstractProblem, Solution
from ..problems._normal_map import inclusion_of, perturbed, solve_inclusion
from ._base import AbstractController
from ._dither import nudged_unknown
from ._hessian import damping_matrix
from ._sensitivity import Sensitivity, first_memory, nudge_of, sense_with_slope, sensitivity_model
from ._step_limit import limited_unknown


class EquationState(NamedTuple):
    """The equation's unknown, and how the last step ended."""

    z: Vector
    status: StatusCode
    memory: PyTree = None  # the sensitivity's


class NewtonOnEquation(AbstractController):
    """`JosephyNewton` at one time, for any problem that is not an `NLP`."""

    problem: AbstractProblem
    sensitivity: Sensitivity
    damping: Array
    max_step: Array | None

    def init(self, u0: Input) -> EquationState:
        y = jnp.zeros(sensitivity_model(self.sensitivity).count_outputs(len(u0)))
        memory = first_memory(self.sensitivity, u0)
        return EquationState(self.problem.start(u0, y), as_code(Status.OK), memory)

    def input(self, state: EquationState) -> Input:
        return self.problem.input(state.z, 0)

    def step(self, state: EquationState, y: Output, t: Time = 0.0) -> EquationState:
        problem, z, ny = self.problem, state.z, len(y)
        u = problem.input(z, ny)
        memory, S, slope = sense_with_slope(self.sensitivity, state.memory, u, y)

        def predicted(z: Vector) -> Vector:
            move = problem.input(z, ny) - u
            return problem.operator(z, y + matvec(S, move), S + slope(move) if slope else S)

        value, jacobian = value_and_jacobian(predicted, z)
        jacobian += damping_matrix(self.damping, len(z))
        linearised = inclusion_of(
            problem,
            ny,
            lambda new, _, perturbation: perturbed(value, perturbation) + matmul(jacobian, new - z),
        )
        stepped, found, *_ = solve_inclusion(linearised, z)
        stepped = nudged_unknown(problem, stepped, nudge_of(self.sensitivity, memory), ny)
        stepped = limited_unknown(problem, z, stepped, ny, self.max_step)
        status = fail_if(~found, Status.QP_FAILED)
        return EquationState(jnp.where(found, stepped, z), status, memory)

    def at_rest(self, solution: Solution) -> tuple[AbstractController, EquationState]:
        return self, EquationState(solution.z, as_code(Status.OK))
