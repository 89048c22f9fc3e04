"""The Josephy-Newton step on an `NLP`: one step of sequential quadratic programming."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._arguments.status import Status, succeeded
from .._numerics.linalg import largest, matmul
from .._numerics.loops import select
from .._numerics.types import Flag, Gain, Input, Output, Scalar, StatusCode, Time, Vector
from ..problems._base import Solution
from ..problems._nlp import NLP, cost_gradients, cost_hessian, newton_subproblem, subproblem_shape
from ..problems._sets import within_bounds
from ..problems._subproblem import Subproblem
from ..qp._derivative import solve_on_face
from ..qp._program import Sides
from ..qp._search import Strategy
from ..qp._softening import Softening
from ..qp._solution import cold_start
from ..qp._solve import solve_program
from ._base import AbstractController
from ._frame import NearRest
from ._hessian import Curvature, HessianChoice, curvature, damping_matrix, is_exact
from ._sensitivity import (
    Sensitivity,
    first_memory,
    nudged,
    sense,
    sense_with_slope,
    sensitivity_model,
)
from ._step_limit import within_reach


class ProgramState(NamedTuple):
    """(ξ, u, λ), the last QP's solution as a warm start, and how the last step ended."""

    xi: Output
    u: Input
    dual: Output
    qp_dual: Vector
    active: Sides
    started: Flag
    status: StatusCode
    memory: PyTree = None  # the sensitivity's


class Quadratic(NamedTuple):
    """The model that one step minimises, around (ξ, u) and the measurement y."""

    xi: Output
    y: Output
    S: Gain
    curvature: Curvature
    by_output: Output
    gradient: Input
    sub: Subproblem

    @classmethod
    def of(cls, problem: NLP, xi: Output, u: Input, y: Output, S: Gain, model: Curvature) -> Self:
        by_output, by_input = cost_gradients(problem, xi, u)
        pull_output, pull_input = model.times(y - xi, jnp.zeros_like(u))
        gradient = by_input + pull_input + matmul(by_output + pull_output, S)
        sub = newton_subproblem(problem, model.reduced, gradient, S, y, u)
        return cls(xi, y, S, model, by_output, gradient, sub)

    def after(self, step: Input, multipliers: Vector) -> tuple[Output, Output]:
        """The next ξ and λ."""
        predicted = self.y + matmul(self.S, step)
        pull = self.curvature.times(predicted - self.xi, step)[0]
        return predicted, self.by_output + pull + self.sub.output_force(multipliers)


class NewtonOnProgram(NamedTuple):
    """`JosephyNewton` at one time, for an `NLP`."""

    problem: NLP
    sensitivity: Sensitivity
    hessian: HessianChoice
    damping: Array
    softness: Scalar
    max_step: Array | None
    strategy: Strategy

    def init(self, u0: Input) -> ProgramState:
        y = jnp.zeros(sensitivity_model(self.sensitivity).count_outputs(len(u0)))
        u = self.problem.inputs.project(u0)
        shape = subproblem_shape(within_reach(self.problem, u, self.max_step), len(u), len(y))
        _, dual, active, fine = cold_start(*shape)
        memory = first_memory(self.sensitivity, u)
        return ProgramState(y, u, y, dual, active, jnp.array(False), fine, memory)

    def _sense(
        self, memory: PyTree, xi: Output, u: Input, dual: Output, y: Output
    ) -> tuple[PyTree, Gain, Curvature]:
        if is_exact(self.hessian):
            memory, S, slope = sense_with_slope(self.sensitivity, memory, u, y)
        else:
            (memory, S), slope = sense(self.sensitivity, memory, u, y), None
        model = curvature(self.hessian, self.problem, S, slope, xi, u, dual)
        damped = model.reduced + damping_matrix(self.damping, len(u))
        return memory, S, model._replace(reduced=damped)

    def step(self, state: ProgramState, y: Output) -> ProgramState:
        problem, u = within_reach(self.problem, state.u, self.max_step), state.u
        if y.shape != state.xi.shape:
            raise ValueError(f"y must have shape {state.xi.shape}, but has shape {y.shape}.")
        # ξ starts at the first measurement, and λ at the cost's slope there.
        xi = jnp.where(state.started, state.xi, y)
        dual = jnp.where(state.started, state.dual, cost_gradients(problem, xi, u)[0])
        memory, S, model = self._sense(state.memory, xi, u, dual, y)
        local = Quadratic.of(problem, xi, u, y, S, model)
        warm = cold_start(*local.sub.program.A.shape[::-1])
        warm = warm._replace(dual=state.qp_dual, active=state.active)
        solution = solve_program(self.strategy, local.sub.program, warm, self._softening(local, u))

        moved, step = succeeded(solution.status), solution.x[: len(u)]
        stepped = local.after(*select(moved, (step, solution.dual), (0.0, 0.0)))
        xi, dual = select(moved, stepped, (state.xi, state.dual))
        kept = select(solution.status == Status.OK, solution[1:3], warm[1:3])
        # After a failure the step only leads back into the input set, which may have moved.
        u = within_bounds(problem.inputs, u + jnp.where(jnp.isfinite(step), step, 0.0))
        u = nudged(self.sensitivity, memory, problem.inputs.project, u)
        entries = xi, u, dual, *lax.stop_gradient(kept), state.started | moved, solution.status
        return ProgramState(*entries, memory)

    def _softening(self, local: Quadratic, u: Input) -> Softening | None:
        if self.problem.outputs is None and self.problem.inputs.is_box:
            return None
        # The curvature of h is weighted by λ, which holds the last weight and would raise the next.
        own = local.curvature.reduced
        if is_exact(self.hessian) and not sensitivity_model(self.sensitivity).is_constant:
            along = jnp.concatenate([local.S, jnp.eye(len(u))])
            own = matmul(along.T, matmul(cost_hessian(self.problem, local.xi, u), along))
            own += damping_matrix(self.damping, len(u))
        steepest = jnp.maximum(largest(local.gradient), largest(own))
        slope = steepest / largest(local.S).clip(min=1e-12)
        if self.problem.penalty:
            slope = jnp.maximum(slope, largest(self.problem.penalty.intervals().weight))
        return local.sub.softening(self.softness * jnp.where(slope > 0, slope, 1.0))

    def at_rest(self, solution: Solution) -> tuple[AbstractController, tuple[Output, Input]]:
        y, u = solution.y, solution.u
        _, _, model = self._sense(None, y, u, solution.dual, y)
        return _NewtonAtRest(self.problem, self.sensitivity, model, solution.active), (y, u)


class _NewtonAtRest(NearRest):
    """A step with the same derivatives at a solution, on the state (ξ, u).

    There the step is zero, so changes of the Hessian do not count, and neither does λ, which acts
    through the Hessian alone. The active set is the solution's, so no search is needed.
    """

    problem: NLP
    sensitivity: Sensitivity
    model: Curvature
    active: Sides

    def input(self, state: tuple[Output, Input]) -> Input:
        return state[1]

    def step(self, state: tuple[Output, Input], y: Output, t: Time = 0.0) -> tuple[Output, Input]:
        xi, u = state
        S = sense(self.sensitivity, None, u, y)[1]
        local = Quadratic.of(self.problem, xi, u, y, S, self.model)
        step = solve_on_face(local.sub.program, self.active)[0][: len(u)]
        return y + matmul(S, step), u + step
